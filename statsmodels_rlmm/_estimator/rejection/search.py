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
from ...norms._kernel import Kernel
from ...norms._settings import NormSet
from ..design_weights import continuous_columns
from ..estimates import Estimates, to_working
from ..problem import Problem
from ..starts.reml import tamed
from ..starts.s_estimate import m_scale, quick_s_estimate
from ..starts.subsamples import complete_rank
from ..weights import block_weight
from .screen import BlockScores, Screen
from .whole_groups import reconsider

_QUARTILE = 0.6745  # of the standard normal
_FIRST_CUT = 2.5  # in standard deviations; a good row beyond it comes back later
_REMOTE = 3.0  # the same for a predictor
_MOST_REMOTE = 0.4  # the share of the rows that may be set aside for their predictors
_MOST_SWEEPS = 20
_SETTLED = 0.03  # a change of a log standard deviation that no longer changes what is rejected
_SCALE_STEPS = 5
_APART = 0.2  # a difference of log standard deviations, or of fitted values in sigmas


def find_bulk(
    problem: Problem, norms: NormSet, rng: np.random.Generator, given: Estimates | Array | None
) -> tuple[Screen, int]:
    """Return the best screen, and the number of distinct ones. `given` replaces both starts."""
    if given is not None:
        return _settle(_given(problem, norms, given)), 1
    central = _central_rows(problem)
    fixed = quick_s_estimate(problem.layout.exog[central], tamed(problem).values[central], rng)
    starts = _marginal(problem, norms, fixed), _conditional(problem, norms, central)
    screens = [_settle(start) for start in starts]
    return min(screens, key=lambda screen: _spread(screen, central)), 1 + _differ(*screens)


