"""Write the records of a specification as plain data, and read them back.

The tags and field names below are the saved format: changing one needs a new `VERSION`, and a
translation from the old one in `load`.
"""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any

import numpy as np

from ..._common.design import Design, Part, Term
from ..data.rows import Rows
from ..formula.expression import Expression
from ..formula.references import Reference
from ..terms.basis import Basis, Coding
from ..terms.block_terms import BlockLabels
from ..terms.coded_components import CodedComponent, Piece
from ..terms.effect_labels import EffectLabels
from ..terms.fixed import Fixed
from ..terms.groupings import Grouping
from ..terms.matrix_components import MatrixComponent
from .plain_data import from_plain, to_plain

VERSION = 1

_RECORDS: dict[str, Any] = {
    "basis": Basis,
    "block_labels": BlockLabels,
    "coded_component": CodedComponent,
    "coding": Coding,
    "design": Design,
    "expression": Expression,
    "factor": Grouping,
    "fixed": Fixed,
    "layout": EffectLabels,
    "matrix_component": MatrixComponent,
    "part": Part,
    "piece": Piece,
    "reference": Reference,
    "rows": Rows,
    "term": Term,
}
_TAGS = {record: tag for tag, record in _RECORDS.items()}
# Fields that the format knows by another name.
_SAVED_AS = {"grouping": "factor", "groupings": "factors"}
_NAMES = {saved: name for name, saved in _SAVED_AS.items()}
_PER_ROW = {
    Design: ("endog", "exog", "weights", "offset"),
    Part: ("codes", "values"),
    Grouping: ("codes",),
}


def dump(content: dict[str, Any]) -> dict[str, Any]:
    done: dict[int, tuple[Any, Any]] = {}

    def write_record(record: Any) -> Any:
        if type(record) not in _TAGS:
            raise TypeError(f"A {type(record).__name__} cannot be saved.")
        if id(record) not in done:
            values = _fields(record)
            if isinstance(record, Expression):
                for field in ("captured", "learnt"):
                    values[field] = {name: _savable(v) for name, v in values[field].items()}
            plain = {_SAVED_AS.get(k, k): to_plain(v, write_record) for k, v in values.items()}
            done[id(record)] = record, {"type": _TAGS[type(record)], "fields": plain}
        return done[id(record)][1]

    return {"version": VERSION, "content": to_plain(content, write_record)}


def load(saved: dict[str, Any]) -> dict[str, Any]:
    if saved["version"] > VERSION:
        raise ValueError("This model was saved by a later release of statsmodels-rlmm; upgrade.")
    done: dict[int, Any] = {}

    def read_record(plain: dict[str, Any]) -> Any:
        if id(plain) not in done:
            values = {
                _NAMES.get(k, k): from_plain(v, read_record) for k, v in plain["fields"].items()
            }
            done[id(plain)] = _RECORDS[plain["type"]](**values)
        return done[id(plain)]

    return from_plain(saved["content"], read_record)


def without_rows(content: Any) -> Any:
    """Copy records, with no rows in the arrays that have one entry per row."""
    done: dict[int, Any] = {}

    def strip(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(strip, value))
        if isinstance(value, dict):
            return {key: strip(item) for key, item in value.items()}
        if type(value) not in _TAGS or isinstance(value, (Basis, Expression)):
            return value
        if id(value) not in done:
            values = {name: strip(item) for name, item in _fields(value).items()}
            for name in _PER_ROW.get(type(value), ()):
                values[name] = None if values[name] is None else np.array(values[name][:0])
            done[id(value)] = replace(value, **values)
        return done[id(value)]

    return strip(content)


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def _savable(value: Any) -> Any:
    """Keep simple values; replace the others by their import name, if they have one."""

    def refuse(other: Any) -> None:
        if not isinstance(other, Reference):
            raise TypeError

    try:
        to_plain(value, refuse)
    except TypeError:
        return Reference.to(value)
    return value
