"""Warnings, and labels as messages show them."""

from __future__ import annotations

import inspect
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

_PACKAGE = __name__.partition(".")[0]
_is_silent = ContextVar("is_silent", default=False)


class _WhileSilent(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _is_silent.get()


class _SilencedWarning(Warning, metaclass=_WhileSilent):
    """To a filter, the base of every warning that a thread issues within `silenced`."""


@contextmanager
def silenced() -> Iterator[None]:
    """Ignore the warnings of this thread alone.

    `warnings.catch_warnings` swaps the filters of the whole process, so two threads that overlap
    in it can leave "ignore" in force for good.
    """
    if getattr(sys.flags, "context_aware_warnings", False):  # Python 3.14 can mend that itself
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
        return
    filters: Any = warnings.filters
    entry, token = ("ignore", None, _SilencedWarning, None, 0), _is_silent.set(True)
    filters.insert(0, entry)
    try:
        yield
    finally:
        _is_silent.reset(token)
        with suppress(ValueError):  # The filters may have been reset meanwhile.
            filters.remove(entry)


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
