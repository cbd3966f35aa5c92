"""Starts from REML."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._design import Array
from ..._likelihood.maximum import LikelihoodFit, maximise_likelihood
from ..._problem import Problem, Response, WorkingState
from ..._solver import Factorization, cross_products
from ..iteration.boundary import lift
from ..method import Method


def reml_start(problem: Problem, method: Method) -> WorkingState:
    """Start from REML, solved roughly unless it is the answer itself."""
    norms = method.norms
    if all(norm.is_linear for norm in (norms.e, norms.sigma_e, *norms.b, *norms.sigma_b)):
        return maximise_likelihood(problem, problem.response, True).state()
    if method.has_several_roots(problem):  # then the start decides which one is found
        tol = 1e-6 * problem.layout.nobs
        return lift(
            problem,
            maximise_likelihood(problem, clipped_response(problem), True, None, 30, tol).state(),
        )
    return lift(problem, rough_reml(problem).state())


def rough_reml(problem: Problem, subsets: Array | None = None) -> LikelihoodFit:
    """Solve REML, on all rows or on each subset, to a few per cent."""
    tol = 1 + np.sqrt(problem.layout.nobs) / 30
    return maximise_likelihood(problem, clipped_response(problem), True, None, 10, tol, subsets)


def predict_effects(
    problem: Problem, state: WorkingState, weights: Array | None = None
) -> WorkingState:
    """Replace the random effects by their best linear predictions, keeping the rest."""
    layout, values = problem.layout, clipped_response(problem).values
    gram = problem.gram if weights is None else cross_products(layout, weights)
    system = Factorization(layout, gram, problem.by_part(state.factors))
    rhs = problem.score(state.factors, values if weights is None else values * weights)
    gap = (state.unknowns - system.solve(rhs))[layout.fixed]
    rhs[layout.fixed] += np.linalg.solve(system.fixed_inverse(), gap)
    return replace(state, unknowns=system.solve(rhs))


def clipped_response(problem: Problem) -> Response:
    """Clip outliers so remote that they would leave a start without significant digits."""
    reach = 1e3 * problem.response.spread
    return replace(problem.response, values=np.clip(problem.response.values, -reach, reach))
