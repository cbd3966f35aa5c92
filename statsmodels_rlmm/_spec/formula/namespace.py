"""The caller's variables that a formula may use, and their stand-ins in a saved formula."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from types import ModuleType
from typing import Any

import numpy as np
import patsy


def capture(eval_env: Any) -> Any:
    """Return the names visible to whoever called the calling function, with `np` as a fallback."""
    if isinstance(eval_env, Mapping):
        environment = patsy.EvalEnvironment([eval_env])
    elif isinstance(eval_env, int) and eval_env == -1:
        environment = patsy.EvalEnvironment([])
    else:
        environment = patsy.EvalEnvironment.capture(eval_env or 0, reference=2)
    return environment.with_outer_namespace({"np": np}).namespace


@dataclass(frozen=True)
class Reference:
    """An object's import name; `module` is empty if it has none."""

    module: str = ""
    name: str = ""

    @classmethod
    def to(cls, value: Any) -> Reference:
        if isinstance(value, ModuleType):
            return cls(value.__name__)
        name = getattr(value, "__qualname__", getattr(value, "__name__", ""))
        # Ufuncs do not always know their module.
        for module in (getattr(value, "__module__", ""), "numpy", "scipy.special"):
            if name and module in sys.modules and cls.resolve(cls(module, name)) is value:
                return cls(module, name)
        return cls()

    def load(self) -> Any:
        path = self.name.split(".") if self.name else []
        return reduce(getattr, path, importlib.import_module(self.module))

    @staticmethod
    def resolve(value: Any) -> Any:
        """Import what a reference stands for; anything else, or a failure, comes back as is."""
        if not isinstance(value, Reference) or not value.module:
            return value
        try:
            return value.load()
        except (ImportError, AttributeError):
            return value
