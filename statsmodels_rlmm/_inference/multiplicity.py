"""P-values and critical values for a family of comparisons."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import stats
from statsmodels.stats.moment_helpers import cov2corr
from statsmodels.stats.multitest import multipletests

from .._design import Array
from .studentized_range import StudentizedMaximum, StudentizedRange

METHODS = (
    *("tukey", "mvt", "none", "bonferroni", "sidak", "holm", "holm-sidak", "hs"),
    *("simes-hochberg", "hommel", "fdr_bh", "fdr_by", "fdr_tsbh", "fdr_tsbky", "fdr_gbs"),
)
_range_of = lru_cache(maxsize=8)(StudentizedRange)


def adjust(
    statistics: Array, df: Array, method: str, alpha: float, n_means: int, covariance: Array | None
) -> tuple[Array, Array]:
    """Return the adjusted p-values, and the multiples of a standard error that give intervals.

    "tukey" needs the number of means, and "mvt" the covariance of the contrasts. Stepwise methods
    have no intervals of their own, and get Bonferroni's.
    """
    sizes, count = np.abs(statistics), len(statistics)
    if method in ("tukey", "mvt") and count > 1:
        law = _range_of(n_means) if covariance is None else StudentizedMaximum(cov2corr(covariance))
        return law.sf(np.sqrt(2) * sizes, df), law.isf(alpha, df) / np.sqrt(2)
    pvalues = 2 * stats.t.sf(sizes, df)
    if method in ("tukey", "mvt", "none"):
        return pvalues, stats.t.isf(alpha / 2, df)
    with np.errstate(divide="ignore"):
        pvalues = multipletests(pvalues, alpha, method)[1]
    each = -np.expm1(np.log1p(-alpha) / count) if method == "sidak" else alpha / count
    return pvalues, stats.t.isf(each / 2, df)
