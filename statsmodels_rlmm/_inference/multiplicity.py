"""P-values and critical values for a family of comparisons."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import stats
from statsmodels.stats.moment_helpers import cov2corr
from statsmodels.stats.multitest import multipletests

from .._design import Array
from .studentized_range import Studentized, StudentizedMaximum, StudentizedRange

METHODS = (
    *("tukey", "mvt", "none", "bonferroni", "sidak", "holm", "holm-sidak", "hs"),
    *("simes-hochberg", "hommel", "fdr_bh", "fdr_by", "fdr_tsbh", "fdr_tsbky", "fdr_gbs"),
)
_range_of = lru_cache(maxsize=8)(StudentizedRange)


@dataclass(frozen=True)
class Family:
    """Comparisons that are adjusted together, by one of `METHODS`.

    "tukey" needs the number of means, and "mvt" the covariance of the contrasts. With one of
    `sides`, large statistics reject; the range has no such form, so Sidak's method stands in for
    Tukey's, as in emmeans.
    """

    method: str
    alpha: float
    df: Array
    n_means: int
    covariance: Array | None
    sides: int = 2

    def pvalues(self, statistics: Array) -> Array:
        sizes = np.abs(statistics) if self.sides == 2 else statistics
        if self._law is not None:
            return self._law.sf(np.sqrt(2) * sizes, self.df)
        pvalues = self.sides * stats.t.sf(sizes, self.df)
        if self._method == "none":
            return pvalues
        with np.errstate(divide="ignore"):
            return multipletests(pvalues, self.alpha, self._method)[1]

    def critical_values(self) -> Array:
        """Return the multiples of a standard error that give simultaneous intervals.

        Stepwise methods have no intervals of their own, and get Bonferroni's.
        """
        if self._law is not None:
            return self._law.isf(self.alpha, self.df) / np.sqrt(2)
        count = 1 if self._method == "none" else len(self.df)
        each = self.alpha / count
        if self._method == "sidak":
            each = -np.expm1(np.log1p(-self.alpha) / count)
        return stats.t.isf(each / self.sides, self.df)

    @property
    def _method(self) -> str:
        if len(self.df) == 1 and self.method in ("tukey", "mvt"):
            return "none"
        return "sidak" if self.method == "tukey" and self.sides == 1 else self.method

    @cached_property
    def _law(self) -> Studentized | None:
        if self._method == "mvt":
            return StudentizedMaximum(cov2corr(self.covariance), self.sides)
        return _range_of(self.n_means) if self._method == "tukey" else None
