"""One entry point for every method."""

from __future__ import annotations

from .classical import maximise_likelihood
from .estimates import Estimates, WorkingState, to_estimates
from .linearisation import Lineariser
from .method import Method
from .problem import Problem
from .robust import Progress, solve_robust
from .starts import reml_start


def estimate(
    problem: Problem,
    method: Method,
    start: WorkingState | None = None,
    progress: Progress | None = None,
) -> Estimates:
    """Fit `problem`. A robust method starts from REML unless `start` is given."""
    if not method.classical:
        start = start or reml_start(problem, method)
        return solve_robust(Lineariser(problem, method), problem, start, progress)
    reml = method.name == "REML"
    fit = maximise_likelihood(problem, problem.response, reml, None, method.maxiter, method.tol)
    converged, llf = bool(fit.converged[0]), float(-fit.deviance[0] / 2)
    return to_estimates(problem, fit.state(), fit.fixed_inverse[0], converged, fit.n_iter, llf)
