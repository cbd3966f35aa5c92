"""Pickle what only the user's code defines: functions in a formula, contrasts, norms, labels."""

from __future__ import annotations

import contextlib
import io
import pickle
import re
import sys
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
from patsy import EvalEnvironment

from .plain_values import TYPES, tag_of

_PYTHON = sys.implementation.cache_tag
_PROTOCOL = 4


def take_apart(value: Any) -> list[Any]:
    """Return pickles of a value, with the arrays, frames and modules in it held apart.

    The first names its classes, as pickle does. The second holds the code of what a script or a
    notebook defined, which only the same version of Python can run.
    """
    parts: list[Any] = []
    places: dict[int, int] = {}

    def pickled(base: Any) -> bytes:
        class Pickler(base):
            def reducer_override(self, item: Any) -> Any:
                # patsy forbids pickling, though contrasts and transforms only hold plain values.
                guard = getattr(type(item), "__getstate__", None)
                if getattr(guard, "__module__", "") == "patsy.util" and not isinstance(
                    item, EvalEnvironment
                ):
                    return object.__new__, (type(item),), vars(item)
                return getattr(super(), "reducer_override", lambda _: NotImplemented)(item)

            def persistent_id(self, item: Any) -> int | None:
                # By the time of loading, a notebook may have given the name to another function.
                in_main = isinstance(item, FunctionType) and item.__module__ == "__main__"
                if in_main and base is pickle.Pickler:
                    raise pickle.PicklingError
                if item is value or not _is_part(item):
                    return None
                if id(item) not in places:
                    places[id(item)] = len(parts)
                    parts.append(item)
                return places[id(item)]

        Pickler(file := io.BytesIO(), _PROTOCOL).dump(value)
        return file.getvalue()

    by_name = by_value = None
    with contextlib.suppress(Exception):
        by_name = pickled(pickle.Pickler)
    with contextlib.suppress(*(Exception,) if by_name else ()):
        by_value = pickled(cloudpickle.CloudPickler)
    return [by_name, None if by_value == by_name else by_value, _PYTHON, parts]


def put_together(by_name: bytes | None, by_value: bytes | None, python: str, parts: list) -> Any:
    """Undo `take_apart`."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return parts[place]

    if by_name is not None:
        with contextlib.suppress(*(AttributeError, ImportError) if by_value else ()):
            return Unpickler(io.BytesIO(by_name)).load()
    if by_value is None or python != _PYTHON:
        version = re.sub(r"cpython-(\d)(\d+)", r"Python \1.\2", python)
        raise pickle.UnpicklingError(
            "This holds a class or function that a script or a notebook defined, such as a norm, "
            f"and its code needs {version} ({python}). Load it there, or run the definition of the "
            "class first."
        )
    return Unpickler(io.BytesIO(by_value)).load()


def _is_part(item: Any) -> bool:
    """Say whether an item's own pickle would depend on the version of NumPy or pandas."""
    if isinstance(item, ModuleType | np.ufunc):
        return True
    tag = tag_of(item)
    return tag is not None and getattr(TYPES[tag][0], "__module__", "") != "builtins"
