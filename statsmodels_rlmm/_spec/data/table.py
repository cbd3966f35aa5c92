"""One view of a pandas frame, a polars frame or a dict of columns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._design import Array
from ..._utils.messages import warn
from .arrow import from_arrow_table, is_arrow, is_polars
from .misreads import no_column
from .values import as_column

# From pandas 3 on, edits of the caller's frame do not reach a shallow copy.
_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


def is_table(data: Any) -> bool:
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    if is_arrow(data):
        return hasattr(data, "column_names")
    if is_polars(data):
        return not hasattr(data, "dtype")
    return isinstance(data, (pd.DataFrame, Mapping))


def take(values: Any, rows: Array | None) -> Any:
    """Select rows by position (None for all), discarding pandas' row labels."""
    if isinstance(values, (pd.Series, pd.DataFrame)):
        index = values.index
        if (
            rows is None
            and isinstance(index, pd.RangeIndex)
            and (index.start, index.step) == (0, 1)
        ):
            return values
        values = values.copy(deep=False) if rows is None else values.take(rows)
        values.index = pd.RangeIndex(len(values))
        return values
    return values if rows is None else values[rows]


def in_order(values: Any, index: pd.Index, labelled: bool, what: str) -> Any:
    """Put per-row values in the order of `index`: by label if both have labels."""
    if labelled and isinstance(values, (pd.Series, pd.DataFrame)):
        own = values.index
        if not own.equals(index):
            if own.is_unique and own.nlevels == index.nlevels:
                rows = own.get_indexer(index)
                numbered = own.equals(pd.RangeIndex(len(index)))
                if np.all(rows >= 0) and (index.is_unique or not numbered):
                    return take(values, rows)
            if len(own) == len(index) and not own.equals(pd.RangeIndex(len(own))):
                raise ValueError(
                    f"The index of {what} does not match the data's. "
                    "Pass an array to match rows by position."
                )
    if len(values) != len(index):
        raise ValueError(f"{what} has {len(values)} rows, but the data has {len(index)}.")
    return take(values, None)


class Table:
    """Columns by name, converted only when they are asked for. Named index levels count too."""

    def __init__(self, data: Any) -> None:
        if not is_table(data):
            raise TypeError(
                "data must be a pandas or polars DataFrame, an Arrow table or a dict, not "
                f"{type(data).__name__}."
            )
        self.labelled = isinstance(data, pd.DataFrame)
        # Per-row values that are no column: matrices in a dict, and the caller's variables.
        self.extras: dict[str, Any] = {}
        if is_polars(data):
            self._data = data.collect() if hasattr(data, "collect") else data.clone()
        elif is_arrow(data):
            self._data = from_arrow_table(data)
        elif isinstance(data, Mapping):
            self.labelled = any(isinstance(value, pd.Series) for value in data.values())
            self._data = self._read_mapping(data)
        else:
            frame = data if type(data) is pd.DataFrame else pd.DataFrame(data)
            self._data = frame.copy(deep=not _COPY_ON_WRITE)
        self.index: pd.Index = (
            pd.RangeIndex(len(self._data)) if is_polars(data) else self._data.index
        )
        own = list(self._data.columns) if is_polars(data) else self._data.columns.tolist()
        self.levels = [n for n in self.index.names if isinstance(n, str) and n not in own]
        self.columns = own + self.levels

    def _read_mapping(self, data: Mapping[str, Any]) -> pd.DataFrame:
        columns = {}
        for name, value in data.items():
            if getattr(value, "ndim", 1) == 2:
                self.extras[name] = value
            elif pd.api.types.is_scalar(value) or isinstance(value, pd.Series):
                columns[name] = value
            else:
                columns[name] = as_column(value, f"Column {name!r}").array
        sized = {**columns, **self.extras}
        sizes = {name: len(v) for name, v in sized.items() if not pd.api.types.is_scalar(v)}
        if len(set(sizes.values())) > 1:
            raise ValueError(f"The columns of the data differ in length: {sizes}.")
        index = None if self.labelled else pd.RangeIndex(max(sizes.values(), default=1))
        return pd.DataFrame(columns, index=index, copy=True)

    def __contains__(self, name: str) -> bool:
        return name in self.extras or name in self.columns

    def __getitem__(self, name: str) -> Any:
        if name in self.extras:
            return take(self.extras[name], None)
        if name not in self.columns:
            raise ValueError(no_column(name, self.columns))
        if self.columns.count(name) > 1:
            raise ValueError(f"The data has more than one column named {name!r}.")
        values = self.index.get_level_values(name) if name in self.levels else self._data[name]
        return take(as_column(values, f"Column {name!r}"), None)

    def adopt(self, name: str, value: Any) -> None:
        """Treat a variable of the caller's as a column, if it has one entry per row."""
        kinds = (list, np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.Categorical)
        is_array = (isinstance(value, kinds) or is_polars(value)) and getattr(value, "shape", True)
        if not is_array or len(value) != len(self.index):
            return
        if name in self.levels:
            if np.ndim(value) == 1 and list(value) != self[name].tolist():
                warn(f"{name!r} is taken from the data's index, not from your variable {name}.")
        elif name not in self:
            if is_table(value):
                value = Table(value).frame(None)
            value = value if np.ndim(value) == 2 else as_column(value, repr(name))
            self.extras[name] = in_order(value, self.index, self.labelled, repr(name))

    def per_row(self, values: Any, what: str) -> pd.Series:
        """Read an argument that is a column name or has one value per row."""
        if isinstance(values, str):
            if values not in self:
                raise ValueError(f"Cannot find {what}. {no_column(values, self.columns)}")
            return as_column(self[values], what)
        is_short = isinstance(values, list | tuple) and 0 < len(values) != len(self.index)
        if is_short and all(isinstance(name, str) and name in self for name in values):
            terms = " + ".join(f"(1 | {name})" for name in values)
            advice = f" For several factors, write {terms} in the formula." * (what == "groups")
            raise ValueError(f"{what} takes the name of one column, not a list of names.{advice}")
        return in_order(as_column(values, what), self.index, self.labelled, what)

    def frame(self, rows: Array | None) -> pd.DataFrame:
        """Return some rows of every column."""
        frame = self._data
        if is_polars(frame):
            frame = pd.DataFrame({name: self[name] for name in self.columns}, copy=False)
        return frame.copy(deep=False) if rows is None else frame.take(rows)
