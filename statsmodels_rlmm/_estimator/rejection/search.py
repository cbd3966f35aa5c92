"""Finds the bulk of the data from two starts, which fail in different ways.

The *marginal* start is an S-estimate of the fixed part. It knows no groups, so it finds what is
remote from all the data, however short the groups are. The *conditional* start halves the weights
of the rows and blocks that fit worst until they stand out. It finds what is remote within its
group, and needs no clean subset, of which there is none with many dummy columns.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._common.design import Array
from ..._solver import blocks
from ...norms._kernel import Kernel
from ...norms._settings import NormSet
from ..design_weights import continuous_columns
from ..estimates import Estimates, WorkingState, to_working
from ..problem import Problem
from ..starts.reml import tamed
from ..starts.s_estimate import m_scale, quick_s_estimate
from ..starts.subsamples import complete_rank
from .screen import BlockScores, Screen
from .whole_groups import reconsider

_QUARTILE = 0.6745  # of the standard normal
_FIRST_CUT = 3.0  # in standard deviations; a good row beyond it comes back later
_REMOTE = 3.0  # the same for a predictor
_MOST_REMOTE = 0.4  # the share of the rows that may be set aside for their predictors
_SUSPECT = 0.25  # the share of outliers among those rows that casts doubt on all of them
_MOST_COLUMNS = 200  # beyond, the dense S-estimate would cost more than all the rest
_MOST_SWEEPS = 15
_ROUGHLY_SETTLED = 0.05
_SETTLED = 0.03  # a change of a log standard deviation that no longer changes what is rejected
_TIGHT_SWEEPS, _TIGHT_TAIL = 2, 0.025  # with the norm's own cut, bad intercepts hide among slopes
_SCALE_STEPS = 6  # enough to climb from the low start to the root on clean data
_LOW_SHARE, _FEW = 0.35, 1.5  # the median of the good 70%, and how many more values it takes
_MOST_RECONSIDERED = 2  # or a group could switch between its readings for ever
_LEAST_INFORMATION = 1e-4  # leaves alone a direction of which the blocks say nothing
_LONGEST_FALL = 0.04  # of a variance in one step, since scoring can overshoot to below 0
_OTHER_SHARE = 0.05  # of the rows or blocks: two solutions that differ in fewer are the same
_APART = 0.2  # a difference of log standard deviations, or of fitted values in sigmas


def find_bulk(
    problem: Problem, norms: NormSet, rng: np.random.Generator, given: Estimates | Array | None
) -> tuple[Screen, int]:
    """Return the best screen, and the number of distinct ones. `given` replaces both starts."""
    central = central_rows(problem.design.exog)
    central = complete_rank(problem.layout.exog, central, rng.permutation(len(central)))
    if given is not None:
        return _settle(_tighten(_given(problem, norms, given), central), central), 1
    starts = [_conditional(problem, norms, central)]
    if problem.layout.n_fixed <= _MOST_COLUMNS:
        exog = np.asarray(problem.layout.exog[central])
        fixed = quick_s_estimate(exog, tamed(problem).values[central], rng)
        starts.append(_marginal(problem, norms, fixed))
    screens = [_settle(_tighten(start, central), central) for start in starts]
    return min(screens, key=lambda screen: _spread(screen, central)), 1 + _differ(
        screens[0], screens[-1]
    )


def central_rows(exog: Array) -> Array:
    """Return the rows that are remote in no continuous predictor."""
    sample, remoteness = slice(None, None, max(len(exog) // 2000, 1)), np.zeros(len(exog))
    part = np.asarray(exog[sample])
    for j in continuous_columns(part):
        column = bulk = part[:, j]
        for _ in range(2):  # the first median and deviation are inflated by the remote rows
            centre = np.partition(bulk, len(bulk) // 2)[len(bulk) // 2]
            reach = _REMOTE * _quantile(np.abs(bulk - centre)) / _QUARTILE
            bulk = column[np.abs(column - centre) <= reach]
        if reach > 1e-100:
            np.maximum(remoteness, np.abs(exog[:, j] - centre) / reach, out=remoteness)
    return remoteness <= max(1, _quantile(remoteness, 1 - _MOST_REMOTE))


def _marginal(problem: Problem, norms: NormSet, fixed: Array) -> Screen:
    sizes = np.abs(tamed(problem).values - problem.layout.exog @ fixed)
    screen = _blank(problem, norms)
    scale = max(_low_scale(np.square(sizes)), screen.least_scale)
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
    state = to_working(problem, start)
    rows = norms.e.weight(problem.residuals(state.factors, state.unknowns) / state.sigma)
    return Screen(problem, norms, state.factors, state.sigma, rows)


def _conditional(problem: Problem, norms: NormSet, central: Array) -> Screen:
    """Reweight by ``min(1, median / size)**2``, with medians for all the scales."""
    screen = _blank(problem, norms)
    screen.row_weights *= central
    for _ in range(_MOST_SWEEPS):
        before = _logs(screen)
        screen.solve()
        middle = _quantile(np.abs(screen.studentised[central & screen.informed]))
        middle = max(middle, _QUARTILE * screen.least_scale)
        screen.row_weights = central * np.square(middle / np.maximum(screen.row_sizes(), middle))
        sigma, factors = middle / _QUARTILE, []
        for t, scores in enumerate(screen.scores):
            # One effect at a time, since a full matrix would stretch towards the bad blocks.
            informed = scores.rank > 0
            variances = np.abs(np.diagonal(scores.covariance).T[:, informed])
            sizes = np.abs(scores.values[:, informed]) / np.sqrt(variances + 1e-12)
            middles = np.array([_quantile(row) for row in sizes])
            # These weights understate a variance. Below its sampling variance it would be lost.
            signal = np.clip(variances.sum(1) / max(informed.sum(), 1), 0.01, 0.999)
            steps = np.maximum(middles / (_QUARTILE * sigma), np.sqrt(1 / signal - 1))
            factors.append(screen.factors[t] * steps)
            squares = np.square(sizes / middles[:, None]).sum(0)
            middle = _quantile(squares)
            screen.block_weights[t][informed] = np.square(middle / np.maximum(squares, middle))
        screen.rescale(factors, sigma)
        if np.abs(_logs(screen) - before).max() < _ROUGHLY_SETTLED:
            break
    return screen


def _tighten(screen: Screen, central: Array) -> Screen:
    """Cut too deep on purpose, so that the variances approach the bulk's from below.

    From above they would take in the nearest outliers and grow without end.
    """
    norms = screen.norms
    for _ in range(_TIGHT_SWEEPS):
        screen.solve()
        squares = np.square(screen.studentised[central & screen.informed])
        scale = max(_low_scale(squares), screen.least_scale)
        screen.row_weights = central * norms.e.weight(screen.row_sizes() / scale)
        for t, scores in enumerate(screen.scores):
            scale = _low_scale(scores.squares[scores.rank > 0], scores.rank[scores.rank > 0])
            cut = special.chdtri(len(scores.values), _TIGHT_TAIL) * scale**2
            screen.block_weights[t] = 1.0 * (scores.squares < cut)
        _update_variances(screen, bulk_scale(norms.e, squares, screen.least_scale))
    return screen


def _settle(screen: Screen, central: Array) -> Screen:
    """Reweight by the norms themselves, until the variances stay where they are."""
    norms, reconsidered = screen.norms, 0
    for sweep in range(_MOST_SWEEPS):
        before, solved = _logs(screen), screen.factors
        screen.solve()
        # While good blocks are cut, they would follow their rows with remote predictors.
        admitted = central | (sweep >= _TIGHT_SWEEPS)
        if sweep == _TIGHT_SWEEPS and not central.all():
            screen.suspect = ~central & (screen.far_rows()[~central].mean() >= _SUSPECT)
        squares = np.square(screen.studentised[admitted & screen.informed])
        sigma = bulk_scale(norms.e, squares, screen.least_scale)
        screen.row_weights = admitted * norms.e.weight(screen.row_sizes() / sigma)
        screen.block_weights = list(map(screen.weigh_blocks, range(len(solved))))
        _update_variances(screen, sigma)
        if admitted.all() and np.abs(_logs(screen) - before).max() < _SETTLED:
            screen.factors, reconsidered = solved, reconsidered + 1
            if reconsidered > _MOST_RECONSIDERED or not reconsider(screen):
                return screen
    screen.solve()
    return screen


def _update_variances(screen: Screen, sigma: float) -> None:
    terms = zip(screen.factors, screen.scores, screen.block_weights, screen.norms.b, strict=True)
    factors = [
        factor @ _scoring_step(scores, weights, norm.size_ratio(len(factor)), sigma)
        for factor, scores, weights, norm in terms
    ]
    screen.rescale(factors, sigma)


def _scoring_step(scores: BlockScores, weights: Array, kappa: float, sigma: float) -> Array:
    """Return the matrix that multiplies a term's factor, by Fisher scoring with these weights."""
    total = kappa * weights.sum() + 1e-12
    observed = (weights * scores.values) @ scores.values.T / sigma**2
    excess = (observed - kappa * scores.covariance @ weights) / total
    information = blocks.product(scores.covariance, scores.covariance) @ weights / total
    sizes, axes = np.linalg.eigh(information)
    root = axes / np.sqrt(np.maximum(sizes, _LEAST_INFORMATION)) @ axes.T
    sizes, axes = np.linalg.eigh(np.eye(len(root)) + root @ excess @ root)
    return axes * np.sqrt(np.maximum(sizes, _LONGEST_FALL))


