"""Arithmetic on stacks of small matrices, stored as (..., rows, columns, stack).

With the stack last, every operation is a few long vector operations. Nothing here conjugates,
so an imaginary perturbation carries a derivative through.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import sparse

from .._design import Array

_CACHE_ELEMENTS = 1 << 15
# Values, rows and columns that broadcast against each other.
Entries = tuple[Array, Array, Array]


def chunks(length: int, width: int = 1, least: int = 1) -> Iterator[slice]:
    """Split a range into pieces whose temporaries, `width` numbers an item, stay in cache.

    A piece is no shorter than `least`, unless it is the last.
    """
    step = max(_CACHE_ELEMENTS // width, least)
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def in_chunks(function: Callable[..., tuple[Array, ...]], *vectors: Array) -> list[Array]:
    """Apply an elementwise function with several results, keeping its temporaries in cache."""
    length = len(vectors[0])
    results: list[Array] = []
    for part in chunks(length, 4):
        pieces = function(*(vector[part] for vector in vectors))
        results = results or [np.empty(length, piece.dtype) for piece in pieces]
        for result, piece in zip(results, pieces, strict=True):
            result[part] = piece
    return results


def transpose(a: Array) -> Array:
    return a.swapaxes(-3, -2)


def identity(dim: int) -> Array:
    return np.eye(dim)[:, :, None]


def product(a: Array, b: Array) -> Array:
    if a.shape[-2] == 1:
        return a * b
    if b.shape[-1] == 1 < a.shape[-1]:  # one matrix for the whole stack is a job for BLAS
        return b[..., None, :, :, 0].swapaxes(-1, -2) @ a
    if a.shape[-1] == 1 < b.shape[-1]:
        flat = a[..., 0] @ b.reshape(*b.shape[:-2], b.shape[-2] * b.shape[-1])
        return flat.reshape(*flat.shape[:-1], *b.shape[-2:])
    return np.einsum("...ijk,...jlk->...ilk", a, b)


def apply(a: Array, vectors: Array) -> Array:
    """Multiply each matrix by its vector; `vectors` is (..., columns, stack)."""
    return product(a, vectors[..., None, :])[..., 0, :]


def outer(a: Array, b: Array) -> Array:
    return a[..., :, None, :] * b[..., None, :, :]


def congruence(factor: Array, a: Array) -> Array:
    """Return ``factor a factor'``."""
    return product(product(factor, a), transpose(factor))


def invert(a: Array) -> tuple[Array, Array]:
    """Return the inverses and the pivots (..., dim, stack), whose product is the determinant.

    Columns beyond the square are right-hand sides, and come back solved. That is more accurate
    than multiplying them by the inverse.
    """
    dim = a.shape[-3]
    a = a.copy()
    pivots = np.empty_like(a[..., 0, :])
    for j in range(dim):
        pivots[..., j, :] = a[..., j, j, :]
        row = a[..., j, :, :]
        row[..., j, :] = 1
        row *= 1 / pivots[..., j, None, :]
        for others in (slice(j), slice(j + 1, dim)):
            rest = a[..., others, :, :]
            if rest.size:
                column = rest[..., j, :].copy()
                rest[..., j, :] = 0
                rest -= outer(column, row)
    return a, pivots


def cholesky(a: Array, negligible: float = 1e-15) -> Array:
    """Return lower factors of semi-definite matrices; a negligible pivot gives a zero column."""
    dim = a.shape[-2]
    rest, factor = a.copy(), np.zeros_like(a)
    for j in range(dim):
        pivot = rest[..., j, j, :]
        root = np.sqrt(np.where(pivot > negligible, pivot, np.inf))
        column = rest[..., j:, j, :] / root[..., None, :]
        factor[..., j:, j, :] = column
        rest[..., j:, j:, :] -= outer(column, column)
    return factor


class Segments:
    """Sums over the last axis by a code that takes every value in ``range(size)``."""

    def __init__(self, codes: Array, size: int) -> None:
        self.codes = codes
        self.counts = np.bincount(codes, minlength=size)
        self.starts = np.cumsum(self.counts) - self.counts
        ordered = bool((codes[1:] >= codes[:-1]).all())
        self._order = None if ordered else np.argsort(codes, kind="stable")

    def sum(self, values: Array) -> Array:
        if self._order is not None:
            values = values.take(self._order, axis=-1)
        return np.add.reduceat(values, self.starts, axis=-1)

    def spread(self, values: Array) -> Array:
        """Give every item its segment's value."""
        return values.take(self.codes, axis=-1)


def assemble(entries: Sequence[Entries], shape: tuple[int, int]) -> sparse.csr_array:
    """Build a sparse matrix; entries in the same place add up."""
    if not entries:
        return sparse.csr_array(shape)
    flat = ([array.ravel() for array in np.broadcast_arrays(*each)] for each in entries)
    values, rows, columns = map(np.concatenate, zip(*flat, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape)


def block_diagonal(stacks: Sequence[tuple[Array, Array]], size: int) -> sparse.csr_array:
    """Put stacks of (dim, dim, blocks) matrices at their (dim, blocks) places."""
    return assemble([(stack, at[:, None], at[None]) for stack, at in stacks], (size, size))
