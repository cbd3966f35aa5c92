"""P-values and critical values for a family of pairwise comparisons."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import stats
from statsmodels.stats.multitest import multipletests

from .._common.design import Array
from .studentized_range import StudentizedRange

METHODS = (
    *("tukey", "none", "bonferroni", "sidak", "holm", "holm-sidak", "hs", "simes-hochberg"),
    *("hommel", "fdr_bh", "fdr_by", "fdr_tsbh", "fdr_tsbky", "fdr_gbs"),
)
_range_of = lru_cache(maxsize=8)(StudentizedRange)


def adjust(
    statistics: Array, df: Array, n_means: int, method: str, alpha: float
) -> tuple[Array, Array]:
    """Return the adjusted p-values, and the multiples of a standard error that give intervals.

    Stepwise methods have no intervals of their own, and get Bonferroni's.
    """
    sizes, count = np.abs(statistics), len(statistics)
    if method == "tukey" and n_means > 2:
        law = _range_of(n_means)
        return law.sf(np.sqrt(2) * sizes, df), law.isf(alpha, df) / np.sqrt(2)
    pvalues = 2 * stats.t.sf(sizes, df)
    if method in ("tukey", "none"):
        return pvalues, stats.t.isf(alpha / 2, df)
    with np.errstate(divide="ignore"):
        pvalues = multipletests(pvalues, alpha, method)[1]
    each = -np.expm1(np.log1p(-alpha) / count) if method == "sidak" else alpha / count
    return pvalues, stats.t.isf(each / 2, df)
