"""Block elimination of ``Lambda' gram Lambda + penalty``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._common.design import Array
from . import blocks
from .core import DenseCore
from .gram import Gram
from .layout import Layout, Stage


@dataclass(frozen=True, eq=False)
class Eliminated:
    """One stage after elimination. Its own effects are spherical, the trailing ones are not."""

    factor: Array  # (..., dim, dim, 1): the parts' U on the diagonal
    inverse: Array  # inverses of the nodes' pivot blocks D
    pivots: Array
    gain: Array  # D^-1 times the coupling to ancestors and X
    link_gain: Array | None  # D^-1 times the coupling to crossed effects


class Factorization:
    """Solves with ``Lambda' gram Lambda + penalty``.

    Parameters
    ----------
    layout : Layout
    gram : Gram
    factors : sequence of ndarray
        Each part's (..., dim, dim) factor U. Leading axes make a batch of problems.
    penalties : sequence of ndarray, optional
        Each part's (dim, dim, n_levels or 1) symmetric penalty; the identity by default.
    """

    def __init__(
        self,
        layout: Layout,
        gram: Gram,
        factors: Sequence[Array],
        penalties: Sequence[Array] | None = None,
    ) -> None:
        self.layout, self.factors = layout, factors
        if penalties is None:
            penalties = [blocks.identity(dim) for dim in layout.dims]
        self.batch = np.broadcast_shapes(*(factor.shape[:-2] for factor in factors))
        self.dtype = np.result_type(gram.core, *factors, *penalties)
        core = np.empty((*self.batch, *gram.core.shape[-2:]), self.dtype)
        core[...] = gram.core
        rest = Gram(list(gram.nested), list(gram.links), core)
        self.stages = [self._eliminate(k, rest, penalties) for k in range(len(layout.stages))]
        self.scale_core_matrix(core, transpose=True)
        for j in layout.crossed:
            place = layout.positions[j] - layout.n_nested
            core[..., place[:, None], place[None]] += penalties[j]
        self.core = DenseCore(core)

    def solve(self, rhs: Array) -> Array:
        """Return the spherical effects and fixed effects that solve the system."""
        layout, crossed = self.layout, self.layout.n_crossed
        shape = (*np.broadcast_shapes(self.batch, rhs.shape[:-1]), layout.size)
        dtype = np.result_type(self.dtype, rhs)
        # `outer` is in the columns of Z: first what is passed on to later stages, then the effects.
        outer, solution = np.zeros(shape, dtype), np.empty(shape, dtype)
        core = outer[..., layout.n_nested :]
        pairs = list(zip(layout.stages, self.stages, strict=True))
        for stage, done in pairs:
            own = stage.view(rhs)
            if stage is not layout.stages[0]:
                own = own + blocks.apply(blocks.transpose(done.factor), stage.view(outer))
            stage.view(solution)[...] = blocks.apply(done.inverse, own)
            for ancestor in stage.ancestors:
                passed = blocks.apply(blocks.transpose(done.gain[..., ancestor.columns, :]), own)
                layout.stages[ancestor.stage].view(outer)[...] -= ancestor.nodes.sum(passed)
            core[..., crossed:] -= (self.fixed_columns(done.gain) @ own[..., None]).sum(-3)[..., 0]
            if stage.links and done.link_gain is not None:
                passed = (done.link_gain * stage.links.nodes.spread(own)).sum(-2)
                core[..., :crossed] -= stage.links.columns.sum(passed)
        self._scale_core(core[..., None, :], transpose=True)
        core[...] = self.core.solve(core + rhs[..., layout.n_nested :])
        solution[..., layout.n_nested :] = core
        self._scale_core(core[..., None, :], transpose=False)
        for stage, done in reversed(pairs):
            own = stage.view(solution)
            own -= (core[..., None, None, crossed:] @ self.fixed_columns(done.gain))[..., 0, :]
            for ancestor in stage.ancestors:
                above = ancestor.nodes.spread(layout.stages[ancestor.stage].view(outer))
                own -= blocks.apply(done.gain[..., ancestor.columns, :], above)
            if stage.links and done.link_gain is not None:
                linked = stage.links.columns.spread(core)[..., None, :]
                own -= stage.links.nodes.sum(done.link_gain * linked)
            if stage is not layout.stages[0]:
                stage.view(outer)[...] = blocks.apply(done.factor, own)
        return solution

    @property
    def positive(self) -> bool:
        """Whether the real matrix is positive definite."""
        return all(done.pivots.min() > 0 for done in self.stages) and self.core.positive

    def logdet(self) -> Array:
        """Return the log-determinant of the whole matrix, fixed effects included."""
        nested = sum(np.log(np.abs(done.pivots)).sum(axis=(-2, -1)) for done in self.stages)
        return nested + self.core.logdet()

    def fixed_inverse(self) -> Array:
        """Return the fixed effects' corner of the inverse."""
        return self.core.inverse[..., self.layout.n_crossed :, self.layout.n_crossed :]

    def fixed_columns(self, trailing: Array) -> Array:
        """Select X's columns from a stage's (..., dim, trailing columns, nodes) array."""
        return trailing[..., trailing.shape[-2] - self.layout.n_fixed :, :]

    def scale_core_matrix(self, matrix: Array, transpose: bool) -> None:
        """Overwrite a core matrix with ``Lambda matrix Lambda'``, or ``Lambda' matrix Lambda``."""
        self._scale_core(matrix, transpose)
        self._scale_core(matrix.swapaxes(-1, -2), transpose)

    def _scale_core(self, vectors: Array, transpose: bool) -> None:
        """Multiply each of the (..., m, core) `vectors` by Lambda, or Lambda', in place."""
        for j, span in self.layout.crossed.items():
            factor = self.factors[j].swapaxes(-1, -2) if transpose else self.factors[j]
            if factor.shape[-1] == 1:
                vectors[..., span] *= factor
            else:
                own = vectors[..., span]
                split = own.reshape(*own.shape[:-1], factor.shape[-1], -1)
                own[...] = (factor[..., None, :, :] @ split).reshape(own.shape)

    def _node_matrices(self, stage: Stage, penalties: Sequence[Array]) -> tuple[Array, Array]:
        """Gather a stage's factors and penalties into block-diagonal node matrices."""
        factor = np.zeros((*self.batch, stage.dim, stage.dim, 1), np.result_type(*self.factors))
        count = max(penalties[j].shape[-1] for j in stage.parts)
        penalty = np.zeros((stage.dim, stage.dim, count), np.result_type(*penalties))
        for rank, (j, slots) in enumerate(stage.parts.items()):
            factor[..., slots, slots, 0] = self.factors[j]
            if rank == 0 or penalties[j].shape[-1] == 1:
                penalty[slots, slots] = penalties[j]
            else:
                penalty[slots, slots, self.layout.nodes(stage, j)] = penalties[j]
        return factor, penalty

    def _eliminate(self, index: int, rest: Gram, penalties: Sequence[Array]) -> Eliminated:
        """Eliminate one stage, leaving its Schur complement in `rest`."""
        stage, crossed = self.layout.stages[index], self.layout.n_crossed
        factor, penalty = self._node_matrices(stage, penalties)
        scaled = blocks.product(blocks.transpose(factor), rest.nested[index])
        coupling = scaled[..., stage.dim :, :]
        own = blocks.product(scaled[..., : stage.dim, :], factor) + penalty
        solved, pivots = blocks.invert(np.concatenate([own, coupling], axis=-2))
        inverse, gain = solved[..., : stage.dim, :], solved[..., stage.dim :, :]
        for ancestor in stage.ancestors:
            left = blocks.transpose(coupling[..., ancestor.columns, :])
            update = blocks.product(left, gain[..., ancestor.columns.start :, :])
            rest.nested[ancestor.stage] = rest.nested[ancestor.stage] - ancestor.nodes.sum(update)
        fixed_gain = self.fixed_columns(gain)
        update = self.fixed_columns(coupling) @ fixed_gain.swapaxes(-1, -2)
        rest.core[..., crossed:, crossed:] -= update.sum(axis=-3)
        if stage.links is None:
            return Eliminated(factor, inverse, pivots, gain, None)

        links = stage.links
        linked = blocks.apply(blocks.transpose(factor), rest.links[index])
        link_gain = blocks.apply(links.nodes.spread(inverse), linked)
        for ancestor in stage.ancestors:
            assert ancestor.links is not None
            left = blocks.transpose(links.nodes.spread(gain[..., ancestor.columns, :]))
            update = ancestor.links.sum(blocks.apply(left, linked))
            rest.links[ancestor.stage] = rest.links[ancestor.stage] - update
        rest.core[..., :crossed, :crossed] -= links.cross(linked, link_gain)
        for k in range(self.layout.n_fixed):
            update = links.columns.sum((links.nodes.spread(fixed_gain[..., k, :]) * linked).sum(-2))
            rest.core[..., crossed + k, :crossed] -= update
            rest.core[..., :crossed, crossed + k] -= update
        return Eliminated(factor, inverse, pivots, gain, link_gain)
