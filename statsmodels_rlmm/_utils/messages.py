"""Warnings, and labels as messages show them."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

_PACKAGE = __name__.partition(".")[0]


def warn(message: str, category: type[Warning] = ValueWarning) -> None:
    """Issue a warning from the line that called into this package."""
    frame, depth, level = inspect.currentframe(), 1, 1
    while frame:  # to the outermost call, since patsy calls back into the package
        depth += 1
        if frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
            level = depth
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)


def show(value: Any) -> str:
    """Write a label as the user would."""
    return repr(value.item() if isinstance(value, (np.number, np.str_, np.bool_)) else value)


def listing(values: Iterable[Any], most: int = 10) -> str:
    """List the first few labels."""
    items = list(values)
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(show, items[:most])) + rest
