"""The maximum of the likelihood, from a rough start to the fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._covariance.negligible import RESIDUAL_FLOOR, ZERO
from .._covariance.shapes import drop_small_pivots
from .._design import Array
from .._problem import Problem, Response, WorkingState, ZeroScaleError
from .deviance import Deviance, Sample
from .newton import minimise
from .profiled import ProfiledDeviance

_FAR_BELOW_FLOOR = 100  # a fit still moving there has a likelihood without a bound
_ITERATIVE_TOL = 1e-4  # in standard errors; the error of conjugate gradients hides smaller steps
# The floor is tried after so many iterations, by a fit that has not converged or has come near it.
_BEFORE_FLOOR, _NEAR_FLOOR = 30, 1e-3
_AWAY_FROM_FLOOR = 1e-4  # where a fit goes on that came too near to find its way back
# On the floor the gradient of a much smaller term is rounding error, so a fit has also converged
# if so many more iterations gain less deviance than this.
_LAST_ITERATIONS, _STALLED = 10, 1e-4


@dataclass(frozen=True, eq=False)
class LikelihoodFit:
    """Fits of a batch of responses, in working coordinates; the batch is the first axis."""

    factors: list[Array]
    unknowns: Array
    sigma: Array
    deviance: Array  # NaN with the iterative solver
    fixed_inverse: Array  # cov(beta) / sigma**2
    converged: Array
    zero_scale: Array  # the model leaves no residual, and the other fields mean nothing
    n_iter: int

    def state(self, member: int = 0) -> WorkingState:
        if self.zero_scale[member]:
            raise ZeroScaleError
        factors = [factor[member] for factor in self.factors]
        return WorkingState(factors, self.unknowns[member], float(self.sigma[member]))


def maximise_likelihood(
    problem: Problem,
    response: Response,
    reml: bool,
    start: Sequence[Array] | None = None,
    maxiter: int = 200,
    tol: float = 1e-7,
    subsets: Array | None = None,
) -> LikelihoodFit:
    """Fit every response, or one response on every row mask in `subsets`.

    `start` holds working factors, and `tol` is in standard errors.
    """
    values = np.atleast_2d(response.values)
    likelihood = ProfiledDeviance(Sample(problem, reml, subsets, values))
    if start is None and problem.terms:
        parameters = _rough_parameters(likelihood)
    else:
        parameters = np.tile(likelihood.parameters(start or ()), (likelihood.count, 1))
    everyone, limit = np.arange(len(parameters)), np.zeros(len(parameters))
    if problem.layout.solver == "iterative":
        tol = max(tol, _ITERATIVE_TOL)
    if not problem.terms:
        converged, n_iter = np.ones(len(parameters), bool), 0
    elif maxiter <= _BEFORE_FLOOR or not problem.saturated:
        converged, n_iter = minimise(likelihood, parameters, everyone, maxiter, tol)
    else:
        converged, n_iter, limit = _minimise_saturated(likelihood, parameters, maxiter, tol)
    factors = [
        drop_small_pivots(factor, np.sqrt(ZERO * term.sampling_variance))
        for term, factor in zip(
            problem.terms, likelihood.factors(parameters, slice(None), 0), strict=True
        )
    ]
    point = Deviance(likelihood.sample, factors)
    sigma = np.sqrt(point.variance)
    deviance = point.profiled + limit - 2 * reml * np.linalg.slogdet(problem.fixed_transform)[1]
    deviance += problem.design.residual.logdet
    zero_scale = point.exhausted | (sigma <= response.rounding + 1e-140)
    zero_scale |= problem.saturated & ~converged & (problem.floor_ratio(factors) > _FAR_BELOW_FLOOR)
    inverse = np.broadcast_to(
        point.system.fixed_inverse(), (len(sigma), *problem.fixed_transform.shape)
    )
    return LikelihoodFit(
        factors, point.unknowns, sigma, deviance, inverse, converged, zero_scale, n_iter
    )


def _rough_parameters(likelihood: ProfiledDeviance) -> Array:
    """Take multiplicative steps, which cross orders of magnitude faster than Newton's."""
    terms, count = likelihood.problem.terms, likelihood.count
    parameters = np.tile(likelihood.parameters([np.eye(term.dim) for term in terms]), (count, 1))
    members = np.arange(count)
    for _ in range(12):
        point = likelihood.at(parameters[members], members)
        factors, growth = [], np.zeros(len(members))
        for term, factor, sums in zip(terms, point.factors, likelihood.moments(point), strict=True):
            observed, expected = sums
            expected = expected + 1e-8 * term.positions.shape[1] * np.eye(term.dim)
            roots = np.linalg.cholesky([observed + 0.02 * expected, expected])
            change = roots[0] @ np.linalg.inv(roots[1])
            factors.append(factor @ change)
            growth = np.maximum(growth, np.abs(change).max(axis=(1, 2)))
        moving = ~point.exhausted
        parameters[members[moving]] = likelihood.parameters(factors)[moving]
        members = members[moving & (growth > 1.5)]
        if not len(members):
            break
    return parameters


