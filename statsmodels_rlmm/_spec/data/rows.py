"""Choose the rows to fit, once for every input."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import MissingDataError

from ..._design import Array
from ..._utils.messages import listing
from .table import Table, in_order, take
from .values import missing_rows, numbers, plain, require_finite


class MissingValuesError(MissingDataError, ValueError):
    """Missing values where they may not be dropped."""


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of the user's data that the model keeps."""

    index: pd.Index  # of all rows
    labelled: bool  # whether the index is the user's own
    positions: Array | None = None  # of the kept rows; None for all
    n_missing: int = 0
    n_zero_weight: int = 0

    def __len__(self) -> int:
        return len(self.index if self.positions is None else self.positions)

    @cached_property
    def labels(self) -> pd.Index:
        return self.index if self.positions is None else self.index[self.positions]

    def take(self, values: Any) -> Any:
        return take(values, self.positions)

    def finite(self, values: Any, what: str) -> Array:
        """Return the kept rows of a numeric input."""
        result = numbers(self.take(values), what)
        require_finite(result, what)
        return result

    def without(self, dropped: Array) -> Rows:
        if not dropped.any():
            return self
        kept = np.flatnonzero(~dropped)
        return replace(self, positions=kept if self.positions is None else self.positions[kept])

    def without_missing(self, gaps: Mapping[str, Array], missing: str) -> Rows:
        """Drop the rows that any of the named masks marks, if `missing` allows it."""
        if missing not in ("drop", "raise", "none"):
            raise ValueError(f"missing must be 'drop', 'raise' or 'none', not {missing!r}.")
        gaps = {name: mask for name, mask in gaps.items() if mask.any()}
        if not gaps:
            return self
        counts = ", ".join(f"{mask.sum()} in {name!r}" for name, mask in gaps.items())
        if missing != "drop":
            raise MissingValuesError(
                f"There are missing values ({counts}). Pass missing='drop' to leave those rows out."
            )
        dropped = np.logical_or.reduce(list(gaps.values()))
        if dropped.all():
            raise ValueError(f"No rows are left: each has a missing value ({counts}).")
        return replace(self.without(dropped), n_missing=self.n_missing + int(dropped.sum()))

    def align(self, column: pd.Series, what: str) -> pd.Series:
        """Reduce values for all rows, or for the kept ones, to the kept rows."""
        n_all = len(self.index)
        if len(column) not in (len(self), n_all):
            either = f"the data has {n_all} and " if n_all != len(self) else ""
            raise ValueError(f"{what} has {len(column)} rows, but {either}the model {len(self)}.")
        if len(column) == len(self) and not (self.labelled and column.index.equals(self.index)):
            if column.index.equals(pd.RangeIndex(len(self))) and not self.labels.equals(self.index):
                return take(column, None)
            return in_order(column, self.labels, self.labelled, what)
        return self.take(in_order(column, self.index, self.labelled, what))


def choose_rows(
    rows: Rows, inputs: Mapping[str, Any], weights: pd.Series | None, missing: str
) -> Rows:
    """Leave out the rows with zero weight, then those with a missing value in any input."""
    if not len(rows):
        raise ValueError("No rows are left: the data, or its subset, is empty.")
    if weights is not None:
        name = describe("weights", weights)
        values = numbers(rows.take(weights), name)
        if np.any(values < 0):
            raise ValueError(f"{name} must not be negative, but holds {np.nanmin(values):g}.")
        if np.all(values == 0):
            raise ValueError(f"No rows are left: {name} is zero in every row.")
        rows = replace(rows.without(values == 0), n_zero_weight=int(np.sum(values == 0)))
        inputs = {**inputs, str(weights.name or "weights"): weights}
    gaps = {name: rows.take(missing_rows(values)) for name, values in inputs.items()}
    return rows.without_missing(gaps, missing)


def describe(argument: str, column: pd.Series) -> str:
    """Name an argument in a message, with the column that it came from."""
    return argument if column.name is None else f"{argument} (column {column.name!r})"


def subset_rows(table: Table, subset: Any) -> Rows:
    """Apply `subset`: a boolean mask or column, or row labels."""
    rows = Rows(table.index, table.labelled)
    if subset is None:
        return rows
    if isinstance(subset, slice):
        numbered = pd.Series(np.arange(len(rows)), table.index)
        return replace(rows, positions=numbered.loc[subset].to_numpy())
    chosen = table.per_row(subset, "subset") if isinstance(subset, str) else subset
    chosen = chosen if isinstance(chosen, pd.Series) else pd.Series(list(chosen))
    if pd.api.types.infer_dtype(chosen, skipna=True) == "boolean":
        mask = chosen if isinstance(subset, pd.Series) else chosen.to_numpy()
        mask = pd.Series(in_order(mask, table.index, table.labelled, "subset"))
        return rows.without(plain(mask).to_numpy() != 1)
    if isinstance(subset, str):
        raise ValueError(f"The subset column {subset!r} must be boolean.")
    unknown = chosen[~chosen.isin(table.index)]
    if len(unknown):
        raise ValueError(f"subset holds labels that the data's index lacks: {listing(unknown)}.")
    if table.index.is_unique:
        return replace(rows, positions=table.index.get_indexer(chosen))
    return rows.without(~table.index.isin(chosen))
