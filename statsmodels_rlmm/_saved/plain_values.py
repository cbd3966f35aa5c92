"""Take values apart into builtin types, which every version of NumPy and pandas can read."""

from __future__ import annotations

import contextlib
import datetime as dt
import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
from scipy import sparse

from .._utils.messages import warn

BUILTIN = (type(None), bool, int, float, str, bytes)
# pandas 2.2 renamed these frequencies.
_FREQUENCIES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
if pd.Period("2000", "Y").freqstr.startswith("A"):
    _FREQUENCIES = {new: old for old, new in _FREQUENCIES.items()}


@dataclass(frozen=True, eq=False)
class Dispensable:
    """A user's value that may fail to be saved or loaded, without the rest failing too."""

    value: Any
    substitute: Any
    warning: str  # for when it cannot be saved


def _write_array(array: np.ndarray) -> list[Any]:
    order: Any = "F" if array.flags.f_contiguous else "C"
    return [array.dtype.str, list(array.shape), order, array.tobytes(order)]


def _read_array(dtype: str, shape: list[int], order: Any, content: bytes) -> np.ndarray:
    return np.ndarray(shape, dtype, content, order=order).copy(order)


def _read_objects(items: list[Any], shape: list[int] | None = None) -> np.ndarray:
    if shape is None:  # format 1
        return np.array(items, dtype=object)
    return np.fromiter(items, object, len(items)).reshape(shape)


def _write_index(index: pd.Index) -> list[Any]:
    if isinstance(index, pd.RangeIndex):
        return ["range", [index.start, index.stop, index.step], index.name]
    if isinstance(index, pd.MultiIndex):
        return ["levels", [list(index.levels), list(index.codes)], list(index.names)]
    return ["values", pd.Series(index, dtype=index.dtype, copy=False), index.name]


def _read_index(kind: str, content: Any, name: Any) -> pd.Index:
    if kind == "range":
        return pd.RangeIndex(*content, name=name)
    if kind == "levels":
        return pd.MultiIndex(*content, names=name)
    return pd.Index(content.array, dtype=content.dtype, name=name, tupleize_cols=False)


def _write_values(series: pd.Series) -> tuple[str, Any]:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "category", [series.cat.codes.to_numpy(), dtype.categories, bool(dtype.ordered)]
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned", [series.dt.tz_convert(None).to_numpy(), _write_zone(dtype.tz)]
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", [series.array.astype("int64"), series.array.freqstr]
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return "numpy", series.to_numpy()
    try:
        codes, distinct = pd.factorize(series)
    except TypeError:  # The values are not hashable.
        return "numpy", series.to_numpy()
    labels: Any = distinct.tolist()
    if odd := [label for label in labels if not _is_label(label)]:
        texts = [label if _is_label(label) else str(label) for label in labels]
        warning = f"Labels such as {odd[0]!r} cannot be pickled, so they are saved as text."
        labels = Dispensable(labels, texts, warning)
    return str(dtype), [codes.astype(np.min_scalar_type(-len(distinct) - 1)), labels]


def _read_values(kind: str, content: Any) -> Any:
    if kind == "category":
        return pd.Categorical.from_codes(*content)
    if kind == "zoned":
        return pd.DatetimeIndex(content[0]).tz_localize("UTC").tz_convert(content[1]).array
    if kind == "periods":
        return pd.arrays.PeriodArray(content[0], dtype=pd.PeriodDtype(_frequency(content[1])))
    if kind == "numpy":
        return content
    codes, labels = content
    distinct = pd.Series(labels, dtype=object)
    if kind.startswith("period["):  # format 1
        kind = f"period[{_frequency(kind[7:-1])}]"
    # Without pyarrow, or in another pandas, the type may be unknown; the labels stay the same.
    with contextlib.suppress(TypeError, ValueError, ImportError, NotImplementedError):
        distinct = distinct.astype(kind)
    values = distinct.to_numpy() if isinstance(distinct.dtype, np.dtype) else distinct.array
    return pd.api.extensions.take(values, codes.astype(np.intp), allow_fill=True)


def _read_series(kind: str, content: Any, name: Any, index: pd.Index | None = None) -> pd.Series:
    values = _read_values(kind, content)
    return pd.Series(values, index, values.dtype, name, copy=False)


def _write_frame(frame: pd.DataFrame) -> list[Any]:
    columns = [column.reset_index(drop=True) for _, column in frame.items()]
    return [frame.columns, columns, frame.index]


def _read_frame(names: pd.Index, columns: list[Any], index: pd.Index | None = None) -> Any:
    frame = pd.concat(columns, axis=1).set_axis(names, axis=1) if columns else None
    if frame is None:
        return pd.DataFrame(index=index, columns=names)
    return frame if index is None else frame.set_axis(index)


