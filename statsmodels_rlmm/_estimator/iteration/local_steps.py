"""Extra Newton steps for the few clusters that lag behind in a large data set.

Among many groups, some sit between two roots and need dozens of steps. On
their rows alone, with all other effects held, those steps cost almost nothing.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._design import Array, Part
from ..._problem import Regression
from ..._solver import Layout
from .effects import Effects

_ROWS_FOR_A_STEP = 10_000  # one extra step for this many rows keeps the cost in proportion
_FEWEST_STEPS, _MOST_STEPS = 3, 50
_STANDS_OUT = 100  # the largest move, in multiples of the typical one
_LAGS = 10  # a move that lags, in multiples of the median one
_SHARE = 0.02  # the most rows that count as few
_NEAR_ROOT = 0.05  # while the typical move is larger, all the clusters are still on their way
_CYCLING, _CAUTION = 30, 0.1  # after so many steps, lean this far towards reweighting


def solve_lagging_clusters(effects: Effects, sigma: float) -> Effects:
    """Solve for the clusters that moved far more than the rest in the last step."""
    layout = effects.regression.layout
    steps = min(layout.nobs // _ROWS_FOR_A_STEP, _MOST_STEPS)
    if (
        steps < _FEWEST_STEPS
        or effects.distance > _NEAR_ROOT
        or effects.largest < _STANDS_OUT * effects.distance
    ):
        return effects
    tol = max(effects.distance / _STANDS_OUT, effects.method.tol)
    moves = np.abs(effects.change)
    lagging = moves > max(
        _LAGS * np.median(moves[:: max(len(moves) // 1000, 1)]), moves.max() / _STANDS_OUT, tol
    )
    # Take whole clusters of the coarsest nested factor for which they are still few rows.
    for depth in range(len(layout.stages), 0, -1):
        top = layout.stages[depth - 1]
        nodes = top.view(lagging).sum(axis=0) > 0
        for stage in layout.stages[: depth - 1]:
            parents = stage.ancestors[depth - 1 - stage.ancestors[0].stage].nodes.codes
            nodes[parents[stage.view(lagging).any(axis=0)]] = True
        rows = np.flatnonzero(nodes[top.codes])
        if 0 < len(rows) <= _SHARE * layout.nobs:
            return _solve_rows(effects, rows, depth, sigma, steps, tol)
    return effects


def _solve_rows(
    effects: Effects, rows: Array, depth: int, sigma: float, steps: int, tol: float
) -> Effects:
    """Solve for the effects that `rows` meet in the `depth` finest stages."""
    whole, method = effects.regression, effects.method
    parts, places, terms = [], [], []
    for stage in whole.layout.stages[:depth]:
        nodes, codes = np.unique(stage.codes[rows], return_inverse=True)
        numbers = stage.span.start + np.arange(stage.dim)[:, None] * stage.n_nodes + nodes
        for j, slots in stage.parts.items():
            values = whole.layout.rows[rows, stage.column :][:, slots]
            parts.append(Part(codes, values, len(nodes)))
            places.append(numbers[slots])
            terms.append(whole.part_terms[j])
    layout = Layout(np.empty((len(rows), 0)), parts)
    source = np.empty(layout.size, np.intp)
    for own, place in zip(layout.positions, places, strict=True):
        source[own] = place
    unknowns, factors = effects.unknowns[source], effects.factors
    held = Regression(layout, terms, effects.residuals[rows])
    eta = None if method.design_weights is None else method.design_weights[rows]
    regression = Regression(layout, terms, held.residuals(factors, -unknowns))
    local = Effects.at(regression, replace(method, design_weights=eta), factors, unknowns)
    for count in range(steps):
        local = local.step(factors, sigma, _CAUTION * (count >= _CYCLING))
        if local.largest < tol:
            break
    return effects.with_part(local, rows, source)
