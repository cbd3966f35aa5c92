"""The iteration that solves the Robust Scoring Equations.

The outer unknowns are log sigma and the terms' coordinates. `evaluation.py` gives their fixed-point
update, `Broyden` turns it into a step, and `boundary.py` deals with variances near zero.

Evaluations are lazy at first: one Newton step for the effects, and tau and T only now and then.
Most fits end that way. Where the data say little about a variance, those errors swamp the update,
so a fit that stalls goes on with exact evaluations.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..._covariance.coordinates import parametrise, plain_update
from ..._covariance.scoring import Scoring, scoring_of
from ..._design import Array
from ..._problem import Problem, WorkingState
from ..consistency.linearisation import Lineariser
from ..estimates import Estimates, to_estimates
from ..method import Method
from . import boundary
from .broyden import Broyden
from .effects import Effects
from .evaluation import (
    Coordinates,
    Evaluation,
    Point,
    State,
    evaluate,
    is_large,
    sigma_step,
    term_equations,
    update_at,
)

# Is told the method, the number of each step, sigma and the size of the step.
Progress = Callable[[str, int, float, float], None]

_FIRST_TAU_TOL = 1e-2  # of tau and T at the start
_FIRST_TOL, _LAZY_TOL = 0.05, 0.02  # of the effects, at the start and afterwards
_EXACT_TOL, _DIFFERENCE = 1e-9, 1e-5  # for finite differences, and their step in the units
_SHARE = 0.01  # the error of an exact evaluation, as a share of the last update
_MOST_DRIFT = 0.3  # of the factors, before tau and T are calibrated again
_DRIFT_PER_UPDATE = 30  # or sooner, once their error could hide the update
_LAST_DRIFT, _MOST_LAG = 1000, 1e-3  # in large data they may lag by so many tolerances, up to this
_ERROR_PER_LAG = 0.1  # the error that this leaves in the root; shorter steps would gain nothing
_TOL_PER_DRIFT = 1 / 300  # a calibration need not be more accurate than it will stay
_DISPLACEMENT = 0.1  # how far the effects' root moves, in sigmas, for a unit step of a coordinate
_FINAL_CHANGE = 100  # at convergence, no residual or effect moves by more tolerances than this
_RELEASES = 2  # of held variances, or one could leave zero and return for ever

_PLAIN_UPDATES = 30  # the most
_PLAIN_STEPS, _PLAIN_TOL = 4, 0.03  # of reweighted least squares, in each of them
SIGMA_FAR = 0.7  # while log sigma moves by more, the variances would only collapse
SIGMA_NEAR = 0.02  # once it moves by less, the outliers are told apart
_PLAIN_DRIFT, _PLAIN_TAU_TOL = 0.1, 1e-3  # when tau and T are calibrated afterwards, and how well


def solve_robust(
    lineariser: Lineariser,
    problem: Problem,
    start: WorkingState,
    progress: Progress | None = None,
    resumes: bool = False,
) -> Estimates:
    """Iterate from `start`, which has already chosen its root if the fit `resumes`.

    The `lineariser` may come from another response on this design.
    """
    method = lineariser.method
    coordinates = scoring_of if method.has_scores else parametrise
    terms = [coordinates(term.shape, term.sampling_variance) for term in problem.terms]
    point = Point(lineariser, problem, terms, _target(terms, start.sigma, start.factors))
    unknowns = _rotated(point, start.unknowns, start.factors, point.factors)
    effects = Effects.at(problem, method, point.factors, unknowns)
    # DASscore's calibration is exact at any tolerance, so that of a resumed fit may be the last.
    first = replace(point.calibrate(_FIRST_TAU_TOL), is_rough=not (resumes and method.has_scores))
    state = State(point, start.sigma, effects, first)
    if method.has_several_roots(problem) and not resumes:
        state = _plain_updates(state)
    last, converged, n_iter = _accelerate(evaluate(state, _FIRST_TOL), progress)

    state, point = last.state, last.state.point
    factors = [term.limit(piece) for term, piece in zip(last.terms, point.pieces, strict=True)]
    unknowns = _rotated(point, state.effects.unknowns, point.factors, factors)
    covariance = lineariser.split(point.linearised.inverse().fixed)[1]
    found = WorkingState(factors, unknowns, state.sigma)
    estimates = to_estimates(problem, found, covariance, converged, n_iter)
    return replace(estimates, reliability=tuple(t.reliability for t in point.linearised.terms))


def _plain_updates(state: State) -> State:
    """Choose a root by plain fixed-point updates, as robustlmm does.

    A small group with one wild row can be an outlying group or hold an outlying row. Both may solve
    the equations, and an accelerated step could switch from one root to the other.
    """
    terms, working = state.point.terms, state.point.problem.terms
    for _ in range(_PLAIN_UPDATES):
        for _ in range(_PLAIN_STEPS):
            state = replace(state, effects=state.effects.step(state.point.factors, state.sigma, 1))
            if state.effects.distance < _PLAIN_TOL:
                break
        step = sigma_step(state, newton=False)
        state = state.with_sigma_step(step)
        if abs(step) < SIGMA_FAR:
            equations, calibration = term_equations(state, 0)
            factors = [
                boundary.lifted(term, plain_update(factor, sides.observed, sides.expected))
                for term, factor, sides in zip(working, state.point.factors, equations, strict=True)
            ]
            state = replace(state, calibration=calibration)
            state = _moved(state, terms, _target(terms, state.sigma, factors))
        if abs(step) < SIGMA_NEAR:
            break
    if state.point.drift(state.calibration) > _PLAIN_DRIFT:
        return replace(state, calibration=state.point.calibrate(_PLAIN_TAU_TOL))
    return state


def _accelerate(now: Evaluation, progress: Progress | None) -> tuple[Evaluation, bool, int]:
    """Iterate to the root. Also return whether it was reached, and the number of steps."""
    method, exact, releases = now.state.effects.method, False, _RELEASES
    broyden = Broyden(now.rates[now.state.point.free])
    for n_iter in range(1, method.maxiter + 1):
        if broyden.stalled:
            if exact:  # and it has stalled again
                raised = [t.with_higher_floor() if isinstance(t, Scoring) else t for t in now.terms]
                now = replace(now, terms=raised)
            exact, (now, jacobian) = True, _differentiate(now)
            broyden.restart(jacobian)
        point, x = now.state.point, now.state.x
        free, units, step = point.free, point.units[point.free], np.zeros(len(x))
        step[free] = broyden.step(now.update[free], units, boundary.fragile(now)[free])
        remaining = point.size(now.update)
        tol = attainable_tol(point.problem, method) + point.rounding
        size = max(point.size(step), remaining)
        if progress:
            progress(method.name, n_iter, now.state.sigma, size)
        step += boundary.collapse(now)
        if size < tol:
            if releases and (freed := boundary.release(now)).any():
                step, releases = step + freed, releases - 1
            elif now.state.effects.largest < _FINAL_CHANGE * tol:
                return now, True, n_iter
        previous = now
        if exact:
            now = _exactly(now, x + step, _SHARE * max(min(remaining, 1), tol / 10))
        else:
            now = evaluate(_moved(now.state, now.terms, x + step), _LAZY_TOL)
        if np.array_equal(free, now.state.point.free):
            broyden.learn((now.state.x - x)[free], (now.update - previous.update)[free], units)
        else:
            broyden = Broyden(now.rates[now.state.point.free])
        now = _recalibrated(now, tol)
    return now, False, method.maxiter


def _recalibrated(now: Evaluation, tol: float) -> Evaluation:
    """Return `now`, or a new evaluation if tau and T were out of date."""
    point, drift = now.state.point, now.state.point.drift(now.state.calibration)
    drift = max(drift, _FIRST_TAU_TOL * now.state.calibration.is_rough)
    lag = max(tol, _lag(point.problem, point.lineariser.method))
    if drift <= min(_MOST_DRIFT, max(_DRIFT_PER_UPDATE * point.size(now.update), lag)):
        return now
    state = replace(now.state, calibration=point.calibrate(max(_TOL_PER_DRIFT * drift, tol / 10)))
    return update_at(state, sigma_step(state))


def attainable_tol(problem: Problem, method: Method) -> float:
    """Return the method's tolerance, or the error that the lag of tau and T leaves."""
    return max(method.tol, _ERROR_PER_LAG * _lag(problem, method))


