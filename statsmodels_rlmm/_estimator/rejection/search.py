"""Finds the bulk of the data from two starts, which fail in different ways.

The *marginal* start is an S-estimate of the fixed part. It knows no groups, so it finds what is
remote from all the data, however short the groups are. The *conditional* start downweights
the worse half of the rows and blocks until they stand out. It finds what is remote within its
group, and needs no clean subset, of which there is none with many dummy columns.
"""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np

from ..._design import Array
from ..._problem import Problem, ZeroScaleError
from ...norms._settings import NormSet, resolve_norms
from ..estimates import Estimates, to_working
from ..starts.reml import clipped_response
from ..starts.s_estimate import m_scale, quick_s_estimate
from ..starts.subsamples import complete_rank
from .bulk import QUARTILE, central_rows, low_scale, quantile
from .screen import Screen
from .sweeps import sweep

COLLAPSES = (ZeroScaleError, np.linalg.LinAlgError)
_FIRST_CUT = 3.0  # in standard deviations; a good row beyond it comes back later
_MOST_COLUMNS = 200  # beyond, the dense S-estimate would cost more than all the rest
_MOST_SWEEPS, _ROUGHLY_SETTLED = 15, 0.05  # of the conditional start, in log standard deviations
_OTHER_SHARE = 0.05  # of the rows or blocks: two solutions that differ in fewer are the same
_APART = 0.2  # a difference of log standard deviations, or of fitted values in sigmas


def find_bulk(
    problem: Problem, norms: NormSet, rng: np.random.Generator, given: Estimates | Array | None
) -> tuple[list[Screen], int]:
    """Return the screens that did not collapse, the best first, and the number of distinct ones.

    `given` replaces both starts.
    """
    central = central_rows(problem.design.exog)
    central = complete_rank(problem.layout.exog, central, rng.permutation(len(central)))
    starts = [partial(_conditional, problem, norms, central)]
    if given is not None:
        starts = [partial(_given, problem, norms, given)]
    elif problem.layout.n_fixed <= _MOST_COLUMNS:
        exog = np.asarray(problem.layout.exog[central])
        fixed = quick_s_estimate(exog, clipped_response(problem).values[central], rng)
        starts.append(partial(_marginal, problem, norms, fixed))
    screens = []
    for start in starts:
        with suppress(*COLLAPSES):
            screens.append(sweep(start(), central))
    screens.sort(key=lambda screen: _spread(screen, central))
    return screens, 1 + (len(screens) > 1 and _differ(*screens))


def setting_norms(setting: str, problem: Problem) -> NormSet:
    """Return the default norms of a setting."""
    dims = [term.dim for term in problem.terms]
    counts = [problem.layout.nobs, *(term.positions.shape[1] for term in problem.terms)]
    return resolve_norms(setting, None, None, None, None, [""] * len(dims), dims, counts)


def screen_at(problem: Problem, norms: NormSet, estimates: Estimates) -> Screen:
    """Return the screen, not yet solved, that has the variances and the row weights of a fit."""
    state = to_working(problem, estimates)
    rows = norms.e.weight(problem.residuals(state.factors, state.unknowns) / state.sigma)
    return Screen(problem, norms, state.factors, state.sigma, rows)


def _marginal(problem: Problem, norms: NormSet, fixed: Array) -> Screen:
    sizes = np.abs(clipped_response(problem).values - problem.layout.exog @ fixed)
    screen = _blank(problem, norms)
    scale = max(low_scale(np.square(sizes)), screen.least_scale)
    screen.row_weights = 1.0 * (sizes < _FIRST_CUT * scale)
    screen.rescale(screen.factors, scale)
    return screen


def _blank(problem: Problem, norms: NormSet) -> Screen:
    factors = [np.eye(term.dim) for term in problem.terms]
    rows = np.ones(problem.layout.nobs)
    return Screen(problem, norms, factors, float(problem.response.spread), rows)


def _given(problem: Problem, norms: NormSet, start: Estimates | Array) -> Screen:
    """Start from earlier estimates, or from fixed effects alone."""
    if not (isinstance(start, Estimates) and start.spherical):
        fixed = start.fixed if isinstance(start, Estimates) else start
        working = np.linalg.solve(problem.fixed_transform, fixed) - problem.response.centre
        return _marginal(problem, norms, working)
    return screen_at(problem, norms, start)


def _conditional(problem: Problem, norms: NormSet, central: Array) -> Screen:
    """Reweight by ``min(1, median / size)**2``, with medians for all the scales."""
    screen = _blank(problem, norms)
    screen.row_weights *= central
    for _ in range(_MOST_SWEEPS):
        before = screen.log_deviations
        screen.solve()
        middle = quantile(np.abs(screen.studentised[central & screen.informed]))
        middle = max(middle, QUARTILE * screen.least_scale)
        screen.row_weights = central * np.square(middle / np.maximum(screen.row_sizes(), middle))
        sigma, factors = middle / QUARTILE, []
        for t, scores in enumerate(screen.scores):
            # One effect at a time, since a full matrix would stretch towards the bad blocks.
            informed = scores.rank > 0
            variances = np.abs(np.diagonal(scores.covariance).T[:, informed])
            sizes = np.abs(scores.values[:, informed]) / np.sqrt(variances + 1e-12)
            middles = np.array([quantile(row) for row in sizes])
            # These weights understate a variance. Below its sampling variance it would be lost.
            signal = np.clip(variances.sum(1) / max(informed.sum(), 1), 0.01, 0.999)
            steps = np.maximum(middles / (QUARTILE * sigma), np.sqrt(1 / signal - 1))
            factors.append(screen.factors[t] * steps)
            squares = np.square(sizes / middles[:, None]).sum(0)
            middle = quantile(squares)
            screen.block_weights[t][informed] = np.square(middle / np.maximum(squares, middle))
        screen.rescale(factors, sigma)
        if np.abs(screen.log_deviations - before).max() < _ROUGHLY_SETTLED:
            break
    return screen


def _spread(screen: Screen, central: Array) -> float:
    """Return half the log determinant of the response's covariance, with M-scales in it.

    That is the criterion of an S-estimate. Rows with remote predictors have no say, or they could
    buy a small scale with a wrong slope.
    """
    problem, logs = screen.problem, screen.log_deviations[1:]
    counts = np.array([w.positions.shape[1] for w in problem.terms for _ in range(w.dim)])
    left = max(problem.layout.nobs - counts.sum(), problem.layout.nobs / 4)
    total = counts @ logs + left * np.log(m_scale(screen.studentised[central & screen.informed], 8))
    for scores in screen.scores:
        # A block whose rows are all dropped is as remote as any.
        lengths = np.where(scores.rank > 0, np.sqrt(scores.squares) / screen.sigma, 1e3)
        total += scores.values.size * np.log(m_scale(lengths, 8))
    return float(total)


def _differ(one: Screen, two: Screen) -> bool:
    """Say whether two screens reject different things, and so have different estimates."""
    fixed, pair = one.problem.layout.fixed, (one, two)
    far = [[s.far_rows(), *s.far_blocks()] for s in pair]
    if all(np.sum(a != b) <= max(1, _OTHER_SHARE * len(a)) for a, b in zip(*far, strict=True)):
        return False
    moved = np.linalg.norm(one.unknowns[fixed] - two.unknowns[fixed]) / min(one.sigma, two.sigma)
    return bool(max(moved, *np.abs(one.log_deviations - two.log_deviations)) > _APART)
