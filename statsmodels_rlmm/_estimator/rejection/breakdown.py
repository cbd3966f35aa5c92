"""Tells whether gross errors have broken a fit that bounds their influence but keeps them.

Two cheap signs are read from a sample of the fit's own residuals. Only if one shows does RSEmm's
search run, and it must then find a bulk with a much smaller spread.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from ..._design import Array, Design
from ..._problem import Problem, WorkingState
from ...norms._settings import rejecting_norm
from ..estimates import Estimates, to_working
from ..method import Method
from .absent import Rejection, rows_of
from .bulk import bulk_scale, central_rows
from .screen import Screen, log_deviations
from .search import find_bulk, setting_norms
from .whole_groups import attribute

_SAMPLE = 2000
_MANY = 0.1  # the share of remote values that is a sign; t with 3 degrees of freedom has 4%
_MANY_LEVERAGE = 0.02  # far fewer leverage points do the same harm
_REMOTE = 0.85  # times RSEmm's cut, since a broken fit blurs the gap
_TILT = 0.15  # the share of the central rows' squared residuals that one predictor explains
# How many times the bulk's a standard deviation must be. 15% of gross errors do that to sigma. The
# bulk of a few groups is often tighter by chance.
_ROWS_INFLATED, _BLOCKS_INFLATED = 1.5, 2.0
_CODES = 3  # a column that codes a factor has so few values in the sample


def mark_breakdown(problem: Problem, method: Method, estimates: Estimates) -> Estimates:
    """Return the estimates, with `breakdown` set if gross errors have inflated a variance."""
    if method.redescends or method.norms.e.is_linear:
        return estimates
    state = to_working(problem, estimates)
    if not _shows_sign(problem, state, estimates):
        return estimates
    if np.mean(problem.design.endog == np.median(problem.design.endog)) >= 0.5:
        return estimates  # the bulk would be the ties, which have a warning of their own
    dims = [term.dim for term in problem.terms]
    screens = find_bulk(problem, setting_norms("RSEmm", problem), np.random.default_rng(0), None)[0]
    if not screens:
        return estimates
    screen = screens[0]
    ratios = np.exp(log_deviations(problem, state) - screen.log_deviations)
    largest = np.maximum.reduceat(ratios, np.cumsum([0, 1, *dims])[:-1])
    limits = [_ROWS_INFLATED, *[_BLOCKS_INFLATED] * len(dims)]
    inflated = (largest > limits) & _many_errors(screen)
    if not inflated.any():
        return estimates
    return replace(estimates, breakdown=tuple((largest * inflated).tolist()))


def _many_errors(screen: Screen) -> list[bool]:
    """Say, for the rows and for each term, whether gross errors explain an inflated variance.

    Variances that differ between the groups shrink the bulk too, but leave few of those.
    """
    design, rows, blocks = screen.problem.design, screen.far_rows(), screen.far_blocks()
    single = rows & ~rows_of(design, attribute(design, rows, blocks))
    gross = screen.row_sizes() > 2 * screen.norms.e.rejection_point * screen.sigma
    leverage = single & gross & ~central_rows(design.exog)
    many = single.mean() >= _MANY or leverage.mean() >= _MANY_LEVERAGE
    return [many, *(far.mean() >= _MANY for far in blocks)]


def _shows_sign(problem: Problem, state: WorkingState, estimates: Estimates) -> bool:
    sample = _sample(problem.layout.nobs)
    residuals = problem.residuals(state.factors, state.unknowns)[sample]
    effects = [row for t in range(len(problem.terms)) for row in estimates.effects(t).T]
    if any(_has_tight_bulk(values[_sample(len(values))]) for values in (residuals, *effects)):
        return True
    # Leverage points leave residuals that look normal, but they tilt the fit against the rest.
    exog = np.asarray(problem.design.exog[sample])
    central = central_rows(exog)
    if central.mean() > 1 - _MANY_LEVERAGE:
        return False
    exog, clipped = exog[central], np.clip(residuals[central] / state.sigma, -2, 2)
    exog -= exog.mean(0)
    explained = np.square(clipped @ exog) / (np.square(exog).sum(0) + 1e-300)
    return bool(explained.max() > _TILT * clipped @ clipped)


def _sample(count: int) -> Array | slice:
    """Return some positions at random, since an even step could meet one occasion only."""
    return slice(None) if count <= _SAMPLE else np.random.default_rng(0).choice(count, _SAMPLE)


def _has_tight_bulk(values: Array) -> bool:
    """Say whether many values lie far from the shortest half, by the scale around that half."""
    ordered, half = np.sort(values), len(values) // 2
    first = int(np.argmin(ordered[half:] - ordered[: len(values) - half]))
    sizes = np.abs(values - ordered[first : first + half + 1].mean())
    norm = rejecting_norm(1, len(values) - 1)
    cut = _REMOTE * norm.rejection_point * bulk_scale(norm, np.square(sizes))
    return bool(np.mean(sizes > cut) >= _MANY)


def largest_share(design: Design, rejection: Rejection) -> tuple[float, Array]:
    """Return that share, and the columns whose coefficients give the level's mean."""
    exog = design.exog
    sample = np.sort(exog[np.random.default_rng(0).permutation(len(exog))[:_SAMPLE]], axis=0)
    coded = np.count_nonzero(np.diff(sample, axis=0), axis=0) < _CODES
    found = [_share(exog, rejection.single_rows(design), coded)]
    for term, blocks in zip(design.terms, rejection.blocks, strict=True):
        # No coefficient that varies within a rejected group can explain that group.
        block = term.row_blocks()[0]
        lost = np.append(blocks, False)[block]
        rows = np.flatnonzero(lost)[np.argsort(block[lost], kind="stable")][:_SAMPLE]
        varies = np.diff(exog[rows], axis=0)[np.diff(block[rows]) == 0].any(0)
        found.append(_share(exog, lost, coded & ~varies))
    return max(found, key=lambda each: each[0])


def _share(exog: Array, lost: Array, chosen: Array) -> tuple[float, Array]:
    """Maximise the share of the `lost` rows in the squares of a sum of the `chosen` columns."""
    columns = np.flatnonzero(chosen)
    if not (len(columns) and lost.any()):
        return 0.0, columns
    part, whole = exog[lost][:, columns], exog[:, columns]
    shares, sums = linalg.eigh(part.T @ part, whole.T @ whole)
    sizes = np.abs(sums[:, -1])
    return float(shares[-1]), columns[sizes > sizes.max() / 2]
