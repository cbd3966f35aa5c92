"""Discard the rows from the records of a specification."""

from __future__ import annotations

from dataclasses import fields, is_dataclass, replace
from typing import Any

from .._common.design import Design, Part
from .formula.expression import Expression
from .terms.basis import Basis
from .terms.groupings import Grouping

_PER_ROW = {
    Design: ("endog", "exog", "weights", "offset"),
    Part: ("codes", "values"),
    Grouping: ("codes",),
}


def without_rows(content: Any) -> Any:
    """Copy records, with no rows in the arrays that have one entry per row."""
    done: dict[int, Any] = {}

    def strip(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(strip, value))
        if isinstance(value, dict):
            return {key: strip(item) for key, item in value.items()}
        if not is_dataclass(value) or isinstance(value, (type, Basis, Expression)):
            return value
        if id(value) not in done:
            values = {field.name: strip(getattr(value, field.name)) for field in fields(value)}
            for name in _PER_ROW.get(type(value), ()):
                values[name] = None if values[name] is None else values[name][:0].copy()
            done[id(value)] = replace(value, **values)
        return done[id(value)]

    return strip(content)
