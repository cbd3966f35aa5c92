"""The entries of the inverse that lie on the pattern of the design."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._common.design import Array
from . import blocks
from .factorization import Factorization
from .gram import Gram
from .layout import Layout


@dataclass(frozen=True, eq=False)
class SelectedInverse:
    """Parts of ``C``, the inverse of a factorised matrix."""

    layout: Layout
    diagonal: list[Array]  # per part (..., dim, dim, n_levels): the blocks C_kk
    pattern: Gram  # Lambda C Lambda'

    @property
    def fixed(self) -> Array:
        """The fixed effects' corner."""
        return self.pattern.core[..., self.layout.n_crossed :, self.layout.n_crossed :]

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
    layout, crossed = system.layout, system.layout.n_crossed
    core = system.core.inverse.copy()
    if known_fixed:
        border = core[..., crossed:, :]
        if crossed:
            core -= border.swapaxes(-1, -2) @ np.linalg.solve(border[..., crossed:], border)
        core[..., crossed:, :] = core[..., :, crossed:] = 0
    diagonal: list[Array] = [np.empty(0)] * len(layout.dims)
    for j in layout.crossed:
        place = layout.positions[j] - layout.n_nested
        diagonal[j] = core[..., place[:, None], place[None]]
    system.scale_core_matrix(core, transpose=False)
    count = len(layout.stages)
    pattern = Gram([np.empty(0)] * count, [np.empty(0)] * (count if crossed else 0), core)
    for index in reversed(range(count)):
        own, stage = _invert_stage(system, index, pattern), layout.stages[index]
        for rank, (j, slots) in enumerate(stage.parts.items()):
            block = own[..., slots, slots, :]
            diagonal[j] = block.take(layout.nodes(stage, j), axis=-1) if rank else block
    return SelectedInverse(layout, diagonal, pattern)


def _invert_stage(system: Factorization, index: int, pattern: Gram) -> Array:
    """Fill in one stage of `pattern` from the later ones, and return its spherical blocks."""
    layout, crossed = system.layout, system.layout.n_crossed
    stage, done = layout.stages[index], system.stages[index]
    gain, fixed_gain = done.gain, system.fixed_columns(done.gain)
    # `cover` is the gain times the inverse over everything eliminated later.
    cover = np.zeros(gain.shape, system.dtype)
    fixed_cover = system.fixed_columns(cover)
    fixed_cover += pattern.core[..., None, crossed:, crossed:] @ fixed_gain
    for ancestor in stage.ancestors:
        place = ancestor.columns
        above = ancestor.nodes.spread(pattern.nested[ancestor.stage])
        cover[..., place.start :, :] += blocks.product(gain[..., place, :], above)
        beyond = blocks.transpose(above[..., place.stop - place.start :, :])
        cover[..., place, :] += blocks.product(gain[..., place.stop :, :], beyond)
    own = done.inverse
    if stage.links and done.link_gain is not None:
        links, link_gain = stage.links, done.link_gain
        link_cover = links.times(link_gain, pattern.core[..., :crossed, :crossed])
        for k in range(layout.n_fixed):
            row = links.columns.spread(pattern.core[..., crossed + k, None, :])
            link_cover += links.nodes.spread(fixed_gain[..., k, :]) * row
            fixed_cover[..., k, :] += links.nodes.sum(link_gain * row)
        for ancestor in stage.ancestors:
            assert ancestor.links is not None
            above = ancestor.links.spread(pattern.links[ancestor.stage])
            link_cover += blocks.apply(links.nodes.spread(gain[..., ancestor.columns, :]), above)
            cover[..., ancestor.columns, :] += links.nodes.sum(blocks.outer(link_gain, above))
        own = own + links.nodes.sum(blocks.outer(link_cover, link_gain))
        pattern.links[index] = -blocks.apply(done.factor, link_cover)
    own = own + blocks.product(cover, blocks.transpose(gain))
    right = blocks.product(own, blocks.transpose(done.factor))
    pattern.nested[index] = blocks.product(done.factor, np.concatenate([right, -cover], axis=-2))
    return own


def _row_forms(layout: Layout, pattern: Gram) -> Array:
    crossed, width = layout.n_crossed, len(layout.columns)
    fixed = np.ascontiguousarray(pattern.core[crossed:, crossed:])
    tables = [2 * entries for entries in pattern.nested]
    for stage, table in zip(layout.stages, tables, strict=True):
        table[:, : stage.dim] /= 2
    forms = np.empty(layout.nobs)
    columns, values = layout.crossed_rows()
    for part in blocks.chunks(layout.nobs, min(width, 16)):
        dense, exog = layout.columns[:, part], layout.exog[part].T
        total = np.einsum("ji,ji->i", fixed @ exog, exog)
        for index, stage in enumerate(layout.stages):
            entries = tables[index].take(stage.codes[part], axis=-1)
            inner = np.einsum("kji,ji->ki", entries, dense[stage.column :])
            if stage.row_links is not None:
                linked = pattern.links[index][:, stage.row_links[part]]
                inner += 2 * np.einsum("kij,ij->ki", linked, values[part])
            total += np.einsum("ki,ki->i", inner, dense[stage.column : stage.column + stage.dim])
        for slot in range(columns.shape[1]):
            column, others = columns[part, slot], columns[part]
            inner = np.einsum("ij,ij->i", pattern.core[column[:, None], others], values[part])
            inner += 2 * np.einsum("ij,ji->i", pattern.core[column, crossed:], exog)
            total += inner * values[part, slot]
        forms[part] = total
    return forms
