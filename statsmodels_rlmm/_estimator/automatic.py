"""The choice between DAStau and DASscore.

DAStau is the published estimator, so its fit stands wherever it can be trusted: when every term is
reliable, or when DASscore finds much the same.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from .._common.design import Array
from .consistency.linearisation import Calibration, Lineariser
from .consistency.methods import lineariser_of
from .estimate import Start, estimate
from .estimates import Estimates, to_working
from .iteration.boundary import lift
from .iteration.iterate import Iterate
from .iteration.solve import Progress, solve_robust
from .method import Method
from .problem import Problem, ZeroScaleError
from .shapes import correlations
from .starts.ransac import Ransac, RansacRecord

HERMITE_ROWS = 10_000  # beyond, the Gauss-Hermite rule's bias exceeds sigma's sampling error
_RELIABLE = 0.6  # with less reliability, DAStau's standard deviations fall 5% short or worse
_DIFFERENCE = 0.05  # that matters: relative in a standard deviation, absolute in a correlation
_DETECTED = 0.05  # the reliability at which a variance that DAStau lost is worth a warning
# These decide only how much of each fit is computed, not which one is reported.
_WEAK = 0.55  # the reliability below which, in large data, DASscore is finished first
_OFTEN_ALIKE = 0.45  # the reliability from which it is worth seeing whether DASscore stays close
_CLEARLY = 1.4 * _DIFFERENCE  # a predicted difference that allows for the prediction's error
_STEPS_LEFT = 4  # what remains of a converging iteration, in multiples of its next step
_SETTLED = 0.003  # a step after which a fit is near enough to its end to be compared
_ROUGH_TOL = 1e-3

Choice = tuple[Method, Estimates, RansacRecord | None]
Condition = Callable[[Iterate, float], bool]  # of a point and the size of its next step
Spreads = tuple[Array, Array]  # the standard deviations, and the correlations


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
    try:
        first = fits.run(fits.tau, start, partial(_ends_far, score))
    except (ZeroScaleError, np.linalg.LinAlgError):
        return score()
    if fits.stopped:
        return score()
    if _is_reliable(first[1]):
        return first
    if first[1].converged and _reliability(first[1]) >= _OFTEN_ALIKE and not first[2]:
        fits.resume(fits.score, first, partial(_ends_near, first[1]))
        if fits.stopped:
            return first
    return _preferred(first, score())


def _in_relay(fits: _Fits, start: Start) -> Choice:
    """Finish only the method that is going to be reported, as far as that can be foreseen."""
    verdict: list[bool] = []

    def may_lose(point: Iterate, size: float) -> bool:
        if size < _SETTLED and not verdict:
            verdict.append(not _falls_clearly(fits.tau, point))
        return any(verdict)

    try:
        first = second = fits.run(fits.tau, start, _is_weakening)
    except (ZeroScaleError, np.linalg.LinAlgError):
        return fits.run(fits.score, start)
    if fits.stopped:
        second = fits.resume(fits.score, first, may_lose)
        if verdict == [False]:
            return second
        first = fits.resume(fits.tau, second, partial(_ends_far, lambda: second))
        if fits.stopped:
            return fits.resume(fits.score, second)
        gap = _difference(_spreads(first[1]), _spreads(second[1]))
        if first[1].converged and verdict and gap + _STEPS_LEFT * _SETTLED < _DIFFERENCE:
            return first
    if _is_reliable(first[1]):
        return first
    if not first[1].converged:
        return _preferred(first, fits.run(fits.score, start))
    second = fits.resume(fits.score, second, partial(_ends_near, first[1]))
    return first if fits.stopped else _preferred(first, second)


def _is_weakening(point: Iterate, size: float) -> bool:
    """Say whether DAStau has a weak term that is still shrinking."""
    sides = (point.term_equation(t) for t, own in enumerate(point.reliability) if own < _WEAK)
    return any(np.linalg.eigvalsh(each.observed - each.expected)[0] < 0 for each in sides)


def _ends_near(tau: Estimates, point: Iterate, size: float) -> bool:
    """Say whether DASscore will end close to DAStau, even if several more such steps follow."""
    return _difference(_spreads_at(point), _spreads(tau)) + _STEPS_LEFT * size < _DIFFERENCE


def _ends_far(score: Callable[[], Choice], point: Iterate, size: float) -> bool:
    """Say whether DAStau has settled with a weak term, and clearly away from DASscore."""
    if size > _SETTLED or min(point.reliability) >= _OFTEN_ALIKE:
        return False
    return _difference(_spreads_at(point), _spreads(score()[1])) > _CLEARLY


def _falls_clearly(tau: Lineariser, score: Iterate) -> bool:
    """Say whether one scoring step of DAStau, which stops short, leaves DASscore far behind."""
    linearised, factors = tau.at(score.factors), score.limits
    calibration = Calibration(linearised.dof, np.empty(0), tau.block_ratios(linearised, _ROUGH_TOL))
    for t, (term, moments) in enumerate(zip(tau.problem.terms, linearised.terms, strict=True)):
        if 0 < moments.reliability < _RELIABLE:
            effects = score.effects.unknowns[term.positions] / score.sigma
            sides = tau.term_equation(linearised, calibration, t, effects)
            signals, axes = np.linalg.eigh(moments.signal)
            observed, expected = (
                axes[:, 0] @ side @ axes[:, 0] for side in (sides.observed, sides.expected)
            )
            shrinkage = np.exp(min(observed / expected - 1, 0) / signals[0] / 2)
            factors[t] = score.factors[t] @ axes * np.append(shrinkage, np.ones(term.dim - 1))
    return _difference(_spreads_at(score, factors), _spreads_at(score)) > _CLEARLY


def _preferred(first: Choice, second: Choice) -> Choice:
    """Apply the rule to DAStau's and DASscore's finished fits."""
    tau, score = first[1], second[1]
    if not tau.converged:
        return second if score.converged or _reliability(tau) < _RELIABLE else first
    differs = _difference(_spreads(tau), _spreads(score)) > _DIFFERENCE
    return second if differs and _reliability(tau) < _RELIABLE else first


def collapsed_terms(problem: Problem, method: Method, estimates: Estimates) -> list[int]:
    """Return the terms that are singular only because zero attracts DAStau and DASvar."""
    if method.has_scores or not (estimates.singular and estimates.converged):
        return []
    scoring = replace(_scoring(method), tol=_ROUGH_TOL)
    start = lift(problem, to_working(problem, estimates))
    try:
        other = solve_robust(lineariser_of(problem, scoring), problem, start)
    except (ZeroScaleError, np.linalg.LinAlgError):
        return []
    pairs = zip(estimates.reliability or (), other.reliability or (), strict=True)
    return [t for t, (own, theirs) in enumerate(pairs) if own < _ROUGH_TOL and theirs > _DETECTED]


def _scoring(method: Method) -> Method:
    return replace(method, name="DASscore", integration="accurate")


def _reliability(estimates: Estimates) -> float:
    return min(estimates.reliability or (0.0,))


def _is_reliable(estimates: Estimates) -> bool:
    return estimates.converged and _reliability(estimates) >= _RELIABLE


def _difference(one: Spreads, two: Spreads) -> float:
    """Return the largest difference in a standard deviation or a correlation."""
    relative = np.abs(one[0] - two[0]) / (np.maximum(one[0], two[0]) + 1e-300)
    return float(np.append(relative, np.abs(one[1] - two[1])).max())


def _spreads(fit: Estimates) -> Spreads:
    return _spreads_of(fit.sigma, fit.factors)


def _spreads_at(point: Iterate, factors: Sequence[Array] = ()) -> Spreads:
    pairs = zip(point.problem.terms, factors or point.limits, strict=True)
    return _spreads_of(point.sigma, [term.transform @ u for term, u in pairs])


def _spreads_of(sigma: float, factors: Sequence[Array]) -> Spreads:
    lengths = [np.linalg.norm(factor, axis=1) for factor in factors]
    return sigma * np.hstack([1, *lengths]), np.hstack([correlations(u) for u in factors])
