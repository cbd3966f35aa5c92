"""The choice between DAStau and DASscore.

DAStau is the published estimator, so its fit stands wherever it can be trusted: when every term is
reliable, or when DASscore finds much the same.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._common.messages import warn
from .consistency.linearisation import Lineariser
from .consistency.methods import lineariser_of
from .estimate import Start, estimate
from .estimates import Estimates, to_working
from .foresight import (
    DIFFERENCE,
    RELIABLE,
    ROUGH_TOL,
    MayLose,
    difference,
    ends_far,
    ends_near,
    is_weakening,
    looks_weak,
)
from .iteration.boundary import lift
from .iteration.iterate import Iterate
from .iteration.solve import Progress, solve_robust
from .method import Method
from .problem import Problem, ZeroScaleError
from .starts.ransac import Ransac, RansacRecord
from .starts.reml import rough_reml

HERMITE_ROWS = 10_000  # beyond, the Gauss-Hermite rule's bias exceeds sigma's sampling error
_DETECTED = 0.05  # the reliability at which a variance that DAStau lost is worth a warning
_OFTEN_ALIKE = 0.45  # the reliability from which it is worth seeing whether DASscore stays close

Choice = tuple[Method, Estimates, RansacRecord | None]
Condition = Callable[[Iterate, float], bool]  # of a point and the size of its next step


def choose(
    problem: Problem,
    request: Method,
    start: Start,
    rng: np.random.Generator,
    progress: Progress,
) -> Choice:
    """Fit by DAStau and, if that is in doubt, by DASscore; return the one to report."""
    fits = _Fits(problem, replace(request, name="DAStau", automatic=True), rng, progress)
    # A method may go on from where the other is if no search is to be reported, and the data are
    # so many that other roots hardly differ.
    if problem.layout.nobs > HERMITE_ROWS and not isinstance(start, Ransac):
        return _in_relay(fits, start)
    return _from_the_start(fits, start)


class _Fits:
    """Runs either method until it converges, or until a condition makes the rest needless."""

    def __init__(
        self, problem: Problem, tau: Method, rng: np.random.Generator, progress: Progress
    ) -> None:
        self.problem, self._rng, self._progress = problem, rng, progress
        self.tau, self.score = (lineariser_of(problem, each) for each in (tau, _scoring(tau)))
        self.stopped = False  # whether the condition ended the last fit

    def run(self, by: Lineariser, start: Start, until: Condition | None = None) -> Choice:
        def hear(n_iter: int, point: Iterate, size: float) -> bool:
            self._progress(n_iter, point, size)
            self.stopped = bool(until and until(point, size))
            return self.stopped

        # With a copy of the generator, each method gives what it would if it were named.
        rng = self._rng if start is None else copy.deepcopy(self._rng)
        return by.method, *estimate(by, self.problem, start, rng, hear)

    def resume(self, by: Lineariser, other: Choice, until: Condition | None = None) -> Choice:
        return self.run(by, to_working(self.problem, other[1]), until)


def _from_the_start(fits: _Fits, start: Start) -> Choice:
    """Give each method the numbers that it would have if it were named."""
    score = cache(lambda: fits.run(fits.score, start))

    def has_lost(tau: Iterate, size: float) -> bool:
        far = min(tau.reliability) < _OFTEN_ALIKE and ends_far(lambda: score()[1], 0, tau, size)
        return far and score()[1].converged

    try:
        first = fits.run(fits.tau, start, has_lost)
    except (ZeroScaleError, np.linalg.LinAlgError):
        return score()
    if fits.stopped:
        return score()
    if _is_reliable(first[1]):
        return first
    if first[1].converged and _reliability(first[1]) >= _OFTEN_ALIKE and not first[2]:
        fits.resume(fits.score, first, partial(ends_near, first[1]))
        if fits.stopped:
            return first
    return _preferred(first, score())


def _in_relay(fits: _Fits, start: Start) -> Choice:
    """Finish only the method that is going to be reported, as far as that can be foreseen."""
    problem, norms = fits.problem, fits.tau.method.norms
    begin, weak = start, False
    if start is None and not (fits.tau.method.has_several_roots(problem) or norms.e.is_linear):
        state = rough_reml(problem).state()
        weak = looks_weak(problem, state)
        begin = state if weak else lift(problem, state)
    if not weak:
        try:
            first = second = fits.run(fits.tau, begin, is_weakening)
        except (ZeroScaleError, np.linalg.LinAlgError):
            return fits.run(fits.score, start)
        begin, weak = to_working(problem, first[1]), fits.stopped
    if weak:
        doubt = MayLose(fits.tau)
        second = fits.run(fits.score, begin, doubt)
        if not fits.stopped and second[1].converged:
            return second
        first = fits.resume(fits.tau, second, partial(ends_far, lambda: second[1], doubt.error))
        if fits.stopped:
            return fits.resume(fits.score, second)
        if first[1].converged and difference(first[1], second[1]) + doubt.error < DIFFERENCE:
            return first
    if _is_reliable(first[1]):
        return first
    if not first[1].converged:
        return _preferred(first, fits.run(fits.score, start))
    second = fits.resume(fits.score, second, partial(ends_near, first[1]))
    return first if fits.stopped else _preferred(first, second)


def _preferred(first: Choice, second: Choice) -> Choice:
    """Apply the rule to the finished fits, when DAStau's is not `_is_reliable`."""
    tau, score = first[1], second[1]
    if not tau.converged:
        return second if score.converged or _reliability(tau) < RELIABLE else first
    if score.converged:
        return second if difference(tau, score) > DIFFERENCE else first
    warn(
        f"DASscore did not converge in {score.n_iter} iterations, so this is DAStau's fit, whose "
        "variances and standard errors may be too small. Among few groups, one that can be read as "
        "outlying or as holding outlying rows may leave DASscore no stable solution. Compare the "
        "fit with rho_b=LeastSquares(), which downweights rows only.",
        ConvergenceWarning,
    )
    return first


def collapsed_terms(problem: Problem, method: Method, estimates: Estimates) -> list[int]:
    """Return the terms that are singular only because zero attracts DAStau and DASvar."""
    if method.has_scores or not (estimates.singular and estimates.converged):
        return []
    scoring = replace(_scoring(method), tol=ROUGH_TOL)
    start = lift(problem, to_working(problem, estimates))
    try:
        other = solve_robust(lineariser_of(problem, scoring), problem, start)
    except (ZeroScaleError, np.linalg.LinAlgError):
        return []
    pairs = zip(estimates.reliability or (), other.reliability or (), strict=True)
    return [t for t, (own, theirs) in enumerate(pairs) if own < ROUGH_TOL and theirs > _DETECTED]


def _scoring(method: Method) -> Method:
    return replace(method, name="DASscore", integration="accurate")


def _reliability(estimates: Estimates) -> float:
    return min(estimates.reliability or (0.0,))


def _is_reliable(estimates: Estimates) -> bool:
    return estimates.converged and _reliability(estimates) >= RELIABLE
