"""Starting points for the robust iteration."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._design import Array
from .._solver import Factorization, cross_products, selected_inverse
from .classical import LikelihoodFit, maximise_likelihood
from .estimates import WorkingState
from .method import Method
from .problem import Problem, Response, WorkingTerm
from .shapes import lower_factor


def reml_start(problem: Problem, method: Method) -> WorkingState:
    """Start from REML, solved roughly unless it is the answer itself."""
    norms = method.norms
    if all(norm.is_linear for norm in (norms.e, norms.sigma_e, *norms.b, *norms.sigma_b)):
        return maximise_likelihood(problem, problem.response, True).state()
    if method.has_several_roots(problem):  # then the start decides which one is found
        tol = 1e-6 * problem.layout.nobs
        return lift(
            problem, maximise_likelihood(problem, _tamed(problem), True, None, 30, tol).state()
        )
    return lift(problem, rough_reml(problem).state())


def rough_reml(problem: Problem, subsets: Array | None = None) -> LikelihoodFit:
    """Solve REML, on all rows or on each subset, to a few per cent."""
    tol = 1 + np.sqrt(problem.layout.nobs) / 30
    return maximise_likelihood(problem, _tamed(problem), True, None, 10, tol, subsets)


def predict_effects(
    problem: Problem, state: WorkingState, weights: Array | None = None
) -> WorkingState:
    """Replace the random effects by their best linear predictions, keeping the rest."""
    layout, values = problem.layout, _tamed(problem).values
    gram = problem.gram if weights is None else cross_products(layout, weights)
    system = Factorization(layout, gram, problem.by_part(state.factors))
    rhs = problem.score(state.factors, values if weights is None else values * weights)
    gap = (state.unknowns - system.solve(rhs))[layout.fixed]
    rhs[layout.fixed] += np.linalg.solve(system.fixed_inverse(), gap)
    return replace(state, unknowns=system.solve(rhs))


def _tamed(problem: Problem) -> Response:
    """Pull in outliers so remote that they would leave a start without significant digits."""
    reach = 1e3 * problem.response.spread
    return replace(problem.response, values=np.clip(problem.response.values, -reach, reach))


def lift(problem: Problem, state: WorkingState) -> WorkingState:
    """Raise small variances out of the basin in which zero attracts the robust iteration."""
    unknowns, factors = state.unknowns.copy(), []
    for term, factor in zip(problem.terms, state.factors, strict=True):
        factors.append(lifted(term, factor, vanished=1.0))
        unknowns[term.positions] = np.linalg.solve(factors[-1], factor) @ unknowns[term.positions]
    return WorkingState(factors, unknowns, state.sigma)


def lifted(term: WorkingTerm, factor: Array, vanished: float = 0.0) -> Array:
    """Raise small standard deviations to a safe size, and those near zero to `vanished`."""
    axes, deviations, _ = np.linalg.svd(factor)
    safe = np.sqrt(0.4 * term.resolution)
    if deviations.min() >= safe:
        return factor
    deviations = np.where(
        deviations > 0.1 * safe, np.maximum(deviations, safe), max(safe, vanished)
    )
    return term.shape.factor(term.shape.parameters(lower_factor(axes * deviations)))


def absorbed_terms(problem: Problem) -> list[int]:
    """Return the terms with an effect whose every level the columns of X can reproduce."""
    small = [
        t for t, w in enumerate(problem.terms) if w.positions.shape[1] <= problem.layout.n_fixed
    ]
    if not small:
        return []
    factors = [np.eye(term.dim) * np.sqrt(term.resolution) for term in problem.terms]
    system = Factorization(problem.layout, problem.gram, problem.by_part(factors))
    inverses = problem.inverse_blocks(selected_inverse(system))
    return [t for t in small if np.linalg.eigvalsh(inverses[t].mean(-1))[-1] > 1 - 1e-10]
