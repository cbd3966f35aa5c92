"""Columns of polars and Arrow, as pandas would hold them."""

from __future__ import annotations

import contextlib
from typing import Any

import pandas as pd

_ENCODED = (
    "dictionary",
    "string_view",
    "binary_view",
    "halffloat",
    "null",
    "decimal",
    "run_end",
    "extension<arrow.",
)


def is_polars(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] == "polars"


def is_arrow(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] == "pyarrow"


def from_polars(column: Any) -> pd.Series:
    """Convert a polars Series, by way of Arrow wherever NumPy would lose something."""
    dtype, name = column.dtype, column.name or None
    kind = dtype.base_type().__name__
    if kind == "Enum":  # the only categories of polars that have a meaningful order
        categories = dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_numpy(), categories, ordered=True), name=name)
    is_wide = kind.endswith("Int128")  # which neither NumPy nor Arrow has
    loses = (dtype.is_integer() and column.null_count()) or getattr(dtype, "time_zone", None)
    if not (is_wide or loses or dtype.is_nested()):
        return pd.Series(column.to_numpy(), name=name, copy=False)
    if not is_wide:
        with contextlib.suppress(ImportError):  # polars does not need pyarrow
            return from_arrow(column.to_arrow()).rename(name)
    return pd.Series(column.to_list(), name=name, dtype=object if dtype.is_integer() else None)


def from_arrow_table(table: Any) -> pd.DataFrame:
    """Convert a table or a batch. Names may repeat, as in pandas."""
    described = (table.schema.pandas_metadata or {}).get("columns", ())
    factors = {each.get("field_name") for each in described if each["pandas_type"] == "categorical"}
    pairs = zip(table.column_names, table.columns, strict=True)
    columns = dict(enumerate(from_arrow(array, name in factors) for name, array in pairs))
    frame = pd.DataFrame(columns, index=pd.RangeIndex(table.num_rows), copy=True)
    return frame.set_axis(table.column_names, axis="columns")


def from_arrow(array: Any, was_categorical: bool = False) -> pd.Series:
    """Convert an Arrow array. Integers stay exact beside a null, which floats would not.

    A dictionary often just lists the values as they come. So its order counts only if it is marked
    as ordered, or if it `was_categorical` in pandas.
    """
    import pyarrow as pa

    if pa.types.is_dictionary(array.type) and array.type.value_type == "string_view":
        array = array.cast(pa.dictionary(array.type.index_type, pa.string(), array.type.ordered))
    if pa.types.is_integer(array.type) and array.null_count:
        return array.to_pandas(types_mapper=pd.ArrowDtype)
    column = array.to_pandas(date_as_object=False)
    if pa.types.is_dictionary(array.type) and not (array.type.ordered or was_categorical):
        if column.cat.categories.inferred_type == "string":  # which may be misread numbers
            return from_arrow(array.cast(array.type.value_type))
        return column.cat.reorder_categories(column.cat.categories.sort_values())
    return column


def without_arrow_encoding(column: pd.Series) -> pd.Series:
    """Convert a column of one of those Arrow types that pandas holds but cannot compute with."""
    arrow_type = getattr(column.dtype, "pyarrow_dtype", None)
    if arrow_type is None or not str(arrow_type).startswith(_ENCODED):
        return column
    return from_arrow(column.array.__arrow_array__()).set_axis(column.index).rename(column.name)
