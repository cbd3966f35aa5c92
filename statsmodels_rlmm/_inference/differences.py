"""Tests that two estimators on the same rows have the same limit.

To first order each estimate is a sum of the clusters' influences, and so is their difference.
Its sandwich needs neither estimator to be efficient, as Hausman's difference of covariances does.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._design import Array
from .cluster_sums import cluster_covariance
from .deletion import inverse_root

# Below this share of a coefficient's standard error, a spread is the two solvers' rounding.
_NO_SPREAD = 1e-5


def difference_statistics(
    gap: Array, influence: Array, clusterings: Sequence[Array], units: Array
) -> tuple[Array, float, int]:
    """Return the standard errors of `gap`, and its joint Wald statistic with its rank.

    `influence` is each row's, (p, n), and `units` are the coefficients' own standard errors. A
    difference that the design forces to be zero has the standard error 0.

    With crossed clusterings the two-way sandwich can be far too small, or zero. So each test takes
    the largest of that and the one-way sandwiches.
    """
    gap, influence = gap / units, influence / units[:, None]
    ways = [clusterings, *([codes] for codes in clusterings if len(clusterings) > 1)]
    covariances = [cluster_covariance(influence, way) for way in ways]
    errors = np.sqrt(np.max([np.diag(each) for each in covariances], axis=0))
    roots = [inverse_root(each, _NO_SPREAD**2) for each in covariances]
    ranks = [int(root.any(axis=0).sum()) for root in roots]
    statistic = min(
        float(np.square(gap @ root).sum())
        for root, rank in zip(roots, ranks, strict=True)
        if rank == max(ranks)
    )
    return np.where(errors > _NO_SPREAD, errors * units, 0), statistic, max(ranks)
