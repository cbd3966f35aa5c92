"""One entry point for every method and start."""

from __future__ import annotations

import numpy as np

from .classical import maximise_likelihood
from .consistency.linearisation import Lineariser
from .estimates import Estimates, WorkingState, to_estimates
from .iteration.solve import Progress, solve_robust
from .problem import Problem
from .rejection.rounds import solve_rejecting
from .starts.choice import starting_point
from .starts.ransac import Ransac, RansacRecord, fit_by_ransac

Start = WorkingState | Estimates | np.ndarray | Ransac | str | None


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
    if isinstance(start, WorkingState):  # that of another method's fit
        return solve_robust(lineariser, problem, start, progress, resumes=True), None
    if method.norms.rejects:
        if isinstance(start, Ransac):
            raise ValueError("setting='RSEmm' has its own search; leave out the RANSAC start.")
        given = None if isinstance(start, str) else start
        return solve_rejecting(problem, method, given, rng, progress), None
    if isinstance(start, Ransac):
        return fit_by_ransac(lineariser, problem, start, rng, progress)
    state = starting_point(problem, method, start, rng)
    return solve_robust(lineariser, problem, state, progress), None
