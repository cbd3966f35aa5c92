"""Decides whether rows are wrong one by one, or their group as a whole."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._design import Array, Design
from ..._solver import blocks
from ..weights import block_weight
from .absent import is_finer, rows_of
from .screen import Screen

# A group is bad as a whole from this share of its rows on. With less, scattered errors in 30% of
# the rows would condemn groups of ten by chance.
_WHOLE = 0.75
# The most mean square of a group's own fit, or scattered errors would pass for an effect.
_MISFIT = 2.5
_PLACING_STEPS = 4  # of reweighting; with fewer, a wild row still holds a slope


def reconsider(screen: Screen) -> bool:
    """Try each doubtful block as an outlying group and as a group with outlying rows.

    Reweighting cannot get from one root to the other. The screen must be solved. Return whether
    any weights changed.
    """
    problem, changed = screen.problem, False
    cut = screen.norms.e.rejection_point
    for t, (term, working) in enumerate(zip(problem.design.terms, problem.terms, strict=True)):
        if len(term.parts) > 1 or np.isinf(cut):
            continue
        block, count = term.row_blocks()[0] + 1, term.n_blocks + 1  # block 0 takes placeholders
        free, dropped = screen.block_weights[t] == 0, screen.row_weights == 0
        sizes = np.bincount(block, minlength=count)[1:]
        shares = np.bincount(block, dropped, count)[1:] / sizes
        doubtful = shares > (1 - _WHOLE) * free
        rows = np.flatnonzero(np.append(False, doubtful)[block])
        if not len(rows):
            continue
        own, effects = block[rows] - 1, screen.unknowns[working.positions] / screen.sigma
        columns = problem.whiten(term.parts[0].values.T)[:, rows]
        columns = (working.transform @ screen.factors[t]).T @ columns
        residuals = screen.residuals[rows] / screen.sigma
        partial = residuals + (columns * effects[:, own]).sum(0)

        def total(values: Array, own: Array = own, count: int = count - 1) -> Array:
            sums = [np.bincount(own, row, count) for row in values.reshape(-1, len(own))]
            return np.reshape(sums, (*values.shape[:-1], count))

        # A block without a penalty may have followed its bad rows, and dropped the good ones.
        ordinary = dropped[rows] & (partial**2 < cut**2 * (1 + np.square(columns).sum(0)) / 2)
        readmitted = free & (total(ordinary) > (1 - _WHOLE) * sizes)
        # A block with one may have dropped the rows that show it to be large.
        gram = total(blocks.outer(columns, columns)) + 1e-8 * blocks.identity(term.dim)
        fitted = blocks.apply(blocks.invert(gram)[0], total(columns * partial))
        left = partial - (columns * fitted[:, own]).sum(0)
        loss = total(np.minimum(left**2, cut**2))
        better = loss + cut**2 < total(np.minimum(residuals**2, cut**2))
        remote = block_weight(screen.norms.b[t], np.square(fitted).sum(0), term.dim)[0] == 0
        fits = better & (loss < _MISFIT * (sizes - term.dim))
        # One wrong row is a simpler explanation than a remote block. So are leverage points.
        simpler = ~remote | (total(dropped[rows]) > 1)
        simpler &= total(dropped[rows] & screen.suspect[rows]) == 0
        rejected = ~free & fits & simpler

        screen.block_weights[t][readmitted], screen.block_weights[t][rejected] = 1, 0
        switched = (readmitted | rejected)[own]
        kept = np.where(readmitted[own], ordinary, np.abs(left) < cut)
        screen.row_weights[rows[switched]] = kept[switched]
        changed |= bool(switched.any())
    return changed


def place(screen: Screen, rejected: Sequence[Array]) -> None:
    """Solve the screen, with each rejected block where most of its rows lie.

    A block that has lost most of its rows would follow the others, or the mean of them all.
    """
    design, dropped = screen.problem.design, screen.row_weights == 0
    owners, start = np.full(design.nobs, -1), 0  # each row's block, if that has lost most rows
    for term, chosen in zip(design.terms, rejected, strict=True):
        if chosen.any():
            lost = np.append(chosen & (term.count_rows(dropped) > term.count_rows(~dropped)), False)
            for block in term.row_blocks():
                owners = np.where(lost[block], start + block, owners)
        start += term.n_blocks
    if (rows := (owners >= 0) & ~screen.suspect).any():
        layout = screen.problem.layout
        sizes = np.abs(screen.values - layout.exog @ screen.unknowns[layout.fixed])[rows]
        sizes /= screen.sigma
        for _ in range(_PLACING_STEPS):
            middles = np.maximum(_medians(sizes, owners[rows]), 1)
            screen.row_weights[rows] = np.square(middles / np.maximum(sizes, middles))
            screen.solve()
            sizes = np.abs(screen.residuals[rows]) / screen.sigma
        screen.row_weights[rows] = screen.norms.e.weight(
            sizes / np.maximum(_medians(sizes, owners[rows]), 1)
        )
    screen.solve()


def _medians(values: Array, codes: Array) -> Array:
    """Return for each value the lower median of those with its code."""
    order = np.lexsort((values, codes))
    first, last = (np.searchsorted(codes[order], codes, side) for side in ("left", "right"))
    return values[order[(first + last - 1) // 2]]


def attribute(design: Design, rows: Array, far: Sequence[Array]) -> list[Array]:
    """Return each term's rejected blocks, given the rows and the blocks that are remote.

    A block is also rejected when most of what it holds is. It is not when it has only one row,
    which then takes the blame, or when it lies within a rejected block of a coarser term.
    """
    terms, result = design.terms, list(far)
    inside = [[is_finer(design, a, b) for b in range(len(terms))] for a in range(len(terms))]
    order = sorted(range(len(terms)), key=lambda t: -terms[t].n_blocks)
    for t in order:
        finer = [each & inside[j][t] for j, each in enumerate(result)]
        others = [each & (j != t and not inside[j][t]) for j, each in enumerate(result)]
        counted = ~rows_of(design, others)
        sizes = terms[t].count_rows(counted)
        lost = terms[t].count_rows(counted & (rows | rows_of(design, finer)))
        result[t] = result[t] | ((sizes > 1) & (lost >= _WHOLE * sizes))
    for t in order:
        coarser = [each & inside[t][j] for j, each in enumerate(result)]
        result[t] = result[t] & (terms[t].count_rows(~rows_of(design, coarser)) > 1)
    return result
