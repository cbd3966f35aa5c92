"""Bring columns to plain types, and notice those that were misread."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ..._design import Array
from ..._utils.messages import show
from .arrow import from_arrow, from_polars, is_arrow, is_polars, without_arrow_encoding
from .misreads import EXACT_INTEGERS, TIMES, date_in_text, warn_about_response

TIMED = (pd.arrays.DatetimeArray, pd.arrays.TimedeltaArray)  # which have a unit
_OBJECT_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal", "empty")


def as_column(values: Any, what: str) -> pd.Series:
    """Read one value per row as a Series."""
    if isinstance(values, pd.Series):
        return without_arrow_encoding(values)
    if is_polars(values) and hasattr(values, "dtype"):
        return from_polars(values)
    if is_arrow(values) and hasattr(values, "type"):
        return from_arrow(values)
    if isinstance(values, (list, tuple, range)):
        nested = len(values) > 0 and isinstance(values[0], (list, np.ndarray))
        values = np.asarray(values) if nested else _from_list(values)
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else np.ravel(values)
    if np.ndim(values) != 1:
        raise ValueError(f"{what} must have one value per row, but has shape {np.shape(values)}.")
    column = values if isinstance(values, pd.Series) else pd.Series(values, copy=False)
    return without_arrow_encoding(column)


def _from_list(values: Any) -> pd.Series:
    column = pd.Series(values)
    if column.dtype.kind == "f" and column.abs().max() >= EXACT_INTEGERS:
        return pd.Series(values, dtype=object)  # a None has turned integers into floats
    return column


def named(column: pd.Series, name: str) -> pd.Series:
    return column if column.name == name else column.rename(name)


def plain(values: Any) -> Any:
    """Give numbers and booleans NumPy's widest type of their kind; leave labels alone."""
    if not isinstance(values, pd.Series) or isinstance(values.dtype, pd.CategoricalDtype):
        return values
    kind = values.dtype.kind
    if kind == "O":
        inferred = infer_dtype(values, skipna=True)
        if inferred == "boolean":
            kind = "b"
        elif inferred in _OBJECT_NUMBERS:
            kind = "i" if inferred == "integer" or _are_long_ids(values, inferred) else "f"
    if kind not in "biuf":
        return values
    dtype = {"b": np.bool_, "f": np.float64}.get(kind, np.int64)
    if values.dtype == dtype:
        return values
    if values.hasnans:
        array = values.to_numpy(dtype=np.float64, na_value=np.nan)
    elif dtype is np.int64 and len(values) and not -(2**63) <= values.min() <= values.max() < 2**63:
        return values
    else:
        array = values.to_numpy(dtype=dtype)
    return pd.Series(array, index=values.index, name=values.name, copy=False)


def _are_long_ids(values: pd.Series, inferred: str) -> bool:
    """Say whether these are whole decimals that floats would round, as databases' keys can be."""
    if inferred != "decimal":
        return False
    known = values.dropna()
    return known.abs().max() >= EXACT_INTEGERS and all(v == v.to_integral_value() for v in known)


def is_numeric(column: pd.Series) -> bool:
    """Say whether a `plain` column holds numbers, which may be too large for NumPy's integers."""
    if column.dtype == object:
        return infer_dtype(column) in _OBJECT_NUMBERS
    return column.dtype.kind in "iuf"


def missing_rows(values: Any) -> Array:
    """Mark the rows that hold a missing value."""
    if isinstance(values, pd.Series):
        # Nullable and Arrow floats tell NaN from null. The bare array spares building a Series.
        values = (plain(values) if values.dtype.kind == "f" else values).array
    missing = np.asarray(pd.isna(values))
    return missing if missing.ndim == 1 else np.asarray(missing.any(axis=1))


def numbers(values: Any, what: str) -> Array:
    """Convert to float64, with NaN for missing values; text is an error."""
    if isinstance(values, pd.DataFrame):
        result = np.empty(values.shape, order="F")
        for j, name in enumerate(values.columns):
            result[:, j] = numbers(values.iloc[:, j], f"Column {show(name)} of {what}")
        return result
    if not isinstance(values, pd.Series):
        if values.dtype.kind in "biuf":
            return np.ma.filled(values.astype(np.float64, copy=False), np.nan)
        return numbers(pd.Series(values.ravel()), what).reshape(values.shape)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    values = plain(values)
    if values.dtype.kind != "b" and not is_numeric(values):
        raise ValueError(not_numeric(values, what))
    return values.to_numpy(dtype=np.float64)


def not_numeric(values: pd.Series, what: str) -> str:
    """Explain why a column does not count as numbers, showing an offending value."""
    start = f"{what} must be numeric, but"
    if values.dtype.kind == "c":
        return f"{start} has type {values.dtype}."
    if values.dtype.kind in "mM" or infer_dtype(values) in TIMES:
        return (
            f"{start} holds dates or times. Convert it first, to days with "
            "(x - x.min()).dt.days for example, or write C(x) for a factor."
        )
    distinct = pd.Series(values.dropna().unique(), dtype=object)
    if date := date_in_text(pd.Index(distinct)):
        return f"{start} holds dates as text, such as {date!r}. Use pandas.to_datetime first."
    bad = distinct[pd.to_numeric(distinct.map(str), errors="coerce").isna()]
    if len(bad):
        return (
            f"{start} holds {show(bad.iloc[0])}, which is not a number. If it comes from a file, "
            "see read_csv's options decimal, thousands and na_values."
        )
    example = next((value for value in distinct if isinstance(value, str)), distinct.iloc[0])
    return (
        f"{start} holds numbers as text, such as {show(example)}. Use pandas.to_numeric. In a "
        "file, one row of units or notes turns a column into text; see read_csv's skiprows."
    )


def require_finite(values: Array, what: str) -> None:
    largest = np.maximum(values.max(initial=0), -values.min(initial=0))
    if not np.isfinite(largest):
        kind = "infinite" if np.isinf(values).any() else "missing"
        count = int((~np.isfinite(values)).reshape(len(values), -1).any(axis=1).sum())
        raise ValueError(f"{what} is {kind} in {count} of {len(values)} rows.")
    if largest > 1e100:  # its square would come close to overflow
        raise ValueError(f"{what} holds {largest:.3g}. Is that a code for a missing value?")


def response(values: Any, name: str) -> Array:
    """Check the response, and return a copy that later changes to the data cannot reach."""
    what = f"The response {name!r}"
    endog = numbers(as_column(values, what), what).copy()
    require_finite(endog, what)
    warn_about_response(endog, what)
    return endog


def with_unit(values: Any, unit: str) -> Any:
    """Hold dates and durations in this unit. Readers and versions of pandas choose differently."""
    if not isinstance(values, pd.Series):
        return values
    if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.categories.dtype.kind in "mM":
        values = values.astype(values.cat.categories.dtype)
    return values.dt.as_unit(unit) if isinstance(values.array, TIMED) else values
