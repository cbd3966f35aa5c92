"""Convert labels and pandas objects to dicts, lists, strings, numbers and arrays, and back."""

from __future__ import annotations

import contextlib
import datetime as dt
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

Other = Callable[[Any], Any]


def _write_index(index: pd.Index) -> list[Any]:
    if isinstance(index, pd.RangeIndex):
        return ["range", [index.start, index.stop, index.step], index.name]
    if isinstance(index, pd.MultiIndex):
        return ["levels", [list(index.levels), list(index.codes)], list(index.names)]
    return ["values", pd.Series(index, copy=False), index.name]


def _read_index(kind: str, content: Any, name: Any) -> pd.Index:
    if kind == "range":
        return pd.RangeIndex(*content, name=name)
    if kind == "levels":
        return pd.MultiIndex(*content, names=name)
    return pd.Index(content.array, dtype=content.dtype, name=name, tupleize_cols=False)


def _write_series(series: pd.Series) -> list[Any]:
    """Write the values and the name; the series that are saved have no labels of their own."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        content = [series.cat.codes.to_numpy(), dtype.categories, bool(dtype.ordered)]
        return ["category", content, series.name]
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return ["numpy", series.to_numpy(), series.name]
    codes, distinct = pd.factorize(series)
    labels = [label if _is_label(label) else str(label) for label in distinct.tolist()]
    return [str(dtype), [codes.astype(np.min_scalar_type(-len(labels) - 1)), labels], series.name]


def _read_series(kind: str, content: Any, name: Any) -> pd.Series:
    if kind == "category":
        return pd.Series(pd.Categorical.from_codes(*content), name=name)
    if kind == "numpy":
        return pd.Series(content, name=name, copy=False)
    codes, labels = content
    distinct = pd.Series([*labels, None] if np.any(codes < 0) else labels, dtype=object, name=name)
    # Without pyarrow, or in another pandas, the type may be unknown; the labels stay the same.
    with contextlib.suppress(TypeError, ValueError, ImportError, NotImplementedError):
        distinct = distinct.astype(kind)
    return distinct.take(codes).reset_index(drop=True)


def _read_timestamp(text: str, zone: str | None) -> pd.Timestamp:
    stamp = pd.Timestamp(text)
    with contextlib.suppress(KeyError, ValueError):
        stamp = stamp.tz_convert(zone) if zone else stamp
    return stamp


# By tag: the type, its plain arguments, and its constructor from them. Subclasses come first.
_TYPES: dict[str, tuple[Any, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    "tuple": (tuple, list, lambda *items: items),
    "dict": (
        dict,
        lambda x: [list(x), list(x.values())],
        lambda k, v: dict(zip(k, v, strict=True)),
    ),
    "set": (set, list, lambda *items: set(items)),
    "range": (range, lambda x: [x.start, x.stop, x.step], range),
    "bytes": (bytes, lambda x: [x.hex()], bytes.fromhex),
    "scalar": (np.generic, lambda x: [np.asarray(x)], lambda x: x[()]),
    "objects": (np.ndarray, lambda x: [x.tolist()], lambda x: np.array(x, dtype=object)),
    "index": (pd.Index, _write_index, _read_index),
    "series": (pd.Series, _write_series, _read_series),
    "frame": (
        pd.DataFrame,
        lambda x: [x.columns, [column for _, column in x.items()]],
        lambda names, columns: pd.concat(columns, axis=1).set_axis(names, axis=1),
    ),
    "timestamp": (pd.Timestamp, lambda x: [x.isoformat(), x.tz and str(x.tz)], _read_timestamp),
    "duration": (pd.Timedelta, lambda x: [x.to_timedelta64()], pd.Timedelta),
    "period": (
        pd.Period,
        lambda x: [x.ordinal, x.freqstr],
        lambda n, f: pd.Period(ordinal=n, freq=f),
    ),
    "interval": (pd.Interval, lambda x: [x.left, x.right, x.closed], pd.Interval),
    "datetime": (dt.datetime, lambda x: [x.isoformat()], dt.datetime.fromisoformat),
    "date": (dt.date, lambda x: [x.isoformat()], dt.date.fromisoformat),
    "time": (dt.time, lambda x: [x.isoformat()], dt.time.fromisoformat),
    "timedelta": (dt.timedelta, lambda x: [x.days, x.seconds, x.microseconds], dt.timedelta),
    "decimal": (Decimal, lambda x: [str(x)], Decimal),
    "fraction": (Fraction, lambda x: [str(x)], Fraction),
    "uuid": (UUID, lambda x: [str(x)], UUID),
}
_BUILTIN = (type(None), bool, int, float, str)


def _is_label(value: Any) -> bool:
    """Say whether a label keeps its type when saved; any other is saved as its text."""
    if isinstance(value, tuple):
        return all(map(_is_label, value))
    return type(value) in _BUILTIN or any(isinstance(value, entry[0]) for entry in _TYPES.values())


def to_plain(value: Any, other: Other) -> Any:
    """Convert a value, handing whatever has an unknown type to `other`."""
    if type(value) in _BUILTIN:
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind != "O":
        return np.asarray(value)
    if isinstance(value, list):
        return [to_plain(item, other) for item in value]
    for tag, (kind, write, _) in _TYPES.items():
        if isinstance(value, kind):
            return {"type": tag, "arguments": to_plain(write(value), other)}
    return other(value)


def from_plain(value: Any, other: Other) -> Any:
    """Undo `to_plain`."""
    if isinstance(value, list):
        return [from_plain(item, other) for item in value]
    if not isinstance(value, dict):
        return value
    if value["type"] in _TYPES:
        return _TYPES[value["type"]][2](*from_plain(value["arguments"], other))
    return other(value)
