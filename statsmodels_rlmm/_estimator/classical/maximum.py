"""The maximum of the likelihood, from a rough start to the fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._common.design import Array
from ..estimates import WorkingState
from ..problem import Problem, Response, ZeroScaleError
from ..shapes import drop_small_pivots
from .newton import minimise
from .profiled import RIDGE, Likelihood
from .zero_residual import BEFORE_FLOOR, minimise_saturated

_ZERO = 1e-7  # in units of a term's sampling variance; a smaller estimate is zero
_FAR_BELOW_FLOOR = 100  # a fit still moving there has a likelihood without a bound
_ITERATIVE_TOL = 1e-4  # in standard errors; the error of conjugate gradients hides smaller steps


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
    likelihood = Likelihood(problem, values, reml, subsets)
    if start is None:
        parameters = _rough_parameters(likelihood)
    else:
        parameters = np.tile(likelihood.parameters(start), (len(likelihood.squares), 1))
    everyone, limit = np.arange(len(parameters)), np.zeros(len(parameters))
    if problem.layout.solver == "iterative":
        tol = max(tol, _ITERATIVE_TOL)
    if maxiter <= BEFORE_FLOOR or not problem.saturated:
        converged, n_iter = minimise(likelihood, parameters, everyone, maxiter, tol)
    else:
        converged, n_iter, limit = minimise_saturated(likelihood, parameters, maxiter, tol)
    factors = [
        drop_small_pivots(factor, np.sqrt(_ZERO * term.sampling_variance))
        for term, factor in zip(
            problem.terms, likelihood.factors(parameters, slice(None), 0), strict=True
        )
    ]
    point = likelihood.at(factors, slice(None))
    sigma = np.sqrt(point.variance)
    deviance = point.deviance + limit - 2 * reml * np.linalg.slogdet(problem.fixed_transform)[1]
    if problem.root_weights is not None:
        deviance -= 2 * np.log(problem.root_weights).sum()
    zero_scale = point.exhausted | (sigma <= response.rounding + 1e-140)
    zero_scale |= problem.saturated & ~converged & (problem.floor_ratio(factors) > _FAR_BELOW_FLOOR)
    inverse = point.system.fixed_inverse()
    return LikelihoodFit(
        factors, point.unknowns, sigma, deviance, inverse, converged, zero_scale, n_iter
    )


def _rough_parameters(likelihood: Likelihood) -> Array:
    """Take multiplicative steps, which cross orders of magnitude faster than Newton's."""
    terms, count = likelihood.problem.terms, len(likelihood.squares)
    parameters = np.tile(likelihood.parameters([np.eye(term.dim) for term in terms]), (count, 1))
    members = np.arange(count)
    for _ in range(12):
        point = likelihood.at(likelihood.factors(parameters[members], members, RIDGE), members)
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
