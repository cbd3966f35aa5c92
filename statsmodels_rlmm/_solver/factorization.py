"""The block LDL' factorisation of ``Lambda' gram Lambda + penalty``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._design import Array
from . import blocks
from .core import DenseCore
from .gram import Gram
from .iterative_core import Coupling, IterativeCore
from .layout import Layout, Stage


@dataclass(frozen=True, eq=False)
class Eliminated:
    """One stage after elimination. Its own effects are spherical, the trailing ones are not."""

    factor: Array  # (..., dim, dim, 1): the parts' U on the diagonal
    inverse: Array  # inverses of the nodes' pivot blocks D
    pivots: Array
    multiplier: Array  # D^-1 times the coupling to ancestors and X's dense columns
    link_multiplier: Array | None  # D^-1 times the coupling to the linked columns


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
        if penalties is None:
            penalties = [blocks.identity(dim) for dim in layout.dims]
        self.layout, self.gram, self.factors, self.penalties = layout, gram, factors, penalties
        self.batch = np.broadcast_shapes(*(each.shape[:-2] for each in (gram.core, *factors)))
        self.dtype = np.result_type(gram.core, *factors, *penalties)
        core = np.empty((*self.batch, *gram.core.shape[-2:]), self.dtype)
        core[...] = gram.core
        rest = replace(gram, nested=list(gram.nested), links=list(gram.links), core=core)
        couplings: list[Coupling] = []
        self.stages = [self._eliminate(k, rest, couplings) for k in range(len(layout.stages))]
        self.core: DenseCore | IterativeCore
        if layout.solver == "iterative":
            self.core = IterativeCore(layout, rest, couplings, factors, penalties)
            return
        linked = layout.n_linked
        for links, left, right in couplings:
            core[..., :linked, :linked] -= links.cross(left, right)
        core[..., linked:, :linked] = core[..., :linked, linked:].swapaxes(-1, -2)
        self.scale_core_matrix(core, transpose=True)
        for j in layout.crossed:
            place = layout.positions[j] - layout.n_nested
            core[..., place[:, None], place[None]] += penalties[j]
        self.core = DenseCore(core)

    def solve(self, rhs: Array) -> Array:
        """Return the spherical effects and fixed effects that solve the system."""
        layout, linked = self.layout, self.layout.n_linked
        outer, solution = self._forward(layout.unmix(rhs, transpose=True))
        core = outer[..., layout.n_nested :]
        solution[..., layout.n_nested :] = core[...] = self.core.solve(core)
        self.scale_core(core[..., None, :], transpose=False)
        for stage, done in zip(layout.stages[::-1], self.stages[::-1], strict=True):
            own = stage.view(solution)
            own -= (core[..., None, None, linked:] @ self.fixed_columns(done.multiplier))[..., 0, :]
            for ancestor in stage.ancestors:
                above = ancestor.nodes.spread(layout.stages[ancestor.stage].view(outer))
                own -= blocks.apply(done.multiplier[..., ancestor.columns, :], above)
            if stage.links and done.link_multiplier is not None:
                own -= stage.links.to_nodes(done.link_multiplier, core[..., None, :linked])[
                    ..., 0, :
                ]
            if stage is not layout.stages[0]:
                stage.view(outer)[...] = blocks.apply(done.factor, own)
        return layout.unmix(solution)

    def reduce(self, rhs: Array) -> Array:
        """Return the core's right-hand side, for one in terms of the stored columns."""
        return self._forward(rhs)[0][..., self.layout.n_nested :]

    @property
    def positive(self) -> bool:
        """Whether the real matrix is positive definite."""
        return all(done.pivots.min() > 0 for done in self.stages) and self.core.positive

    def logdet(self) -> Array:
        """Return the log-determinant of the whole matrix, fixed effects included."""
        nested = sum(np.log(np.abs(done.pivots)).sum(axis=(-2, -1)) for done in self.stages)
        return nested + self.core.logdet() + 2 * np.linalg.slogdet(self.layout.mixing)[1]

    def fixed_inverse(self) -> Array:
        """Return the fixed effects' corner of the inverse."""
        corner = self.fixed_rows()[..., self.layout.n_crossed :]
        return self.layout.unmix(self.layout.unmix(corner).swapaxes(-1, -2)).swapaxes(-1, -2)

    def fixed_rows(self) -> Array:
        """Return the stored fixed effects' (..., p, core) rows of the core's inverse."""
        if isinstance(self.core, IterativeCore):
            return self.core.fixed_rows
        return self.core.inverse[..., self.layout.n_crossed :, :]

    def fixed_columns(self, trailing: Array) -> Array:
        """Select X's dense columns from a stage's (..., dim, trailing columns, nodes) array."""
        return trailing[..., trailing.shape[-2] - self.layout.n_dense :, :]

    def scale_core_matrix(self, matrix: Array, transpose: bool) -> None:
        """Overwrite a core matrix with ``Lambda matrix Lambda'``, or ``Lambda' matrix Lambda``."""
        self.scale_core(matrix, transpose)
        self.scale_core(matrix.swapaxes(-1, -2), transpose)

    def scale_core(self, vectors: Array, transpose: bool) -> None:
        """Multiply each of the (..., m, core) `vectors` by Lambda, or Lambda', in place."""
        for j, span in self.layout.crossed.items():
            factor = self.factors[j].swapaxes(-1, -2) if transpose else self.factors[j]
            if factor.shape[-1] == 1:
                vectors[..., span] *= factor
            else:
                own = vectors[..., span]
                split = own.reshape(*own.shape[:-1], factor.shape[-1], -1)
                own[...] = (factor[..., None, :, :] @ split).reshape(own.shape)

    def _forward(self, rhs: Array) -> tuple[Array, Array]:
        """Return what each stage and the core receive, and the stages' solutions so far."""
        layout, linked = self.layout, self.layout.n_linked
        shape = (*np.broadcast_shapes(self.batch, rhs.shape[:-1]), layout.size)
        dtype = np.result_type(self.dtype, rhs)
        # `outer` is in the columns of Z: first what is passed on to later stages, then the effects.
        outer, solution = np.zeros(shape, dtype), np.empty(shape, dtype)
        core = outer[..., layout.n_nested :]
        for stage, done in zip(layout.stages, self.stages, strict=True):
            own = stage.view(rhs)
            if stage is not layout.stages[0]:
                own = own + blocks.apply(blocks.transpose(done.factor), stage.view(outer))
            stage.view(solution)[...] = blocks.apply(done.inverse, own)
            for ancestor in stage.ancestors:
                passed = blocks.apply(
                    blocks.transpose(done.multiplier[..., ancestor.columns, :]), own
                )
                layout.stages[ancestor.stage].view(outer)[...] -= ancestor.nodes.sum(passed)
            core[..., linked:] -= (self.fixed_columns(done.multiplier) @ own[..., None]).sum(-3)[
                ..., 0
            ]
            if stage.links and done.link_multiplier is not None:
                passed = stage.links.to_columns(done.link_multiplier, own[..., None, :])
                core[..., :linked] -= passed[..., 0, :]
        self.scale_core(core[..., None, :], transpose=True)
        core += rhs[..., layout.n_nested :]
        return outer, solution

    def _node_matrices(self, stage: Stage) -> tuple[Array, Array]:
        """Gather a stage's factors and penalties into block-diagonal node matrices."""
        penalties = self.penalties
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

    def _eliminate(self, index: int, rest: Gram, couplings: list[Coupling]) -> Eliminated:
        """Eliminate one stage, leaving its Schur complement in `rest` and `couplings`."""
        stage, n_linked = self.layout.stages[index], self.layout.n_linked
        factor, penalty = self._node_matrices(stage)
        border = self.layout.border(rest.core)
        scaled = blocks.product(blocks.transpose(factor), rest.nested[index])
        coupling = scaled[..., stage.dim :, :]
        own = blocks.product(scaled[..., : stage.dim, :], factor) + penalty
        solved, pivots = blocks.invert(np.concatenate([own, coupling], axis=-2))
        inverse, multiplier = solved[..., : stage.dim, :], solved[..., stage.dim :, :]
        for ancestor in stage.ancestors:
            left = blocks.transpose(coupling[..., ancestor.columns, :])
            update = blocks.product(left, multiplier[..., ancestor.columns.start :, :])
            rest.nested[ancestor.stage] = rest.nested[ancestor.stage] - ancestor.nodes.sum(update)
        fixed_multiplier = self.fixed_columns(multiplier)
        update = self.fixed_columns(coupling) @ fixed_multiplier.swapaxes(-1, -2)
        border[..., n_linked:, :] -= update.sum(axis=-3)
        if stage.links is None:
            return Eliminated(factor, inverse, pivots, multiplier, None)

        links = stage.links
        linked = blocks.apply(blocks.transpose(factor), rest.links[index])
        link_multiplier = blocks.apply(links.nodes.spread(inverse), linked)
        for ancestor in stage.ancestors:
            assert ancestor.links is not None
            left = blocks.transpose(links.nodes.spread(multiplier[..., ancestor.columns, :]))
            update = ancestor.links.sum(blocks.apply(left, linked))
            rest.links[ancestor.stage] = rest.links[ancestor.stage] - update
        couplings.append((links, linked, link_multiplier))
        border[..., :n_linked, :] -= links.to_columns(linked, fixed_multiplier).swapaxes(-1, -2)
        return Eliminated(factor, inverse, pivots, multiplier, link_multiplier)
