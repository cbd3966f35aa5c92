"""The caller's variables that a formula may use."""

from __future__ import annotations

from collections.abc import Mapping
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
