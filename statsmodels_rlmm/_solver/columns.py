"""Orthonormal bases of a matrix's columns, in which dummies stay sparse."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._design import Array
from .._utils.sparse_matrix import SparseMatrix, pays_to_be_sparse

_SPARSE_SHARE = 0.1  # of the rows; a column with more non-zero entries is treated as dense
# The sparse columns are orthonormalised from their cross-products, which lose the square of their
# condition. With a smaller pivot than this, too few digits would be left.
_LEAST_PIVOT = 1e-4


class CollinearError(ValueError):
    """The columns of X, or of a term, are linearly dependent."""


def orthonormaliser(matrix: Array, lengths: Array | None = None) -> Array:
    """Return the upper-triangular T for which ``(matrix T)' (matrix T) = n I``.

    Collinearity is judged against the columns' `lengths`, by default their own.
    """
    n, width = matrix.shape
    if width == 0:
        return np.empty((0, 0))
    step = max(width // 16, 1) * 4096
    pieces = [np.linalg.qr(matrix[k : k + step], mode="r") for k in range(0, n, step)]
    upper = np.linalg.qr(np.vstack(pieces), mode="r")
    pivots = np.diag(upper)
    lengths = np.linalg.norm(upper, axis=0) if lengths is None else lengths
    if n < width or (np.abs(pivots) <= 1e-13 * lengths).any():
        raise CollinearError("The columns of the fixed part or of a random term are collinear.")
    return np.triu(np.linalg.inv(upper * np.sign(pivots)[:, None])) * np.sqrt(n)


def orthonormal_columns(exog: Any) -> tuple[Any, Array]:
    """Return ``W = exog T``, for which ``W'W = n I``, and T.

    With many sparse columns W is a `SparseMatrix`. Otherwise T is upper triangular.
    """
    if (split := split_columns(exog)) and (found := _keeping_sparse(*split)):
        return found
    columns = np.asarray(exog).T
    transform = orthonormaliser(columns.T)
    return (transform.T @ columns).T, transform


def split_columns(exog: Any) -> tuple[sparse.csr_array, Array, Array] | None:
    """Return the sparse columns, the dense ones and the mask of the former, if that pays."""
    n, width = exog.shape
    if not pays_to_be_sparse(n, width):
        return None
    if isinstance(exog, SparseMatrix):
        exog = exog.stored
        counts = np.bincount(exog.indices, minlength=width)
    else:
        counts = np.count_nonzero(exog, axis=0)
    is_sparse = counts <= _SPARSE_SHARE * n
    if not pays_to_be_sparse(n, int(is_sparse.sum())):
        return None
    dummies, dense = sparse.csr_array(exog[:, is_sparse]), exog[:, ~is_sparse]
    if np.diff(dummies.indptr).max() ** 2 > dummies.shape[1]:  # the solver visits a row's pairs
        return None
    dense = dense.toarray() if sparse.issparse(dense) else dense
    return dummies, dense, is_sparse


def without_span(dense: Array, dummies: sparse.csr_array, root: Array) -> tuple[Array, Array]:
    """Return the residuals of `dense` on `dummies`, and the coefficients.

    `root` times its transpose inverts the dummies' cross-products.
    """
    coefficients = np.zeros((dummies.shape[1], dense.shape[1]))
    for _ in range(2):  # the second pass restores the digits that the cross-products lose
        step = root @ (root.T @ (dummies.T @ dense))
        dense, coefficients = dense - dummies @ step, coefficients + step
    return dense, coefficients


def _keeping_sparse(
    dummies: sparse.csr_array, dense: Array, is_sparse: Array
) -> tuple[SparseMatrix, Array] | None:
    """Put the sparse columns first, and orthonormalise them only by a matrix that is kept apart."""
    (n, k), gram = dummies.shape, (dummies.T @ dummies).toarray()
    upper, failed = linalg.lapack.dpotrf(gram)
    if failed or (np.diag(upper) < _LEAST_PIVOT * np.sqrt(np.diag(gram))).any():
        return None
    root = linalg.lapack.dtrtri(upper)[0]
    rest, coefficients = without_span(dense, dummies, root)
    own = orthonormaliser(rest, np.linalg.norm(dense, axis=0))
    transform = np.zeros((len(is_sparse),) * 2)
    transform[is_sparse] = np.hstack([np.sqrt(n) * root, -coefficients @ own])
    transform[~is_sparse, k:] = own
    stored = sparse.hstack([dummies, sparse.csr_array(rest @ own)], format="csr")
    return SparseMatrix(stored, np.sqrt(n) * root), transform
