"""The sparse coupling between the nodes of one nested factor and the core's sparse columns."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._design import Array
from .blocks import Segments, chunks

_PANEL_ELEMENTS = 1 << 20
_FEW_LINKS = 2000  # with fewer, building a sparse matrix takes longer than its product
_PAIRS_AT_ONCE, _PAIRS_KEPT = 1 << 17, 1 << 23  # to stay in cache; and within 100 MB


@dataclass(frozen=True, eq=False)
class _Pairs:
    """The links of some columns, each paired with every link of its node."""

    columns: slice
    links: Array
    partners: Array
    cells: Array  # the place of each pair in those rows of a flat square matrix
    pointers: Array

    def matrix(self, values: Array, width: int) -> sparse.csr_array:
        """Return, for each link, its partners' values in their cells."""
        shape = len(self.links), (self.columns.stop - self.columns.start) * width
        return sparse.csr_array((values.take(self.partners), self.cells, self.pointers), shape)


class Links:
    """The (node, linked column) pairs that share a row, sorted.

    Values on this pattern are stored as (..., dim, n_links), `dim` being the node's block size.
    """

    def __init__(self, keys: Array, n_nodes: int, n_columns: int) -> None:
        self.size, self.n_nodes, self.n_columns = len(keys), n_nodes, n_columns
        self.nodes = Segments(keys // n_columns, n_nodes)
        self.columns = Segments(keys % n_columns, n_columns)
        index = np.int32 if self.size < 2**31 else np.int64
        self._pointers = np.append(self.nodes.starts, self.size).astype(index)
        self._indices = self.columns.codes.astype(index)
        self._blocks: dict[int, tuple[Array, Segments]] = {}
        self._kept_pairs: list[_Pairs] = []
        self.n_pairs = np.square(self.nodes.counts, dtype=float).sum()
        # Dense panels cost about a hundredth of sparse arithmetic for each pair of columns.
        self._dense = float(n_nodes) * n_columns**2 < 100 * self.n_pairs + 1e6

    def matrix(self, values: Array, width: int | None = None) -> sparse.csr_array:
        """Return one value for each link as a matrix, with empty columns up to `width`."""
        shape = (self.n_nodes, width or self.n_columns)
        return sparse.csr_array((values, self._indices, self._pointers), shape)

    def find(self, nodes: Array, columns: Array) -> Array:
        """Return the number of each link."""
        keys = self.nodes.codes * self.n_columns + self.columns.codes
        return np.searchsorted(keys, nodes * self.n_columns + columns)

    def to_columns(self, values: Array, by_node: Array) -> Array:
        """Return ``values' by_node``: from (..., dim, k, nodes) to (..., k, columns)."""
        if self.size < _FEW_LINKS:
            return self.columns.sum((values[..., None, :] * self.nodes.spread(by_node)).sum(-3))

        def product(own: Array, vectors: Array) -> Array:
            pairs = zip(own, np.moveaxis(vectors, -3, 0), strict=True)
            return np.sum([_times(self.matrix(row).T, each) for row, each in pairs], axis=0)

        return _by_member(product, values, by_node, 3)

    def to_nodes(self, values: Array, by_column: Array) -> Array:
        """Return ``values by_column``: from (..., k, columns) to (..., dim, k, nodes)."""
        if self.size < _FEW_LINKS:
            spread = self.columns.spread(by_column)[..., None, :, :]
            return self.nodes.sum(values[..., None, :] * spread)

        def product(own: Array, vectors: Array) -> Array:
            rows = [_times(self.matrix(row), vectors) for row in own]
            return np.stack(rows, axis=-3) if len(rows) > 1 else rows[0][..., None, :, :]

        return _by_member(product, values, by_column, 2)

    def sample(self, by_node: Array, by_column: Array) -> Array:
        """Return the links' entries of (..., dim, k, nodes) times (..., k, columns)."""
        left, right = (np.ascontiguousarray(each.swapaxes(-1, -2)) for each in (by_node, by_column))
        shape = np.broadcast_shapes(left.shape[:-2], (*right.shape[:-2], 1))
        result = np.empty((*shape, self.size), np.result_type(left, right))
        for part in chunks(self.size, max(left.shape[-1], 1)):
            own = left.take(self.nodes.codes[part], axis=-2)
            others = right.take(self.columns.codes[part], axis=-2)
            np.einsum("...dlk,...lk->...dl", own, others, out=result[..., part])
        return result

    def in_blocks(self, place: Array) -> tuple[Array, Segments]:
        """Return the (dim, count) links to a part's (dim, levels) columns, and their levels.

        A node that meets one column of a block meets them all.
        """
        if (start := int(place[0, 0])) not in self._blocks:
            codes = self.columns.codes
            index = np.array([np.flatnonzero((codes >= k[0]) & (codes <= k[-1])) for k in place])
            self._blocks[start] = index, Segments(codes[index[0]] - start, place.shape[1])
        return self._blocks[start]

    def cross_blocks(self, left: Array, right: Array, place: Array) -> Array:
        """Return the (dim, dim, levels) blocks of ``left' right`` at a part's columns; no batch."""
        index, levels = self.in_blocks(place)
        return levels.sum(np.einsum("dil,djl->ijl", left.take(index, -1), right.take(index, -1)))

    def cross(self, left: Array, right: Array) -> Array:
        """Return ``left' right`` as a dense (..., n_columns, n_columns) array."""
        batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        total = np.zeros((*batch, self.n_columns, self.n_columns), np.result_type(left, right))
        if self._dense:
            for nodes in self._panels():
                a, b = self._scatter(left, nodes), self._scatter(right, nodes)
                total += (a.swapaxes(-1, -2) @ b).sum(axis=-3)
            return total
        left, right = np.broadcast_arrays(left, right)
        for pairs in self._pairs():
            for index in np.ndindex(left.shape[:-1]):
                sums = left[index].take(pairs.links) @ pairs.matrix(right[index], self.n_columns)
                total[index[:-1]][pairs.columns] += sums.reshape(-1, self.n_columns)
        return total

    def times(self, values: Array, matrix: Array) -> Array:
        """Return the pattern's entries of ``values @ matrix``, for a symmetric matrix."""
        result = np.empty(values.shape, np.result_type(values, matrix))
        if self._dense:
            for nodes in self._panels():
                links, rows, columns = self._locate(nodes)
                full = self._scatter(values, nodes) @ matrix[..., None, :, :]
                result[..., links] = full[..., rows, columns]
            return result
        matrix = np.broadcast_to(matrix, (*values.shape[:-2], *matrix.shape[-2:]))
        for pairs in self._pairs():
            for index in np.ndindex(values.shape[:-1]):
                cells = matrix[index[:-1]][pairs.columns].ravel()
                result[index][pairs.links] = pairs.matrix(values[index], self.n_columns) @ cells
        return result

    def _panels(self) -> Iterator[range]:
        step = max(_PANEL_ELEMENTS // self.n_columns, 1)
        return (range(k, min(k + step, self.n_nodes)) for k in range(0, self.n_nodes, step))

    def _locate(self, nodes: range) -> tuple[slice, Array, Array]:
        links = slice(self._pointers[nodes.start], self._pointers[nodes.stop])
        return links, self.nodes.codes[links] - nodes.start, self.columns.codes[links]

    def _scatter(self, values: Array, nodes: range) -> Array:
        links, rows, columns = self._locate(nodes)
        panel = np.zeros((*values.shape[:-1], len(nodes), self.n_columns), values.dtype)
        panel[..., rows, columns] = values[..., links]
        return panel

    def _pairs(self) -> Iterable[_Pairs]:
        if self.n_pairs > _PAIRS_KEPT:
            return self._list_pairs()
        self._kept_pairs = self._kept_pairs or list(self._list_pairs())
        return self._kept_pairs

    def _list_pairs(self) -> Iterator[_Pairs]:
        order = np.argsort(self._indices, kind="stable")
        nodes, starts = self.nodes.codes[order], np.append(self.columns.starts, self.size)
        degrees = self.nodes.counts[nodes]
        work = np.cumsum(np.add.reduceat(degrees, starts[:-1]) + self.n_columns)
        cuts = [0, *(np.flatnonzero(np.diff(work // _PAIRS_AT_ONCE)) + 1).tolist(), self.n_columns]
        for low, high in itertools.pairwise(cuts):
            own = slice(starts[low], starts[high])
            pointers = np.append(0, np.cumsum(degrees[own])).astype(np.int32)
            partners = np.repeat(self.nodes.starts[nodes[own]] - pointers[:-1], degrees[own])
            partners += np.arange(len(partners))
            cells = np.repeat((self._indices[order[own]] - low) * self.n_columns, degrees[own])
            cells += self._indices.take(partners)
            yield _Pairs(slice(low, high), order[own], partners, cells, pointers)


def _times(matrix: sparse.csr_array, vectors: Array) -> Array:
    """Multiply the last axis of `vectors`."""
    product = matrix @ vectors.reshape(-1, vectors.shape[-1]).T
    return product.T.reshape(*vectors.shape[:-1], matrix.shape[0])


def _by_member(
    product: Callable[[Array, Array], Array], values: Array, vectors: Array, ndim: int
) -> Array:
    """Apply a product with (dim, links) values to a batch; `ndim` axes of `vectors` are none."""
    batch = np.broadcast_shapes(values.shape[:-2], vectors.shape[:-ndim])
    vectors = np.broadcast_to(vectors, (*batch, *vectors.shape[-ndim:]))
    if np.prod(values.shape[:-2]) == 1:
        return product(values.reshape(values.shape[-2:]), vectors)
    values = np.broadcast_to(values, (*batch, *values.shape[-2:]))
    results = np.stack([product(values[k], vectors[k]) for k in np.ndindex(batch)])
    return results.reshape(*batch, *results.shape[1:])