def _write_zone(zone: dt.tzinfo | None) -> Any:
    """Name a time zone if it has a name that pandas reads; the classes differ between versions."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if file := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?([A-Z][\w/+-]*)'\)", repr(zone)):
        return f"dateutil/{file[1]}"
    if (offset := zone.utcoffset(None)) is None:
        warn(f"The time zone {zone!r} has no name, so its times are saved in UTC.")
    return str(dt.timezone(offset or dt.timedelta(0)))


def _read_timestamp(text: str, zone: Any) -> pd.Timestamp:
    stamp = pd.Timestamp(text)
    with contextlib.suppress(KeyError, ValueError):
        stamp = stamp.tz_convert(zone) if zone else stamp
    return stamp


def _frequency(name: str) -> str:
    """Spell a frequency, such as "2min" or "Y-DEC", as the installed pandas does."""
    return re.sub("[A-Za-z]+", lambda unit: _FREQUENCIES.get(unit[0], unit[0]), name, count=1)


# By tag: the type, its arguments, and its constructor from them.
TYPES: dict[str, tuple[Any, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    "tuple": (tuple, list, lambda *items: items),
    "dict": (
        dict,
        lambda x: [list(x), list(x.values())],
        lambda k, v: dict(zip(k, v, strict=True)),
    ),
    "set": (set, list, lambda *items: set(items)),
    "range": (range, lambda x: [x.start, x.stop, x.step], range),
    "scalar": (None, lambda x: [np.asarray(x)], lambda x: x[()]),
    "array": (None, _write_array, _read_array),
    "objects": (None, lambda x: [x.ravel().tolist(), list(x.shape)], _read_objects),
    # patsy sums in long doubles, whose layout depends on the machine.
    "long": (
        None,
        lambda x: [x.astype(float), (x - x.astype(float)).astype(float)],
        lambda high, low: np.asarray(np.add(high, low, dtype=np.longdouble)),
    ),
    "csr": (
        sparse.csr_array,
        lambda x: [x.data, x.indices, x.indptr, x.shape],
        lambda *x: sparse.csr_array(x[:3], x[3]),
    ),
    "csc": (
        sparse.csc_array,
        lambda x: [x.data, x.indices, x.indptr, x.shape],
        lambda *x: sparse.csc_array(x[:3], x[3]),
    ),
    "index": (None, _write_index, _read_index),
    "series": (
        pd.Series,
        lambda x: [*_write_values(x), x.name, None if _is_numbered(x.index) else x.index],
        _read_series,
    ),
    "frame": (pd.DataFrame, _write_frame, _read_frame),
    "categorical": (pd.Categorical, lambda x: [pd.Series(x)], lambda x: x.array),
    "missing": (type(pd.NA), lambda x: [], lambda: pd.NA),
    "no_time": (type(pd.NaT), lambda x: [], lambda: pd.NaT),
    "timestamp": (pd.Timestamp, lambda x: [x.isoformat(), _write_zone(x.tz)], _read_timestamp),
    "zone": (dt.tzinfo, lambda x: [_write_zone(x)], lambda name: pd.Timestamp(0, tz=name).tz),
    "duration": (pd.Timedelta, lambda x: [x.to_timedelta64()], pd.Timedelta),
    "period": (
        pd.Period,
        lambda x: [x.ordinal, x.freqstr],
        lambda n, f: pd.Period(ordinal=n, freq=_frequency(f)),
    ),
    "interval": (pd.Interval, lambda x: [x.left, x.right, x.closed], pd.Interval),
    "datetime": (dt.datetime, lambda x: [x.isoformat()], dt.datetime.fromisoformat),
    "date": (dt.date, lambda x: [x.isoformat()], dt.date.fromisoformat),
    "time": (dt.time, lambda x: [x.isoformat()], dt.time.fromisoformat),
    "timedelta": (dt.timedelta, lambda x: [x.days, x.seconds, x.microseconds], dt.timedelta),
    "decimal": (Decimal, lambda x: [str(x)], Decimal),
    "fraction": (Fraction, lambda x: [str(x)], Fraction),
    "uuid": (UUID, lambda x: [str(x)], UUID),
    "bytes": (None, lambda x: [x.hex()], bytes.fromhex),  # format 1
}
_TAGS = {kind: tag for tag, (kind, _, _) in TYPES.items()}


def tag_of(value: Any) -> str | None:
    """Find a value in `TYPES`. A subclass, such as a defaultdict, would lose what it adds."""
    if isinstance(value, pd.Index):
        return "index"
    if isinstance(value, dt.tzinfo):
        return "zone"
    if (type(value) is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind != "V":
        if isinstance(value, np.generic):
            return "scalar"
        if value.dtype.kind == "f" and value.itemsize > 8:
            return "long"
        return "objects" if value.dtype.kind in "OT" else "array"
    return _TAGS.get(type(value))


def _is_numbered(index: pd.Index) -> bool:
    plain = isinstance(index, pd.RangeIndex) and index.name is None
    return plain and (index.start, index.step) == (0, 1)


def _is_label(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_label, value))
    return type(value) in BUILTIN or tag_of(value) is not None