def _lag(problem: Problem, method: Method) -> float:
    """Return how far the factors may end from where tau and T were calibrated."""
    if method.classical or not is_large(problem):
        return 0.0
    is_noisy = method.has_scores and problem.layout.solver == "iterative"
    return _MOST_LAG if is_noisy else min(_LAST_DRIFT * method.tol, _MOST_LAG)


def _differentiate(now: Evaluation) -> tuple[Evaluation, Array]:
    """Return the exact evaluation, and its update's Jacobian in the free coordinates."""
    now = _exactly(now, now.state.x, _EXACT_TOL)
    point = now.state.point
    columns = [
        (_exactly(now, now.state.x + step, _EXACT_TOL).update - now.update)[point.free] / step.sum()
        for step in _DIFFERENCE * np.diag(point.units)[point.free]
    ]
    return now, np.column_stack(columns)


def _exactly(last: Evaluation, target: Array, tol: float) -> Evaluation:
    state = _moved(last.state, last.terms, target)
    return evaluate(replace(state, calibration=state.point.calibrate(tol)), tol)


def _moved(state: State, terms: Coordinates, target: Array) -> State:
    """Move to `target`, leaving the effects, tau and T behind."""
    point = Point(state.point.lineariser, state.point.problem, terms, target)
    moved = _DISPLACEMENT * point.size(np.append(target[0], point.theta) - state.x)
    effects = replace(state.effects, distance=max(state.effects.distance, moved))
    return State(point, float(np.exp(target[0])), effects, state.calibration)


def _target(terms: Coordinates, sigma: float, factors: Sequence[Array]) -> Array:
    pairs = zip(terms, factors, strict=True)
    return np.hstack([np.log(sigma), *(term.coordinates(factor) for term, factor in pairs)])


def _rotated(point: Point, unknowns: Array, old: list[Array], new: list[Array]) -> Array:
    """Carry spherical effects between triangular factors and the roots that scoring uses."""
    unknowns = unknowns.copy()
    for term, before, after in zip(point.problem.terms, old, new, strict=True):
        if point.lineariser.method.has_scores:
            change = np.linalg.pinv(after, 1e-12) @ before
            unknowns[term.positions] = change @ unknowns[term.positions]
    return unknowns
