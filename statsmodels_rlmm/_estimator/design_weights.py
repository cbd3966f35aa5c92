"""Mallows weights, which bound the influence of rows with extreme predictors."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._design import Array
from .._utils.messages import silenced

_COVERAGE = 0.975
_SEARCH_ROWS = 5000


def mcd_weights(exog: Array, rng: np.random.Generator) -> tuple[Array, list[int]]:
    """Return ``min(1, sqrt(chi2 quantile / d**2))`` and the columns on which d is measured.

    d is the reweighted MCD distance. The MCD is singular if half of the rows lie on a hyperplane,
    so dummies are left out, and so is any column that completes such a plane, as the product of a
    dummy and a continuous predictor does.
    """
    columns = continuous_columns(exog)
    while columns:
        points = exog[:, columns] - np.median(exog[:, columns], axis=0)
        points /= np.median(np.abs(points), axis=0)
        support = _support(points, rng)
        sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(support.T)))
        if sizes[0] > 1e-10 * max(sizes[-1], 1):
            cutoff = special.chdtri(len(columns), 1 - _COVERAGE)
            raw = _distances(points, support)
            raw *= special.chdtri(len(columns), 0.5) / np.median(raw)
            distances = _distances(points, points[raw <= cutoff])
            distances *= special.chdtr(len(columns) + 2, cutoff) / _COVERAGE  # undoes the trimming
            return np.sqrt(cutoff / np.maximum(distances, cutoff)), columns
        del columns[np.flatnonzero(np.abs(axes[:, 0]) > 1e-4)[-1]]
    return np.ones(len(exog)), columns


def continuous_columns(exog: Array) -> list[int]:
    """Return the columns that have more than two values, none of them in half of the rows."""
    return [j for j in range(exog.shape[1]) if _continuous(exog[:, j])]


def _continuous(column: Array) -> bool:
    if 2 * np.count_nonzero(column) <= len(column):  # spares sorting the dummies
        return False
    counts = np.unique(column, return_counts=True)[1]
    return len(counts) > 2 and 2 * counts.max() < len(column)


def _support(points: Array, rng: np.random.Generator) -> Array:
    """Return the half of the points, or of an even sample of them, with the least determinant."""
    from sklearn.covariance import MinCovDet

    sample = points[np.lexsort(points.T)[:: max(len(points) // _SEARCH_ROWS, 1)]]
    with silenced():  # about singular halves, which the caller handles
        mcd = MinCovDet(random_state=int(rng.integers(2**31))).fit(sample)
    return sample[mcd.raw_support_]


def _distances(points: Array, reference: Array) -> Array:
    centred = points - reference.mean(0)
    precision = np.linalg.pinv(np.atleast_2d(np.cov(reference.T)), hermitian=True)
    return np.einsum("ij,ij->i", centred @ precision, centred)
