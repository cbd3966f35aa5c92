"""One entry point for every method and start."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._design import Array
from .._likelihood.maximum import maximise_likelihood
from .._problem import CollinearError, Problem, WorkingState, ZeroScaleError
from .consistency.linearisation import Lineariser
from .consistency.methods import lineariser_of
from .estimates import Estimates, to_estimates, to_working
from .iteration.boundary import lift
from .iteration.solve import Progress, solve_robust
from .method import Method
from .rejection.rounds import solve_rejecting
from .residual_model.outer import solve_residual_model
from .starts.pilot import PILOT_TOL, pilot_rows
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
    if start is None:
        start = _pilot(problem, lineariser.method, rng)
    if not problem.design.residual.size:
        return _for_known_errors(lineariser, problem, start, rng, progress)
    if isinstance(start, Estimates) and np.shape(start.phi) == problem.design.residual.phi.shape:
        problem = problem.with_residual(start.phi)
    records = []

    def fresh(problem: Problem, method: Method) -> Estimates:
        own = start if method.norms is lineariser.method.norms else None
        estimates, record = _for_known_errors(lineariser_of(problem, method), problem, own, rng)
        records.append(record)
        return estimates

    return solve_residual_model(problem, lineariser.method, fresh, _resume, progress), records[-1]


def _pilot(problem: Problem, method: Method, rng: np.random.Generator) -> Estimates | None:
    """Return rough estimates from a part of large data, if they make a better start than REML's."""
    # Where a group can have two roots, the path from REML's start is what chooses between them.
    has_one_root = method.name == "DASscore" and not method.has_several_roots(problem)
    gains = has_one_root or problem.design.residual.size
    if not gains or method.redescends or (rows := pilot_rows(problem)) is None:
        return None
    method = replace(method.take(rows), tol=PILOT_TOL)
    try:
        part = Problem(problem.design.take(rows))
        found = estimate(lineariser_of(part, method), part, None, rng)[0]
    except (CollinearError, ZeroScaleError, np.linalg.LinAlgError):
        return None
    return replace(found, spherical=()) if found.converged else None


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
