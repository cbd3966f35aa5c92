"""The order of the unknowns, and products with the design."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from .._design import Array, Part
from .._utils.sparse_matrix import SparseMatrix
from .blocks import Segments
from .links import Links
from .ordering import choose_solver, parents, split_parts


@dataclass(frozen=True, eq=False)
class Ancestor:
    """A coarser stage as a finer one sees it."""

    stage: int
    columns: slice  # its place among the finer stage's trailing columns
    nodes: Segments
    links: Segments | None


@dataclass(frozen=True, eq=False)
class Stage:
    """One factor of the nested chain: a node for each level, holding all its parts."""

    codes: Array
    n_nodes: int
    dim: int
    parts: dict[int, slice]  # each part's place within a node
    column: int  # the first of its columns in `Layout.rows`
    span: slice  # its place in a vector of unknowns, stored as (dim, n_nodes)
    links: Links | None
    row_links: Array | None  # (n, linked slots): the links that each row adds to
    ancestors: list[Ancestor] = field(default_factory=list)

    def view(self, vector: Array) -> Array:
        return vector[..., self.span].reshape(*vector.shape[:-1], self.dim, self.n_nodes)


class Layout:
    """The sparsity structure of a design.

    A vector of unknowns holds the nested stages, finest first, and then the core: the crossed
    parts and, last, the fixed effects. The crossed parts and the sparse columns of X, which come
    before its dense ones, are the *linked* columns. Leading axes of any argument are a batch.

    Attributes
    ----------
    solver : {"exact", "iterative"}
        Whether the core is dense, or solved by conjugate gradients.
    columns, rows : ndarray
        The values of the nested stages, then X's dense columns, as (columns, n) and as
        (n, columns). Dense products are fast on the first and sums by node on the second.
    mixing, unmixing : ndarray
        X's first columns are the stored sparse ones times `mixing`. Cross-products and the core
        are in terms of the stored columns, and vectors of unknowns in terms of X's.
    pairs, row_pairs : Links and ndarray, or None
        For an iterative core: the pairs of linked columns that share a row, and the
        (n, slots, slots) pairs of each row.
    positions : list of ndarray
        For each part, the (dim, n_levels) places of its effects in a vector of unknowns.
    """

    def __init__(self, exog: Any, parts: Sequence[Part], solver: str = "auto") -> None:
        self.nobs, self.n_fixed = exog.shape
        self.dims = [part.dim for part in parts]
        chain, crossed = split_parts(parts)
        self.solver = choose_solver(solver, parts, crossed, self.n_fixed)
        self.mixing: Array = np.empty((0, 0))
        self.unmixing: Array = self.mixing
        dense, self.sparse_exog = exog, None
        if isinstance(exog, SparseMatrix):
            self.mixing, self.unmixing = exog.mixing, np.linalg.inv(exog.mixing)
            self.sparse_exog = exog.stored[:, : len(self.mixing)]
            dense = exog.stored[:, len(self.mixing) :].toarray()
        self.n_dense = dense.shape[1]
        pieces = [*(parts[j].values.T for stage in chain for j in stage), dense.T]
        self.columns = np.empty((sum(map(len, pieces)), self.nobs))
        np.concatenate(pieces, out=self.columns)
        self.rows = np.ascontiguousarray(self.columns.T)
        self.dense_exog = self.columns[len(self.columns) - self.n_dense :].T
        self.exog = self.dense_exog if self.sparse_exog is None else exog
        self.positions: list[Array] = [np.empty(0)] * len(parts)
        self.n_nested = self._place(parts, chain, 0)
        self.n_random = self._place(parts, [[j] for j in crossed], self.n_nested)
        self.n_crossed = self.n_random - self.n_nested
        self.size = self.n_random + self.n_fixed
        self.n_core = self.size - self.n_nested
        self.n_linked = self.n_core - self.n_dense
        self.fixed = slice(self.n_random, self.size)
        self.crossed = {j: self._core_span(j) for j in crossed}
        self.random = self._sparse(parts, range(len(parts)), 0, self.n_random)
        self._random_t = self.random.T
        self.linked = self._sparse(parts, crossed, self.n_nested, self.n_crossed)
        if self.sparse_exog is not None:
            self.linked = _beside(self.linked, self.sparse_exog)
        self.pairs = self.row_pairs = None
        if self.solver == "iterative":
            columns = self.linked_rows()[0]
            self.pairs, self.row_pairs = self._link(
                columns[..., None], self.n_linked, columns[:, None]
            )
        self.stages: list[Stage] = []
        for members in chain:
            self._add_stage(parts, members)

    def fitted(self, effects: Array) -> Array:
        """Return ``Z b + X beta``."""
        flat = effects.reshape(-1, self.size).T if effects.ndim > 1 else effects
        total = self.random @ flat[: self.n_random]
        total += self.dense_exog @ flat[self.size - self.n_dense :]
        if self.sparse_exog is not None:
            total += self.sparse_exog @ (self.mixing @ flat[self.fixed][: len(self.mixing)])
        return total.T.reshape(*effects.shape[:-1], self.nobs)

    def fitted_by_rows(self, effects: Array) -> Callable[[Array | slice], Array]:
        """Return a function from some rows to their `fitted` values for (size, m) effects."""
        stored = self.mixing @ effects[self.fixed][: len(self.mixing)]

        def fitted(rows: Array | slice) -> Array:
            total = self.random[rows] @ effects[: self.n_random]
            dense = self.rows[rows][:, len(self.columns) - self.n_dense :]
            total += dense @ effects[self.size - self.n_dense :]
            if self.sparse_exog is not None:
                total += self.sparse_exog[rows] @ stored
            return total

        return fitted

    def project(self, values: Array) -> Array:
        """Return ``[Z, X]' values``."""
        flat = values.reshape(-1, self.nobs).T if values.ndim > 1 else values
        pieces = [self._random_t @ flat, self.dense_exog.T @ flat]
        if self.sparse_exog is not None:
            pieces.insert(1, self.mixing.T @ (self.sparse_exog.T @ flat))
        total = np.concatenate(pieces)
        return np.ascontiguousarray(total.T).reshape(*values.shape[:-1], self.size)

    def project_sparse(self, weights: Array, values: Array) -> Array:
        """Return ``project(weights * values)`` for the stored sparse columns; 0 for the rest."""
        values = weights * values
        flat = values.reshape(-1, self.nobs).T
        pieces = [self._random_t @ flat, np.zeros((self.n_dense, flat.shape[1]))]
        if self.sparse_exog is not None:
            pieces.insert(1, self.sparse_exog.T @ flat)
        return np.concatenate(pieces).T.reshape(*values.shape[:-1], self.size)

    def unmix(self, vectors: Array, transpose: bool = False) -> Array:
        """Take effects of the stored columns to X's; transposed, scores of X's to the stored.

        The last axis must end with the fixed effects.
        """
        if self.sparse_exog is None:
            return vectors
        start, result = vectors.shape[-1] - self.n_fixed, vectors.copy()
        own = result[..., start : start + len(self.mixing)]
        own[...] = own @ (self.unmixing if transpose else self.unmixing.T)
        return result

    def border(self, core: Array) -> Array:
        """Select the columns of a `Gram.core` that belong to X's dense columns."""
        return core[..., core.shape[-1] - self.n_dense :]

    def scale(self, factors: Sequence[Array], vector: Array, transpose: bool = False) -> Array:
        """Multiply each part's blocks by its factor U, or by U'. Fixed effects pass unchanged."""
        result = vector.copy()
        for factor, place in zip(factors, self.positions, strict=True):
            matrix = factor.swapaxes(-1, -2) if transpose else factor
            blocks = vector.take(place, axis=-1)
            result[..., place] = matrix * blocks if len(place) == 1 else matrix @ blocks
        return result

    def linked_rows(self) -> tuple[Array, Array]:
        """Return the linked columns that each row meets and its values, as (n, slots) arrays."""
        matrix = self.linked
        shape = (self.nobs, matrix.indptr[1])
        return matrix.indices.reshape(shape), matrix.data.reshape(shape)

    def nodes(self, stage: Stage, part: int) -> Array:
        """Return the node of each level of a part. A stage's first part numbers the nodes."""
        return self.positions[part][0] - stage.span.start - stage.parts[part].start * stage.n_nodes

    def _place(self, parts: Sequence[Part], factors: list[list[int]], start: int) -> int:
        for members in factors:
            first = parts[members[0]]
            for j in members:
                part = parts[j]
                nodes = np.empty(part.n_levels, dtype=np.intp)
                nodes[part.codes] = first.codes
                self.positions[j] = start + nodes + part.n_levels * np.arange(part.dim)[:, None]
                start += part.n_levels * part.dim
        return start

    def _core_span(self, j: int) -> slice:
        start = int(self.positions[j][0, 0]) - self.n_nested
        return slice(start, start + self.positions[j].size)

    def _sparse(
        self, parts: Sequence[Part], members: Sequence[int], start: int, width: int
    ) -> sparse.csr_array:
        slots = sum(parts[j].dim for j in members)
        index = np.int32 if self.nobs * slots < 2**31 else np.int64
        columns, values = np.empty((self.nobs, slots), index), np.empty((self.nobs, slots))
        pairs = [(j, k) for j in members for k in range(parts[j].dim)]
        for slot, (j, k) in enumerate(pairs):
            columns[:, slot] = (self.positions[j][k] - start)[parts[j].codes]
            values[:, slot] = parts[j].values[:, k]
        pointers = np.arange(self.nobs + 1, dtype=index) * index(slots)
        return sparse.csr_array((values.ravel(), columns.ravel(), pointers), (self.nobs, width))

    def _link(self, nodes: Array, n_nodes: int, columns: Array) -> tuple[Links, Array]:
        """Return the distinct pairs of a node and a linked column, and which one each given is."""
        keys = nodes.astype(np.int64) * self.n_linked + columns
        distinct, inverse = np.unique(keys.ravel(), return_inverse=True)
        return Links(distinct, n_nodes, self.n_linked), inverse.reshape(keys.shape)

    def _add_stage(self, parts: Sequence[Part], members: list[int]) -> None:
        first = parts[members[0]]
        ends = np.cumsum([parts[j].dim for j in members]).tolist()
        slots = {j: slice(end - parts[j].dim, end) for j, end in zip(members, ends, strict=True)}
        dim, column = ends[-1], sum(stage.dim for stage in self.stages)
        start = self.stages[-1].span.stop if self.stages else 0
        links = row_links = None
        if self.n_linked:
            links, row_links = self._link(
                first.codes[:, None], first.n_levels, self.linked_rows()[0]
            )
        for finer in self.stages:
            shared = None
            if links and finer.links and row_links is not None and finer.row_links is not None:
                shared = _segments(finer.row_links, finer.links.size, row_links, links.size)
            nodes = _segments(finer.codes, finer.n_nodes, first.codes, first.n_levels)
            offset = column - finer.column - finer.dim
            place = slice(offset, offset + dim)
            finer.ancestors.append(Ancestor(len(self.stages), place, nodes, shared))
        span = slice(start, start + dim * first.n_levels)
        self.stages.append(
            Stage(
                first.codes.astype(np.int32),
                first.n_levels,
                dim,
                slots,
                column,
                span,
                links,
                row_links,
            )
        )


def _beside(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """Join two matrices, storing zeros so that the rows of `right` are of one length too."""
    n, counts = right.shape[0], np.diff(right.indptr)
    stored = np.arange(counts.max()) < counts[:, None]
    columns, values = np.zeros(stored.shape, left.indices.dtype), np.zeros(stored.shape)
    columns[stored], values[stored] = right.indices, right.data
    columns = np.where(stored, columns, columns[:, :1])  # a zero adds no link where it can repeat
    columns = np.hstack([left.indices.reshape(n, -1), columns + left.shape[1]])
    values = np.hstack([left.data.reshape(n, -1), values])
    pointers = np.arange(n + 1) * columns.shape[1]
    shape = (n, left.shape[1] + right.shape[1])
    return sparse.csr_array((values.ravel(), columns.ravel(), pointers), shape)


def _segments(fine: Array, n_fine: int, coarse: Array, n_coarse: int) -> Segments:
    parent = parents(fine.ravel(), n_fine, coarse.ravel())
    assert parent is not None
    return Segments(parent, n_coarse)