def _low_scale(squares: Array, ranks: Array | None = None) -> float:
    """Return the scale that is right if 30% of the chi-squared values are remote, or else low."""
    degrees = np.ones(1, int) if ranks is None else ranks.astype(int)
    medians = special.chdtri(np.arange(1, degrees.max(initial=1) + 1), 0.5)[degrees - 1]
    # A low quantile of a few values is too often near 0 by chance, so they start higher.
    share = min(_LOW_SHARE + _FEW / (len(squares) + 1), 0.5)
    return float(np.sqrt(_quantile(squares / medians, share)))


def bulk_scale(norm: Kernel, squares: Array, least: float = 0) -> float:
    """Return the lowest root of the norm's scale equation that keeps about half of the values."""
    squares = squares[:: max(len(squares) // 20_000, 1)]
    scale, sizes = max(_low_scale(squares), least), np.sqrt(squares)
    for _ in range(_SCALE_STEPS if len(squares) else 0):
        weights = norm.weight(sizes / scale)
        variance = weights @ squares / (norm.kappa(1) * weights.sum())
        scale = max(float(np.sqrt(variance)), least, 1e-140)
    return scale


def _quantile(values: Array, share: float = 0.5) -> float:
    """Return an order statistic, or a tiny number if that is 0 or there is none."""
    rank = int(share * len(values))
    return max(float(np.partition(values, rank)[rank]), 1e-140) if len(values) else 1e-140


def _logs(screen: Screen) -> Array:
    return log_deviations(screen.problem, screen.state)


def log_deviations(problem: Problem, state: WorkingState) -> Array:
    """Return the logs of sigma and of the conditional deviations of a block's estimate."""
    logs = [np.zeros(1)]
    for term, factor in zip(problem.terms, state.factors, strict=True):
        covariance = factor @ factor.T + term.sampling_variance * np.eye(term.dim)
        logs.append(np.log(np.diag(np.linalg.cholesky(covariance))))
    return np.log(state.sigma) + np.concatenate(logs)


def _spread(screen: Screen, central: Array) -> float:
    """Return half the log determinant of the response's covariance, with M-scales in it.

    That is the criterion of an S-estimate. Rows with remote predictors have no say, or they could
    buy a small scale with a wrong slope.
    """
    problem, logs = screen.problem, _logs(screen)[1:]
    counts = np.concatenate([np.full(w.dim, w.positions.shape[1]) for w in problem.terms])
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
    return bool(max(moved, *np.abs(_logs(one) - _logs(two))) > _APART)
