"""Errors and warnings about the user's formula and data."""

from __future__ import annotations

import difflib
import inspect
import itertools
import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import MissingDataError, ValueWarning

_PACKAGE = __name__.partition(".")[0]
_CONTEXT = 60


class FormulaError(ValueError):
    """A formula that cannot be read or evaluated."""


class MissingValuesError(MissingDataError, ValueError):
    """Missing values where they may not be dropped."""


def error_at(message: str, text: str, start: int, end: int | None = None) -> FormulaError:
    """Make an error that quotes `text` and marks the characters from `start` to `end`."""
    width = min(max((end or 0) - start, 1), _CONTEXT)
    first = max(start - _CONTEXT, 0)
    line = "".join(c if c.isprintable() else " " for c in text[first : start + width + _CONTEXT])
    return FormulaError(f"{message}\n    {line}\n    {' ' * (start - first)}{'^' * width}")


def warn(message: str, category: type[Warning] = ValueWarning) -> None:
    """Issue a warning from the line that called into this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def show(value: Any) -> str:
    """Write a label as the user would."""
    return repr(value.item() if isinstance(value, (np.number, np.str_, np.bool_)) else value)


def listing(values: Iterable[Any], most: int = 10) -> str:
    """List the first few labels."""
    items = list(values)
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(show, items[:most])) + rest


def no_column(name: str, columns: Iterable[Any]) -> str:
    """Say that a column is absent, and which one may have been meant."""
    names = [str(column) for column in columns]
    folded = {column.strip().casefold(): column for column in names}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    hint = f"Did you mean {folded[close[0]]!r}?" if close else f"Its columns: {listing(names)}."
    return f"The data has no column {name!r}. {_misread_header(name, names, bool(close)) or hint}"


def _misread_header(name: str, names: list[str], has_close: bool) -> str | None:
    """Recognise the columns of a file that was read with the wrong separator or header row."""
    for column, separator in itertools.product(names, ";\t,|"):
        fields = [field.strip(" \"'") for field in column.split(separator)]
        if len(fields) > 1 and name in fields:
            return (
                f"It has one named {column[:_CONTEXT]!r}, so the file was not split into columns. "
                f"Pass sep={separator!r} to read_csv."
            )
    unnamed = sum(bool(re.fullmatch(r"Unnamed: [1-9]\d*", column)) for column in names)
    if not has_close and names and (2 * unnamed >= len(names) or len(names) == 1):
        return (
            f"Its columns: {listing(names)}. If it comes from a file whose header is not the "
            "first line, see read_csv's option skiprows."
        )
    return None
