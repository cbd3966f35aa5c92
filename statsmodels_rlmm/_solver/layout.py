"""The order of the unknowns, and products with the design."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from .._common.design import Array, Part
from .blocks import Segments
from .links import Links
from .ordering import parents, split_parts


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
    row_links: Array | None  # (n, crossed slots): the links that each row adds to
    ancestors: list[Ancestor] = field(default_factory=list)

    def view(self, vector: Array) -> Array:
        return vector[..., self.span].reshape(*vector.shape[:-1], self.dim, self.n_nodes)


class Layout:
    """The sparsity structure of a design.

    A vector of unknowns holds the nested stages, finest first, and then the dense core: the
    crossed parts and, last, the fixed effects. Leading axes of any argument are a batch.

    Attributes
    ----------
    columns, rows : ndarray
        The values of the nested stages, then X, as (columns, n) and as (n, columns). Dense
        products are fast on the first and sums by node on the second.
    positions : list of ndarray
        For each part, the (dim, n_levels) places of its effects in a vector of unknowns.
    """

    def __init__(self, exog: Array, parts: Sequence[Part]) -> None:
        self.nobs, self.n_fixed = exog.shape
        self.dims = [part.dim for part in parts]
        chain, crossed = split_parts(parts, self.n_fixed)
        pieces = [*(parts[j].values.T for stage in chain for j in stage), exog.T]
        self.columns = np.empty((sum(map(len, pieces)), self.nobs))
        np.concatenate(pieces, out=self.columns)
        self.rows = np.ascontiguousarray(self.columns.T)
        self.exog = self.columns[len(self.columns) - self.n_fixed :].T
        self.positions: list[Array] = [np.empty(0)] * len(parts)
        self.n_nested = self._place(parts, chain, 0)
        self.n_random = self._place(parts, [[j] for j in crossed], self.n_nested)
        self.n_crossed = self.n_random - self.n_nested
        self.size = self.n_random + self.n_fixed
        self.fixed = slice(self.n_random, self.size)
        self.crossed = {j: self._core_span(j) for j in crossed}
        self.random = self._sparse(parts, range(len(parts)), 0, self.n_random)
        self._random_t = self.random.T
        self.crossed_matrix = self._sparse(parts, crossed, self.n_nested, self.n_crossed)
        self.stages: list[Stage] = []
        for members in chain:
            self._add_stage(parts, members)

    def fitted(self, effects: Array) -> Array:
        """Return ``Z b + X beta``."""
        flat = effects.reshape(-1, self.size).T if effects.ndim > 1 else effects
        total = self.random @ flat[: self.n_random]
        total += self.exog @ flat[self.fixed]
        return total.T.reshape(*effects.shape[:-1], self.nobs)

    def project(self, values: Array) -> Array:
        """Return ``[Z, X]' values``."""
        flat = values.reshape(-1, self.nobs).T if values.ndim > 1 else values
        total = np.concatenate([self._random_t @ flat, self.exog.T @ flat])
        return np.ascontiguousarray(total.T).reshape(*values.shape[:-1], self.size)

    def scale(self, factors: Sequence[Array], vector: Array, transpose: bool = False) -> Array:
        """Multiply each part's blocks by its factor U, or by U'. Fixed effects pass unchanged."""
        result = vector.copy()
        for factor, place in zip(factors, self.positions, strict=True):
            matrix = factor.swapaxes(-1, -2) if transpose else factor
            blocks = vector.take(place, axis=-1)
            result[..., place] = matrix * blocks if len(place) == 1 else matrix @ blocks
        return result

    def crossed_rows(self) -> tuple[Array, Array]:
        """Return the core columns that each row meets and its values, as (n, slots) arrays."""
        matrix = self.crossed_matrix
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

    def _add_stage(self, parts: Sequence[Part], members: list[int]) -> None:
        first = parts[members[0]]
        ends = np.cumsum([parts[j].dim for j in members]).tolist()
        slots = {j: slice(end - parts[j].dim, end) for j, end in zip(members, ends, strict=True)}
        dim, column = ends[-1], sum(stage.dim for stage in self.stages)
        start = self.stages[-1].span.stop if self.stages else 0
        links = row_links = None
        if self.crossed:
            keys = first.codes.astype(np.int64)[:, None] * self.n_crossed + self.crossed_rows()[0]
            distinct, inverse = np.unique(keys.ravel(), return_inverse=True)
            links = Links(distinct, first.n_levels, self.n_crossed)
            row_links = inverse.reshape(keys.shape)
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


def _segments(fine: Array, n_fine: int, coarse: Array, n_coarse: int) -> Segments:
    parent = parents(fine.ravel(), n_fine, coarse.ravel())
    assert parent is not None
    return Segments(parent, n_coarse)
