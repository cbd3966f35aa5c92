"""Find the columns of a matrix that earlier columns determine."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._design import Array
from ..._solver.columns import split_columns, without_span

# A column is aliased if this share of its variation, or of its size, is all that is new in it.
_OF_VARIATION = 1e-7
_OF_SIZE = 1e-12
_CLEARLY_INDEPENDENT = 1e-4
_CHUNK = 20_000
# Eigenvalues of sparse columns' correlations: what is rounding error, and what is clearly not.
_NULL, _NOT_NULL = 1e-12, 1e-6


def qr_triangle(matrix: Array) -> Array:
    """Return R of the QR decomposition, without a copy of the whole matrix."""
    upper: Any = np.empty((0, matrix.shape[1]))
    for start in range(0, len(matrix), _CHUNK):
        upper = np.linalg.qr(np.vstack([upper, matrix[start : start + _CHUNK]]), mode="r")
    return upper


def independent_columns(matrix: Array) -> tuple[Array, Array]:
    """Return the positions of the columns to keep, and a basis of the null space."""
    p = matrix.shape[1]
    if _is_clearly_full_rank(matrix):
        return np.arange(p), np.empty((p, 0))
    upper = _sparse_triangle(matrix)
    upper = qr_triangle(matrix) if upper is None else upper
    sizes = np.hypot.reduce(upper, axis=0, initial=0.0)
    sizes[sizes == 0] = 1
    upper /= sizes
    has_intercept = matrix[:, 0][0] != 0 and np.ptp(matrix[:, 0]) == 0
    variation = np.linalg.norm(upper[1:] if has_intercept else upper, axis=0)
    kept: list[int] = []
    span = np.empty_like(upper, order="F")
    for j in range(p):
        new, known = upper[:, j], span[:, : len(kept)]
        for _ in range(2):
            new = new - known @ (known.T @ new)
        size = np.linalg.norm(new)
        if size > max(_OF_VARIATION * variation[j], _OF_SIZE):
            span[:, len(kept)] = new / size
            kept.append(j)
    dropped = np.setdiff1d(np.arange(p), kept)
    null_space = -np.eye(p)[:, dropped]
    if kept and len(dropped):
        null_space[kept] = np.linalg.lstsq(upper[:, kept], upper[:, dropped], rcond=None)[0]
        null_space[np.abs(null_space) < _OF_VARIATION**1.5] = 0
    return np.array(kept, np.intp), null_space / sizes[:, None]


def _sparse_triangle(matrix: Array) -> Array | None:
    """Return R from the cross-products of many dummies, if those leave no doubt of their rank."""
    if not (split := split_columns(matrix)):
        return None
    dummies, dense, is_sparse = split
    gram = (dummies.T @ dummies).toarray()
    sizes = np.sqrt(np.diag(gram))
    units = 1 / np.where(sizes > 0, sizes, np.inf)[:, None]
    values, axes = np.linalg.eigh(units * gram * units.T)
    real = values > _NULL
    if (values[real] < _NOT_NULL).any():
        return None
    roots, axes = np.sqrt(values[real]), axes[:, real]
    rest, coefficients = without_span(dense, dummies, units * axes / roots)
    own, beyond = (axes * roots).T * sizes, qr_triangle(rest)
    stacked = np.zeros((len(own) + len(beyond), len(is_sparse)))
    stacked[: len(own), is_sparse] = own
    stacked[:, ~is_sparse] = np.vstack([own @ coefficients, beyond])
    upper: Any = np.linalg.qr(stacked, mode="r")
    return upper


def _is_clearly_full_rank(matrix: Array) -> bool:
    with np.errstate(all="ignore"):
        gram = matrix.T @ matrix
        sizes = np.sqrt(np.diag(gram))
        try:
            pivots = np.diag(np.linalg.cholesky(gram / np.outer(sizes, sizes)))
        except np.linalg.LinAlgError:
            return False
    # Rounding in one pivot grows with the inverse of those before it.
    return bool(np.isfinite(pivots).all() and np.prod(np.sort(pivots)[:2]) > _CLEARLY_INDEPENDENT)
