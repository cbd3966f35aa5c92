"""The entries of the inverse on the design's pattern, by the recursion of Takahashi et al. (1973).

With the block LDL' factorisation, a stage's part of the inverse is ``D^-1 + L' C L``, where L holds
its multipliers and C is the inverse over all that is eliminated later.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._design import Array
from . import blocks
from .blocks import chunks
from .estimated_inverse import estimate_inverse
from .factorization import Factorization
from .gram import Gram
from .layout import Layout
from .links import Links


@dataclass(frozen=True, eq=False)
class SelectedInverse:
    """Parts of ``C``, the inverse of a factorised matrix."""

    layout: Layout
    diagonal: list[Array]  # per part (..., dim, dim, n_levels): the blocks C_kk
    pattern: Gram  # Lambda C Lambda'
    corner: Callable[[], Array]  # gives `fixed`, which takes a solve for each sparse column

    @property
    def fixed(self) -> Array:
        """The fixed effects' corner."""
        return self.corner()

    def row_forms(self) -> Array:
        """Return ``g_i' C g_i`` for every row ``g_i`` of ``[Z Lambda, X]``; no batch."""
        if np.iscomplexobj(self.pattern.core):
            real, imaginary = (self.pattern.map(half) for half in (np.real, np.imag))
            return _row_forms(self.layout, real) + 1j * _row_forms(self.layout, imaginary)
        return _row_forms(self.layout, self.pattern)


def selected_inverse(system: Factorization, known_fixed: bool = False) -> SelectedInverse:
    """Work back from the core through the stages.

    With `known_fixed`, invert the random effects' corner alone, as maximum likelihood needs.
    """
    layout, count = system.layout, len(system.stages)
    invert_core = _estimate_core if layout.solver == "iterative" else _invert_core
    crossed, core, pairs, times = invert_core(system, known_fixed)
    diagonal: list[Array] = [np.empty(0)] * len(layout.dims)
    for j, own in zip(layout.crossed, crossed, strict=True):
        diagonal[j] = own
    pattern = Gram(
        [np.empty(0)] * count, [np.empty(0)] * count * (layout.n_linked > 0), core, pairs
    )
    for index in reversed(range(count)):
        own, stage = _invert_stage(system, index, pattern, times), layout.stages[index]
        for rank, (j, slots) in enumerate(stage.parts.items()):
            block = own[..., slots, slots, :]
            diagonal[j] = block.take(layout.nodes(stage, j), axis=-1) if rank else block
    if layout.sparse_exog is None:  # then the system need not be kept
        corner = layout.border(core)[..., layout.n_linked :, :]
        return SelectedInverse(layout, diagonal, pattern, lambda: corner)
    return SelectedInverse(
        layout, diagonal, pattern, lambda: system.fixed_inverse() * (not known_fixed)
    )


# Multiplies values on a stage's links by the core's ``Lambda C Lambda'``, on the same pattern.
_Times = Callable[[Links, Array], Array]
# The crossed parts' blocks of C, a pattern's `core` and `pairs`, and that product.
_CoreEntries = tuple[list[Array], Array, Array | None, _Times]


def _invert_core(system: Factorization, known_fixed: bool) -> _CoreEntries:
    layout, crossed, linked = system.layout, system.layout.n_crossed, system.layout.n_linked
    core = system.core.inverse.copy()
    if known_fixed:
        border = core[..., crossed:, :]
        if crossed:
            core -= border.swapaxes(-1, -2) @ np.linalg.solve(border[..., crossed:], border)
        core[..., crossed:, :] = core[..., :, crossed:] = 0
    places = [layout.positions[j] - layout.n_nested for j in layout.crossed]
    own = [core[..., place[:, None], place[None]] for place in places]
    system.scale_core_matrix(core, transpose=False)
    return own, core, None, lambda links, values: links.times(values, core[..., :linked, :linked])


def _estimate_core(system: Factorization, known_fixed: bool) -> _CoreEntries:
    estimate = estimate_inverse(system, known_fixed)
    own, estimate = estimate.part_blocks(), estimate.scaled(system)
    return own, *estimate.on_pattern(), estimate.times


