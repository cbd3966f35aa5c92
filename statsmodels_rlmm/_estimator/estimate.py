"""One entry point for every method and start."""

from __future__ import annotations

import numpy as np

from .._likelihood.maximum import maximise_likelihood
from .._problem import Problem, WorkingState
from .consistency.linearisation import Lineariser
from .estimates import Estimates, to_estimates, to_working
from .iteration.boundary import lift
from .iteration.solve import Progress, solve_robust
from .method import Method
from .rejection.rounds import solve_rejecting
from .starts.ransac import Ransac, RansacRecord, fit_by_ransac
from .starts.reml import predict_effects, reml_start
from .starts.s_estimate import high_breakdown_start

Start = Estimates | np.ndarray | Ransac | str | None


def estimate(
    lineariser: Lineariser,
    problem: Problem,
    start: Start,
    rng: np.random.Generator,
    progress: Progress | None = None,
) -> tuple[Estimates, RansacRecord | None]:
    """Fit `problem` by the method of `lineariser`, which may come from another response."""
    method = lineariser.method
    if method.classical:
        reml = not lineariser.known_fixed
        fit = maximise_likelihood(problem, problem.response, reml, None, method.maxiter, method.tol)
        outcome = bool(fit.converged[0]), fit.n_iter, float(-fit.deviance[0] / 2)
        return to_estimates(problem, fit.state(), fit.fixed_inverse[0], *outcome), None
    if method.norms.rejects:
        if isinstance(start, Ransac):
            raise ValueError("setting='RSEmm' has its own search; leave out the RANSAC start.")
        given = None if isinstance(start, str) else start
        return solve_rejecting(problem, method, given, rng, progress), None
    if isinstance(start, Ransac):
        return fit_by_ransac(lineariser, problem, start, rng, progress)
    state = starting_point(problem, method, start, rng)
    return solve_robust(lineariser, problem, state, progress), None


def starting_point(
    problem: Problem,
    method: Method,
    start: Estimates | np.ndarray | str | None,
    rng: np.random.Generator,
) -> WorkingState:
    """Start from earlier estimates, given fixed effects, "robust", or REML for None.

    Estimates without spherical effects are of other blocks, and these are then predicted.
    """
    if isinstance(start, Estimates):
        state = lift(problem, to_working(problem, start))
        return state if start.spherical else predict_effects(problem, state)
    if isinstance(start, np.ndarray):
        state = starting_point(problem, method, default_start(method), rng)
        working = np.linalg.solve(problem.fixed_transform, start) - problem.response.centre
        state.unknowns[problem.layout.fixed] = working
        return state
    return high_breakdown_start(problem, rng) if start else reml_start(problem, method)


def default_start(method: Method) -> str | None:
    """Return the kind of start that suits the norms."""
    return "robust" if method.norms.e.redescends else None
