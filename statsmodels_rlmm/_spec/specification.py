"""A design together with the labels and recipes that later stages need."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._design import Array, Design, Part, Residual
from .._design.series import Series
from .data.rows import Rows
from .data.table import Table, take
from .data.values import as_column, missing_rows, plain, response
from .formula.expression import Expression
from .new_data.new_rows import NewRows, new_rows
from .residual.names import ResidualLabels
from .terms.basis import Basis
from .terms.effect_labels import EffectLabels, TermLabels
from .terms.fixed import Fixed
from .terms.groupings import Grouping

_PER_ROW = {
    Design: ("endog", "exog", "offset"),
    Residual: ("weights", "scale_exog"),
    Series: ("codes", "times", "deferred"),
    Part: ("codes", "values"),
    Grouping: ("codes",),
}


@dataclass(frozen=True, eq=False)
class Specification:
    """Everything that the user specified, evaluated on the rows that the model keeps."""

    design: Design
    endog_name: str
    fixed: Fixed
    labels: EffectLabels
    rows: Rows
    nobs: int  # outlasts `without_data`
    is_pandas: bool  # whether results carry labels
    formula: str | None = None
    fixed_formula: str | None = None  # without bar terms
    offset_name: str | None = None
    variables: dict[str, Any] | None = None  # kept rows of the columns that the model reads
    table: Table | None = None  # the user's whole data, which is not saved
    residual: ResidualLabels = field(default_factory=ResidualLabels)

    @property
    def has_data(self) -> bool:
        return self.design.nobs > 0

    @property
    def exog_names(self) -> list[str]:
        return list(self.fixed.names)

    @property
    def dropped_columns(self) -> list[str]:
        return self.fixed.dropped

    @property
    def row_labels(self) -> pd.Index:
        return self.rows.labels

    @property
    def n_dropped(self) -> int:
        return self.rows.n_missing

    @property
    def n_zero_weight(self) -> int:
        return self.rows.n_zero_weight

    @property
    def terms(self) -> tuple[TermLabels, ...]:
        """For each term of the design: its `group`, `columns` and `levels`."""
        return self.labels.terms

    @property
    def groupings(self) -> dict[str, Grouping]:
        return self.labels.groupings

    @property
    def ngroups(self) -> dict[str, int]:
        return {name: grouping.n_levels for name, grouping in self.units.items()}

    @property
    def units(self) -> dict[str, Grouping]:
        """The grouping factors, and the series of a `corr_formula`."""
        series = self.residual.series
        if series is None or not series.grouping.name or series.grouping.name in self.groupings:
            return self.groupings
        return {**self.groupings, series.grouping.name: series.grouping}

    @property
    def top_cluster(self) -> str | None:
        return self.labels.top_cluster

    @cached_property
    def frame(self) -> pd.DataFrame | None:
        """The kept rows of the data; after loading, only of the columns that the model reads.

        The lags and index levels that it reads are columns too, for packages that look there alone.
        """
        if self.table is None:
            return None if self.variables is None else self._frame_of(list(self.variables))
        frame = self.table.frame(self.rows.positions)
        read = [name for name in self.variables or () if name not in frame]
        return self._frame_of(read, frame) if read else frame

    @property
    def fixed_frame(self) -> pd.DataFrame:
        """The kept rows of the variables in the fixed terms, in plain types."""
        self.require_data()
        return self._frame_of(self.fixed.variables)

    def _frame_of(self, names: list[str], others: pd.DataFrame | None = None) -> pd.DataFrame:
        variables = self.variables or {}
        columns = {name: variables[name] for name in names if variables[name].ndim == 1}
        frame = pd.DataFrame(columns, index=pd.RangeIndex(self.nobs))
        if others is not None:
            frame = pd.concat([frame, others.reset_index(drop=True)], axis=1)
        # pandas refuses to group by a name that is both a level and a column.
        labels = self.row_labels
        return frame.set_axis(labels.set_names([None if n in frame else n for n in labels.names]))

    def require_data(self) -> None:
        if not self.has_data:
            raise ValueError("This needs the model's data, which remove_data() has discarded.")

    def align(self, values: Any, what: str) -> pd.Series:
        """Return a per-row input for the kept rows, complete and indexed by their labels.

        `values` is a column name, or has an entry for each row of the data or each kept row.
        """
        self.require_data()
        if not isinstance(values, str):
            column = as_column(values, what)
            if not isinstance(values, (pd.Series, pd.DataFrame)):
                column = replace(self.rows, labelled=False).align(column, what)
            else:
                column = self.rows.align(column, what)
        elif self.table is not None:
            column = self.rows.take(self.table.per_row(values, what))
        elif self.variables is not None and values in self.variables:
            column = self.variables[values]
        elif values in self.row_labels.names:
            column = as_column(self.row_labels.get_level_values(values), what)
        else:
            reason = "built from arrays" if self.variables is None else "saved without that column"
            raise ValueError(f"{what} names {values!r}, but the model was {reason}; pass values.")
        missing = missing_rows(column)
        if missing.any():
            name = what if column.name is None else f"{what} (column {column.name!r})"
            raise ValueError(
                f"{name} is missing in {missing.sum()} rows that the model uses. "
                "Leave those rows out of the model, with subset for example."
            )
        return plain(column).set_axis(self.row_labels)

    def with_endog(self, endog: Any) -> Specification:
        """Return the same specification with another response."""
        column = self.align(endog, "endog")
        name = column.name if isinstance(column.name, str) else self.endog_name
        design = replace(self.design, endog=response(column, name))
        return replace(self, design=design, endog_name=name)

    def take(self, mask: Array) -> Specification:
        """Return the same model of some of the rows, without the levels that those do not meet."""
        rows, variables = np.flatnonzero(mask), self.variables
        blocks = [term.count_rows(mask) > 0 for term in self.design.terms]
        return replace(
            self,
            design=self.design.take(rows),
            labels=self.labels.take(rows, blocks),
            residual=self.residual.take(rows),
            rows=self.rows.without(~mask),
            nobs=len(rows),
            variables=variables and {name: take(each, rows) for name, each in variables.items()},
        )

    def new_rows(
        self,
        exog: Any,
        include_re: bool = False,
        *,
        groups: Any = None,
        exog_re: Any = None,
        use_offset: bool = True,
    ) -> NewRows:
        """Build the design of new rows; `groups` and `exog_re` serve models built from arrays."""
        return new_rows(self, exog, include_re, groups, exog_re, use_offset)

    def without_data(self) -> Specification:
        """Discard everything that has an entry per row. Labels and `new_rows` still work."""
        rows = replace(self.rows, index=self.rows.index[:0].copy(deep=True), positions=None)
        design, labels, residual = without_rows((self.design, self.labels, self.residual))
        small = replace(self, design=design, labels=labels, residual=residual)
        return replace(small, rows=rows, variables=None, table=None)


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
            values = {each.name: strip(getattr(value, each.name)) for each in fields(value)}
            for name in _PER_ROW.get(type(value), ()):
                values[name] = None if values[name] is None else values[name][:0].copy()
            done[id(value)] = replace(value, **values)
        return done[id(value)]

    return strip(content)
