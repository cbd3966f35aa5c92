"""Each level's own coefficients, as rows to predict."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._common.design import Array
from .._spec.new_data.new_rows import NewPart, NewRows
from .._spec.terms.block_terms import BlockLabels
from .record import Fit

_IN_SPAN = 1e-8  # the share of a fixed column's length that rounding may leave outside the span


def coefficient_rows(fit: Fit, group: str) -> NewRows:
    """Return a row for each level and random effect, whose prediction is that coefficient.

    The fixed columns that are combinations of the group's random columns, ``X = ZB``, add
    ``B beta`` to its effects. So the two parts may code a factor, or centre a slope, differently.
    """
    frame, exog = fit.spec.labels.by_group(fit.effects)[group], fit.design.exog
    effects = list(_effects(fit, group))
    columns = np.column_stack([values for *_, values in effects])
    sizes = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    shares = np.linalg.lstsq(columns / sizes, exog, rcond=None)[0] / sizes[:, None]
    outside = np.linalg.norm(exog - columns @ shares, axis=0)
    shares[:, outside > _IN_SPAN * np.linalg.norm(exog, axis=0)] = 0

    index = pd.MultiIndex.from_product([frame.index.to_flat_index(), frame.columns])
    terms: list[list[NewPart]] = [[] for _ in fit.spec.terms]
    for j, (t, blocks, unit, _) in enumerate(effects):
        own = np.tile(np.arange(len(effects)) == j, len(frame))
        terms[t].append((np.where(own, np.repeat(blocks, len(effects)), -1), np.outer(own, unit)))
    fixed, missing = np.tile(shares, (len(frame), 1)), np.zeros(len(index), bool)
    index = index.set_names([group, "effect"])
    return NewRows(fixed, None, None, index, missing, tuple(map(tuple, terms)))


def _effects(fit: Fit, group: str) -> Iterator[tuple[int, Array, Array, Array]]:
    """Yield each effect's term, each level's block, its place in a block, and its column of Z."""
    for t, (labels, term) in enumerate(zip(fit.spec.terms, fit.design.terms, strict=True)):
        if labels.group != group:
            continue
        blocks, units = np.arange(term.n_blocks), np.eye(term.dim)
        if isinstance(labels, BlockLabels) and labels.pooled:
            for own, part in zip(np.split(blocks, len(term.parts)), term.parts, strict=True):
                yield t, own, units[0], part.values[:, 0]
        elif len(term.parts) == 1:
            for unit, values in zip(units, term.parts[0].values.T, strict=True):
                yield t, blocks, unit, values
        else:  # a variance component of several columns has no one fixed counterpart
            yield t, blocks, units[0], np.zeros(fit.design.nobs)
