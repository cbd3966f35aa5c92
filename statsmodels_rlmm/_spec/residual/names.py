"""The names of a residual model's parameters, and the recipes for its new rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

from ..._design import Array
from ..terms.basis import Basis
from ..terms.groupings import Grouping, text
from .clock import Clock


@dataclass(frozen=True, eq=False)
class SeriesLabels:
    """What `corr_formula` names."""

    text: str
    structure: str  # "ar1", "cs", "toep" or "us"
    clock: Clock
    grouping: Grouping  # without sources if all rows are one series

    @property
    def names(self) -> list[str]:
        """One for each correlation: "rho", a lag or a pair of visits."""
        if self.structure in ("ar1", "cs"):
            return ["rho"]
        assert self.clock.levels is not None
        visits = text(self.clock.levels)
        if self.structure == "toep":
            return [f"lag {lag}" for lag in range(1, len(visits))]
        return [f"{first}, {second}" for first, second in combinations(visits, 2)]


@dataclass(frozen=True, eq=False)
class ResidualLabels:
    """Empty for independent errors of one variance."""

    sigma_formula: str | None = None
    basis: Basis | None = None  # of log sigma, with the intercept and the visits of ``us``
    picks: Array | None = None  # the basis's columns that make up `Residual.scale_exog`
    series: SeriesLabels | None = None

    def take(self, rows: Array) -> ResidualLabels:
        """Keep the given rows, and the series that they meet."""
        if self.series is None:
            return self
        return replace(self, series=replace(self.series, grouping=self.series.grouping.take(rows)))

    @property
    def corr_formula(self) -> str | None:
        return self.series.text if self.series else None

    @property
    def scale_names(self) -> list[str]:
        """One for each column of `Residual.scale_exog`."""
        if self.basis is None or self.picks is None:
            return []
        return [self.basis.names[j] for j in self.picks]

    @property
    def correlation_names(self) -> list[str]:
        return self.series.names if self.series else []