def _minimise_saturated(
    likelihood: ProfiledDeviance, parameters: Array, maxiter: int, tol: float
) -> tuple[Array, int, Array]:
    """Minimise, allowing for a residual variance of zero, as in AR(1) without a nugget.

    Relative to sigma the other variances are infinite there, and Newton's method crawls towards
    that. So the residual variance is held at its floor, and that fit is compared with the free one.
    Also return how the deviance changes from the floor to zero, for the fits that end there.
    """
    members, n_iter = np.arange(len(parameters)), 0
    converged, limit = np.zeros(len(members), bool), np.zeros(len(members))
    for most in (_BEFORE_FLOOR, maxiter):
        done, count = minimise(likelihood, parameters, members, most - n_iter, tol)
        converged, n_iter = converged | done, n_iter + count
        ratio = likelihood.floor_ratio(parameters[members], members)
        members = members[ratio > np.where(converged[members], _NEAR_FLOOR, RESIDUAL_FLOOR)]
        if len(members):
            wins, slope, overshot = _try_floor(likelihood, parameters, members, converged, tol)
            converged[members[overshot]] = False
            converged[members[wins]], limit[members[wins]] = True, slope[wins]
        if not len(members := np.flatnonzero(~converged)):
            break
    return converged, n_iter, limit


def _try_floor(
    likelihood: ProfiledDeviance, parameters: Array, members: Array, converged: Array, tol: float
) -> tuple[Array, Array, Array]:
    """Move the members to the floor where that is better, and away if they came too near it.

    Return where it is better, the deviance's slope in the log of `floor_ratio`, and who went away.
    """

    def at(values: Array) -> Deviance:
        return likelihood.at(values[members], members)

    above = likelihood.floor_ratio(parameters[members], members) < 1
    free = np.where(above, at(parameters).profiled, np.inf)
    held, bases = parameters.copy(), [basis.copy() for basis in likelihood.bases]
    found = minimise(likelihood, held, members, 2 * _BEFORE_FLOOR, tol, on_floor=True)[0]
    before = at(held).profiled
    minimise(likelihood, held, members[~found[members]], _LAST_ITERATIONS, tol, on_floor=True)
    point = at(held)
    found = found[members] | (before - point.profiled < _STALLED)
    gradient = likelihood.newton(held[members], members, point)[0]
    slope = (gradient * held[members]) @ likelihood.powers
    rises = slope > point.dof * point.rounding
    # A steep fall means rows that no effect explains: the likelihood has no bound at zero.
    gentle = -slope < 0.5 + _NEAR_FLOOR * point.dof
    wins = found & ~rises & gentle & (point.profiled + slope < free + 1e-6)
    overshot = rises & ~(converged[members] & above)
    away = members[overshot]
    held[away] = likelihood.rescaled(held[away], away, _AWAY_FROM_FLOOR)
    moved = np.isin(np.arange(len(held)), members[wins | overshot])
    parameters[moved] = held[moved]
    for basis, before in zip(likelihood.bases, bases, strict=True):
        basis[~moved] = before[~moved]
    return wins, slope, overshot