def _invert_stage(system: Factorization, index: int, pattern: Gram, times: _Times) -> Array:
    """Fill in one stage of `pattern` from the later ones, and return its spherical blocks."""
    layout, linked = system.layout, system.layout.n_linked
    border = layout.border(pattern.core)
    stage, done = layout.stages[index], system.stages[index]
    multiplier, fixed_multiplier = done.multiplier, system.fixed_columns(done.multiplier)
    # L' times the inverse of all that is eliminated later: minus this stage's off-diagonal part.
    weighted = np.zeros(multiplier.shape, system.dtype)
    fixed_weighted = system.fixed_columns(weighted)
    fixed_weighted += border[..., None, linked:, :] @ fixed_multiplier
    for ancestor in stage.ancestors:
        place = ancestor.columns
        above = ancestor.nodes.spread(pattern.nested[ancestor.stage])
        weighted[..., place.start :, :] += blocks.product(multiplier[..., place, :], above)
        beyond = blocks.transpose(above[..., place.stop - place.start :, :])
        weighted[..., place, :] += blocks.product(multiplier[..., place.stop :, :], beyond)
    own = done.inverse
    if stage.links and done.link_multiplier is not None:
        links, link_multiplier = stage.links, done.link_multiplier
        beside = border[..., :linked, :].swapaxes(-1, -2)
        link_weighted = times(links, link_multiplier) + links.sample(fixed_multiplier, beside)
        fixed_weighted += links.to_nodes(link_multiplier, beside)
        for ancestor in stage.ancestors:
            assert ancestor.links is not None
            above = ancestor.links.spread(pattern.links[ancestor.stage])
            link_weighted += blocks.apply(
                links.nodes.spread(multiplier[..., ancestor.columns, :]), above
            )
            weighted[..., ancestor.columns, :] += links.nodes.sum(
                blocks.outer(link_multiplier, above)
            )
        own = own + links.nodes.sum(blocks.outer(link_weighted, link_multiplier))
        pattern.links[index] = -blocks.apply(done.factor, link_weighted)
    own = own + blocks.product(weighted, blocks.transpose(multiplier))
    right = blocks.product(own, blocks.transpose(done.factor))
    pattern.nested[index] = blocks.product(done.factor, np.concatenate([right, -weighted], axis=-2))
    return own


def _row_forms(layout: Layout, pattern: Gram) -> Array:
    width, border = len(layout.columns), np.ascontiguousarray(layout.border(pattern.core))
    fixed = border[layout.n_linked :]
    tables = [2 * entries for entries in pattern.nested]
    for stage, table in zip(layout.stages, tables, strict=True):
        table[:, : stage.dim] /= 2
    forms = np.empty(layout.nobs)
    columns, values = layout.linked_rows()
    for part in blocks.chunks(layout.nobs, min(width, 16)):
        dense, exog = layout.columns[:, part], layout.dense_exog[part].T
        total = np.einsum("ji,ji->i", fixed @ exog, exog)
        for index, stage in enumerate(layout.stages):
            entries = tables[index].take(stage.codes[part], axis=-1)
            inner = np.einsum("kji,ji->ki", entries, dense[stage.column :])
            if stage.row_links is not None:
                linked = pattern.links[index][:, stage.row_links[part]]
                inner += 2 * np.einsum("kij,ij->ki", linked, values[part])
            total += np.einsum("ki,ki->i", inner, dense[stage.column : stage.column + stage.dim])
        if layout.n_linked:
            inner = pattern.linked_products(layout, part)
            inner += 2 * np.einsum("isj,ji->is", border.take(columns[part], axis=0), exog)
            total += np.einsum("is,is->i", inner, values[part])
        forms[part] = total
    return forms


def row_products(layout: Layout, matrix: Gram) -> list[Array]:
    """Return, for each part, the (n, dim) entries of ``[Z, X] matrix`` at the blocks rows meet."""
    border, width = np.ascontiguousarray(layout.border(matrix.core)), layout.rows.shape[1]
    all_columns, all_values = layout.linked_rows()
    n_nested = width - layout.n_dense
    products = np.zeros((layout.nobs, n_nested + all_columns.shape[1]))
    tables = [np.ascontiguousarray(entries.transpose(0, 2, 1)) for entries in matrix.nested]
    for piece in chunks(layout.nobs, min(width, 16)):
        rows, columns, values = layout.rows[piece], all_columns[piece], all_values[piece]
        nested, linked = products[piece, :n_nested], products[piece, n_nested:]
        for index, stage in enumerate(layout.stages):
            coarser = stage.column + stage.dim
            for j, own in enumerate(range(stage.column, coarser)):
                entries = tables[index][j].take(stage.codes[piece], axis=0)
                nested[:, own] += np.einsum("ij,ij->i", entries, rows[:, stage.column :])
                above = entries[:, stage.dim : n_nested - stage.column]
                nested[:, coarser:] += above * rows[:, own, None]
                if stage.row_links is not None:
                    entries = matrix.links[index][j][stage.row_links[piece]]
                    nested[:, own] += np.einsum("ij,ij->i", entries, values)
                    linked += entries * rows[:, own, None]
        if layout.n_linked:
            linked += matrix.linked_products(layout, piece)
            linked += np.einsum("isj,ij->is", border.take(columns, axis=0), rows[:, n_nested:])
    order = [*(j for stage in layout.stages for j in stage.parts), *layout.crossed]
    ends = np.cumsum([layout.dims[j] for j in order])
    by_part = dict(zip(order, np.split(products, ends, axis=1)[:-1], strict=True))
    return [by_part[j] for j in range(len(order))]