def _central_rows(problem: Problem) -> Array:
    """Return the rows that are remote in no continuous predictor."""
    exog = problem.design.exog
    sample, remoteness = slice(None, None, max(len(exog) // 2000, 1)), np.zeros(len(exog))
    for j in continuous_columns(exog[sample]):
        column = bulk = exog[sample, j]
        for _ in range(2):  # the first median and deviation are inflated by the remote rows
            centre = np.median(bulk)
            reach = _REMOTE * np.median(np.abs(bulk - centre)) / _QUARTILE
            bulk = column[np.abs(column - centre) <= reach]
        if reach > 0:
            np.maximum(remoteness, np.abs(exog[:, j] - centre) / reach, out=remoteness)
    central = remoteness <= max(1, np.quantile(remoteness, 1 - _MOST_REMOTE))
    return complete_rank(problem.layout.exog, central, remoteness)


def _marginal(problem: Problem, norms: NormSet, fixed: Array) -> Screen:
    sizes = np.abs(tamed(problem).values - problem.layout.exog @ fixed)
    scale = _bulk_scale(norms.e, np.square(sizes), 1)
    factors = [np.eye(term.dim) for term in problem.terms]
    return Screen(problem, norms, factors, scale, 1.0 * (sizes < _FIRST_CUT * scale))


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
    factors = [np.eye(term.dim) for term in problem.terms]
    screen = Screen(problem, norms, factors, float(problem.response.spread), 1.0 * central)
    for _ in range(_MOST_SWEEPS):
        before = _log_deviations(screen)
        screen.solve()
        middle = _median(np.abs(screen.studentised[central & screen.informed]))
        screen.row_weights = central * np.square(middle / np.maximum(screen.row_sizes(), middle))
        sigma, factors = middle / _QUARTILE, []
        for t, scores in enumerate(screen.scores):
            # One effect at a time, since a full matrix would stretch towards the bad blocks.
            informed = scores.rank > 0
            variances = np.abs(np.diagonal(scores.covariance).T[:, informed])
            sizes = np.abs(scores.values[:, informed]) / np.sqrt(variances + 1e-12)
            middles = np.array([_median(row) for row in sizes])
            factors.append(screen.factors[t] * middles / (_QUARTILE * sigma))
            squares = np.square(sizes / middles[:, None]).sum(0)
            middle = _median(squares)
            screen.block_weights[t][informed] = middle / np.maximum(squares, middle)
        screen.rescale(factors, sigma)
        if np.abs(_log_deviations(screen) - before).max() < _SETTLED:
            break
    return screen


def _settle(screen: Screen) -> Screen:
    """Reweight by the norms themselves, until the variances stay where they are."""
    norms, reconsidered = screen.norms, 0
    for _ in range(_MOST_SWEEPS):
        before = _log_deviations(screen)
        screen.solve()
        sigma = _bulk_scale(norms.e, np.square(screen.studentised[screen.informed]), 1)
        screen.row_weights = norms.e.weight(screen.row_sizes() / sigma)
        factors = []
        for t, scores in enumerate(screen.scores):
            screen.block_weights[t], step = _block_update(norms.b[t], scores)
            factors.append(screen.factors[t] @ step / sigma)
        screen.sigma = sigma
        settled = np.abs(_log_deviations(screen, factors) - before).max() < _SETTLED
        if settled and reconsidered < 2:
            reconsidered += 1
            settled = not reconsider(screen)
        if settled:
            break
        screen.rescale(factors, sigma)
    else:
        screen.solve()
    return screen


def _block_update(norm: Kernel, scores: BlockScores) -> tuple[Array, Array]:
    """Return the blocks' weights, and the step of the term's equation in the response's units."""
    dim, informed = len(scores.values), scores.rank > 0
    scale = _bulk_scale(norm, scores.squares[informed], dim, scores.rank[informed])
    weights = block_weight(norm, scores.squares / scale**2, dim)[0]
    expected = norm.size_ratio(dim) * scores.covariance @ weights
    ridge = 1e-4 * np.eye(dim)  # leaves a direction alone that no block informs
    observed = (weights * scores.values) @ scores.values.T + scale**2 * ridge
    roots = np.linalg.cholesky([observed, (expected + expected.T) / 2 + ridge])
    return weights, roots[0] @ np.linalg.inv(roots[1])


def _bulk_scale(norm: Kernel, squares: Array, dim: int, ranks: Array | None = None) -> float:
    """Return the root of the norm's scale equation that lies nearest to the median's scale."""
    step = max(len(squares) // 20_000, 1)
    squares, ranks = squares[::step], np.ones(1) if ranks is None else ranks[::step]
    medians = special.chdtri(np.arange(1, dim + 1), 0.5)
    variance = _median(squares / medians[np.clip(ranks, 1, dim).astype(int) - 1])
    for _ in range(_SCALE_STEPS if len(squares) else 0):
        weights = block_weight(norm, squares / variance, dim)[0]
        variance = weights @ squares / (norm.size_ratio(dim) * (weights * ranks).sum()) + 1e-280
    return float(np.sqrt(variance))


def _median(values: Array) -> float:
    """Return the higher middle value, or a tiny number if that is 0 or there is none."""
    middle = len(values) // 2
    return max(float(np.partition(values, middle)[middle]), 1e-140) if len(values) else 1e-140


def _log_deviations(screen: Screen, factors: list[Array] | None = None) -> Array:
    """Return the logs of sigma and of the conditional deviations of a block's estimate."""
    logs = [np.zeros(1)]
    for term, factor in zip(screen.problem.terms, factors or screen.factors, strict=True):
        covariance = factor @ factor.T + term.sampling_variance * np.eye(term.dim)
        logs.append(np.log(np.diag(np.linalg.cholesky(covariance))))
    return np.log(screen.sigma) + np.concatenate(logs)


def _spread(screen: Screen, central: Array) -> float:
    """Return half the log determinant of the response's covariance, with M-scales in it.

    That is the criterion of an S-estimate. Rows with remote predictors have no say, or they could
    buy a small scale with a wrong slope.
    """
    problem, logs = screen.problem, _log_deviations(screen)[1:]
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
    fixed = one.problem.layout.fixed
    moved = np.linalg.norm(one.unknowns[fixed] - two.unknowns[fixed]) / min(one.sigma, two.sigma)
    return bool(max(moved, *np.abs(_log_deviations(one) - _log_deviations(two))) > _APART)
