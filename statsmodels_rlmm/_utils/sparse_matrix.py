"""A model matrix with many dummies, which acts as a dense array without being stored as one."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from . import Array

MAX_DENSE_ENTRIES = 1_000_000_000  # a larger array would exhaust the memory, not fail cleanly
# With fewer sparse columns, or fewer entries, dense arithmetic is faster.
_FEWEST_COLUMNS, _FEWEST_ENTRIES = 40, 2_000_000
# A selection of up to this many entries is dense, since callers go on to use it many times.
_DENSE_SELECTION = 10_000_000


def pays_to_be_sparse(n_rows: int, n_sparse_columns: int) -> bool:
    return n_sparse_columns >= _FEWEST_COLUMNS and n_rows * n_sparse_columns >= _FEWEST_ENTRIES


class SparseMatrix(NDArrayOperatorsMixin):
    """The matrix ``[stored[:, :k] @ mixing, stored[:, k:]]``, or its transpose.

    Matrix products, `T` and the selection of rows or columns stay sparse. Anything else that an
    array can do works too, on a dense copy.
    """

    ndim, dtype = 2, np.dtype(float)

    def __init__(self, stored: Any, mixing: Array | None = None, transposed: bool = False) -> None:
        self.stored = sparse.csr_array(stored)
        self.mixing = np.empty((0, 0)) if mixing is None else mixing
        self._transposed = transposed

    @property
    def shape(self) -> tuple[int, int]:
        return self.stored.shape[:: -1 if self._transposed else 1]

    @property
    def T(self) -> SparseMatrix:
        return SparseMatrix(self.stored, self.mixing, not self._transposed)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if self.shape[0] * self.shape[1] > MAX_DENSE_ENTRIES:
            n, p = self.stored.shape
            raise ValueError(
                f"This needs the {p:,} fixed-effect columns of {n:,} rows as a dense matrix, which "
                f"is limited to {MAX_DENSE_ENTRIES:,} entries."
            )
        if len(self.mixing):
            dense = self.stored @ self._mix(np.eye(self.stored.shape[1]))
        else:
            dense = self.stored.toarray()
        return np.asarray(dense.T if self._transposed else dense, dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __getitem__(self, key: Any) -> Any:
        keys = key if isinstance(key, tuple) else (key, slice(None))
        axes = [np.arange(size)[each] for size, each in zip(self.shape, keys, strict=False)]
        whole = [isinstance(each, slice) and each == slice(None) for each in keys]
        paired = not any(isinstance(each, slice) for each in keys)
        if len(keys) != 2 or paired or max(np.ndim(axis) for axis in axes) > 1:
            return np.asarray(self)[key]
        if self._transposed:
            return self.T[keys[::-1]].T
        rows, columns = map(np.atleast_1d, axes)
        chosen = SparseMatrix(self.stored if whole[0] else self.stored[rows], self.mixing)
        if not whole[1] and len(self.mixing):
            return (chosen @ np.eye(self.shape[1])[:, keys[1]])[slice(None) if axes[0].ndim else 0]
        if not whole[1]:
            chosen = SparseMatrix(chosen.stored[:, columns])
        if len(rows) * len(columns) > _DENSE_SELECTION and all(map(np.ndim, axes)):
            return chosen
        return np.asarray(chosen).reshape([len(axis) for axis in axes if np.ndim(axis)])

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.matmul and method == "__call__" and not options:
            left, right = inputs
            if left is self and np.ndim(right) <= 2:
                return self._times(right)
            if right is self:
                left = np.asarray(left)
                product = self.T._times(left.reshape(-1, len(self)).T)
                return product.T.reshape(*left.shape[:-1], self.shape[1])
        dense = (np.asarray(each) if isinstance(each, SparseMatrix) else each for each in inputs)
        return getattr(ufunc, method)(*dense, **options)

    def _times(self, right: Any) -> Array:
        if not self._transposed:
            return self.stored @ self._mix(np.asarray(right))
        if isinstance(right, SparseMatrix) and not right._transposed:
            product = right._mix((right.stored.T @ self.stored).toarray(), transpose=True).T
        else:
            product = self.stored.T @ np.asarray(right)
        return self._mix(product, transpose=True)

    def _mix(self, values: Array, transpose: bool = False) -> Array:
        mixing, k = self.mixing.T if transpose else self.mixing, len(self.mixing)
        return np.concatenate([mixing @ values[:k], values[k:]]) if k else values
