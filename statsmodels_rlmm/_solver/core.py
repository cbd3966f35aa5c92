"""The dense system that is left once the nested stages are eliminated."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import linalg

from .._design import Array

_SMALL = 100


class DenseCore:
    """A symmetric matrix, perhaps batched, indefinite or with a complex-step perturbation."""

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix
        self._cholesky: Array | None = None
        size = matrix.shape[-1]
        if size > _SMALL and matrix.size == size * size:
            factor, failed = linalg.lapack.dpotrf(matrix.real.reshape(size, size).T, lower=True)
            self._cholesky = None if failed else factor

    @cached_property
    def inverse(self) -> Array:
        if self._cholesky is None:
            inverse = np.linalg.inv(self._matrix.real)
        else:
            lower = linalg.lapack.dpotri(self._cholesky, lower=True)[0]
            inverse = (lower + np.tril(lower, -1).T).reshape(self._matrix.shape)
        if np.iscomplexobj(self._matrix):
            return inverse - 1j * (inverse @ np.ascontiguousarray(self._matrix.imag) @ inverse)
        return inverse

    @property
    def positive(self) -> bool:
        if self._matrix.shape[-1] > _SMALL:
            return self._cholesky is not None
        return bool((np.linalg.eigvalsh(self._matrix) > 0).all())

    def solve(self, rhs: Array) -> Array:
        if self._cholesky is None or np.iscomplexobj(self._matrix):
            return (self.inverse @ rhs[..., None])[..., 0]
        columns = rhs.reshape(-1, rhs.shape[-1]).T
        solved = linalg.cho_solve((self._cholesky, True), columns, check_finite=False)
        return solved.T.reshape(rhs.shape)

    def logdet(self) -> Array:
        if self._cholesky is None:
            return np.linalg.slogdet(self._matrix.real)[1]
        return np.full(self._matrix.shape[:-2], 2 * np.log(np.diag(self._cholesky)).sum())
