"""One entry point for every method and start."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from .._design import Array
from .._likelihood.maximum import maximise_likelihood
from .._problem import Problem, WorkingState
from .consistency.linearisation import Lineariser
from .consistency.methods import lineariser_of
from .estimates import Estimates, to_estimates, to_working
from .iteration.boundary import lift
from .iteration.solve import Progress, solve_robust
from .method import Method
from .rejection.rounds import solve_rejecting
from .residual_model.outer import solve_residual_model
from .starts.pilot import pilot
from .starts.ransac import Ransac, RansacRecord, fit_by_ransac
from .starts.reml import predict_effects, reml_start
from .starts.s_estimate import high_breakdown_start

Start = Estimates | np.ndarray | Ransac | str | None


class Estimated(NamedTuple):
    estimates: Estimates
    ransac: RansacRecord | None = None
    problem: Problem | None = None  # at the estimates of a residual model


def estimate(
    lineariser: Lineariser,
    problem: Problem,
    start: Start,
    rng: np.random.Generator,
    progress: Progress | None = None,
) -> Estimated:
    """Fit `problem` by the method of `lineariser`, which may come from another response."""
    if not problem.has_residual_model:
        return Estimated(*_for_known_errors(lineariser, problem, start, rng, progress))
    phi = start.phi if isinstance(start, Estimates) else None
    if phi is not None and len(phi) == problem.design.residual.size:
        problem = problem.with_residual(phi)
    record, latest = None, problem

    def fresh(own: Problem, method: Method) -> Estimates:
        nonlocal record, latest
        if method.norms is not lineariser.method.norms or own.layout.nobs < problem.layout.nobs:
            return _afresh(own, method, rng)  # a pilot, which the user's start is not for
        estimates, record = _for_known_errors(lineariser_of(own, method), own, start, rng)
        latest = own
        return estimates

    def resume(own: Problem, method: Method, estimates: Estimates) -> Estimates:
        nonlocal latest
        latest = own
        return _resume(own, method, estimates)

    found = solve_residual_model(problem, lineariser.method, fresh, resume, progress)
    return Estimated(found, record, latest.with_residual(found.phi, found.deferred))


def _afresh(problem: Problem, method: Method, rng: np.random.Generator) -> Estimates:
    return _for_known_errors(lineariser_of(problem, method), problem, None, rng)[0]


def _resume(problem: Problem, method: Method, estimates: Estimates) -> Estimates:
    """Go on from the estimates of a problem that differs little."""
    state = to_working(problem, estimates)
    if method.classical:
        return _maximum(problem, method, state.factors)
    return solve_robust(lineariser_of(problem, method), problem, state, resumes=True)


def _maximum(problem: Problem, method: Method, start: list[Array] | None = None) -> Estimates:
    reml = method.name == "REML"
    fit = maximise_likelihood(problem, problem.response, reml, start, method.maxiter, method.tol)
    outcome = bool(fit.converged[0]), fit.n_iter, float(-fit.deviance[0] / 2)
    return to_estimates(problem, fit.state(), fit.fixed_inverse[0], *outcome)


def _for_known_errors(
    lineariser: Lineariser,
    problem: Problem,
    start: Start,
    rng: np.random.Generator,
    progress: Progress | None = None,
) -> tuple[Estimates, RansacRecord | None]:
    method = lineariser.method
    if method.classical:
        return _maximum(problem, method), None
    if method.norms.rejects:
        if isinstance(start, Ransac):
            raise ValueError("setting='RSEmm' has its own search; leave out the RANSAC start.")
        given = None if isinstance(start, str) else start
        return solve_rejecting(problem, method, given, rng, progress), None
    if isinstance(start, Ransac):
        return fit_by_ransac(lineariser, problem, start, rng, progress)
    if start is None and method.name == "DASscore" and not method.has_several_roots(problem):
        # With several roots, the path from REML's start is what chooses between them.
        start = pilot(problem, method, partial(_afresh, rng=rng))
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
