"""The sparse coupling between the nodes of one nested factor and the crossed effects."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._common.design import Array
from .blocks import Segments

_PANEL_ELEMENTS = 1 << 20


class Links:
    """The (node, crossed column) pairs that share a row, sorted.

    Values on this pattern are stored as (..., dim, n_links), `dim` being the node's block size.
    """

    def __init__(self, keys: Array, n_nodes: int, n_columns: int) -> None:
        self.size, self.n_nodes, self.n_columns = len(keys), n_nodes, n_columns
        self.nodes = Segments(keys // n_columns, n_nodes)
        self.columns = Segments(keys % n_columns, n_columns)
        self._pointers = np.append(self.nodes.starts, self.size)
        # Dense panels cost about a hundredth of sparse arithmetic for each pair of columns.
        pairs = np.square(self.nodes.counts, dtype=float).sum()
        self._dense = float(n_nodes) * n_columns**2 < 100 * pairs + 1e6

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
        for index in np.ndindex(left.shape[:-1]):
            total[index[:-1]] += (self._csr(left[index]).T @ self._csr(right[index])).toarray()
        return total

    def times(self, values: Array, matrix: Array) -> Array:
        """Return the entries of ``values @ matrix`` that lie on the pattern."""
        result = np.empty(values.shape, np.result_type(values, matrix))
        if self._dense:
            for nodes in self._panels():
                links, rows, columns = self._locate(nodes)
                full = self._scatter(values, nodes) @ matrix[..., None, :, :]
                result[..., links] = full[..., rows, columns]
            return result
        for table in self._equal_degrees():
            columns = self.columns.codes[table]
            minor = matrix[..., columns[:, :, None], columns[:, None, :]]
            moved = values[..., table].swapaxes(-3, -2)
            result[..., table] = (moved @ minor).swapaxes(-3, -2)
        return result

    def _csr(self, values: Array) -> sparse.csr_array:
        shape = (self.n_nodes, self.n_columns)
        return sparse.csr_array((values, self.columns.codes, self._pointers), shape)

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

    def _equal_degrees(self) -> Iterator[Array]:
        """Yield the links, as (nodes, degree) arrays, of batches of nodes of one degree."""
        order = np.argsort(self.nodes.counts, kind="stable")
        degrees, firsts = np.unique(self.nodes.counts[order], return_index=True)
        for degree, starts in zip(
            degrees, np.split(self.nodes.starts[order], firsts[1:]), strict=True
        ):
            step = max(_PANEL_ELEMENTS // int(degree) ** 2, 1)
            for k in range(0, len(starts), step):
                yield starts[k : k + step, None] + np.arange(degree)
