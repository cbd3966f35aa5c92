"""Bring columns to plain types, and notice those that were misread."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ..._common.design import Array
from ..._common.messages import show
from .misreads import warn_about_response

_OBJECT_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal", "empty")


def is_polars(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] == "polars"


def as_column(values: Any, what: str) -> pd.Series:
    """Read one value per row as a Series."""
    if is_polars(values) and hasattr(values, "dtype"):
        # Only an Enum's categories have a meaningful order.
        if str(values.dtype).startswith("Enum"):
            categories = values.dtype.categories.to_list()
            return pd.Series(pd.Categorical(values.to_numpy(), categories), name=values.name)
        return pd.Series(values.to_numpy(), name=values.name or None, copy=False)
    if isinstance(values, (list, tuple, range)):
        nested = len(values) > 0 and isinstance(values[0], (list, np.ndarray))
        values = np.asarray(values) if nested else pd.Series(values)
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else np.ravel(values)
    if np.ndim(values) != 1:
        raise ValueError(f"{what} must have one value per row, but has shape {np.shape(values)}.")
    return values if isinstance(values, pd.Series) else pd.Series(values, copy=False)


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
            kind = "i" if inferred == "integer" else "f"
    if kind not in "biuf":
        return values
    dtype = {"b": np.bool_, "f": np.float64}.get(kind, np.int64)
    if values.dtype == dtype:
        return values
    if values.hasnans:
        array = values.to_numpy(dtype=np.float64, na_value=np.nan)
    elif dtype is np.int64 and len(values) and values.abs().max() >= 2**63:
        return values
    else:
        array = values.to_numpy(dtype=dtype)
    return pd.Series(array, index=values.index, name=values.name, copy=False)


def missing_rows(values: Any) -> Array:
    """Mark the rows that hold a missing value."""
    if isinstance(values, pd.Series) and values.dtype.kind == "f":
        values = plain(values)  # Nullable and Arrow floats tell NaN from null.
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
    if values.dtype.kind not in "biuf":
        raise ValueError(not_numeric(values, what))
    return values.to_numpy(dtype=np.float64)


def not_numeric(values: pd.Series, what: str) -> str:
    """Explain why a column does not count as numbers, showing an offending value."""
    start = f"{what} must be numeric, but"
    if values.dtype.kind in "mMc":
        return f"{start} has type {values.dtype}. Convert it first, for a time to days, say."
    distinct = pd.Series(values.dropna().unique(), dtype=object)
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
    finite = np.isfinite(values)
    if not finite.all():
        kind = "infinite" if np.isinf(values).any() else "missing"
        count = int((~finite).reshape(len(values), -1).any(axis=1).sum())
        raise ValueError(f"{what} is {kind} in {count} of {len(values)} rows.")
    largest = max(values.max(initial=0), -values.min(initial=0))
    if largest > 1e100:  # its square would come close to overflow
        raise ValueError(f"{what} holds {largest:.3g}. Is that a code for a missing value?")


def response(values: Any, name: str) -> Array:
    """Check the response, and return a copy that later changes to the data cannot reach."""
    what = f"The response {name!r}"
    endog = numbers(as_column(values, what), what).copy()
    require_finite(endog, what)
    warn_about_response(endog, what)
    return endog
