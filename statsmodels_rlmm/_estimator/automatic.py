"""The choice between DAStau and DASscore.

DAStau is the published estimator, so its fit stands wherever it can be trusted: when every term is
reliable, or when DASscore finds much the same.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._common.design import Array
from .consistency.methods import lineariser_of
from .estimate import Start, estimate
from .estimates import Estimates, to_working
from .iteration.boundary import lift
from .iteration.iterate import Iterate
from .iteration.solve import Progress, solve_robust
from .method import Method
from .problem import Problem, ZeroScaleError
from .starts.ransac import Ransac, RansacRecord

HERMITE_ROWS = 10_000  # beyond, the Gauss-Hermite rule's bias exceeds sigma's sampling error
_RELIABLE = 0.6  # with less reliability, DAStau's standard deviations fall 5% short or worse
_DIFFERENCE = 0.05  # that matters: relative in a standard deviation, absolute in a correlation
_WEAK = 0.45  # the reliability below which DAStau's fit is seldom the one to report
_CLEARLY = 2 * _DIFFERENCE  # between an unfinished fit and a finished one
_STEPS_LEFT = 4  # what remains of a converging iteration, in multiples of its next step
_DETECTED = 0.05  # the reliability at which a variance that DAStau lost is worth a warning
_ROUGH_TOL = 1e-3  # of the fit that looks for one

Choice = tuple[Method, Estimates, RansacRecord | None]
Spreads = tuple[Array, Array]  # the standard deviations, and the correlations


def choose(
    problem: Problem,
    request: Method,
    start: Start,
    rng: np.random.Generator,
    progress: Progress | None,
) -> Choice:
    """Fit by DAStau and, if that is in doubt, by DASscore; return the one to report."""
    tau = replace(request, name="DAStau", automatic=True)
    score = _scoring(tau)

    def fit(method: Method, start: Start, stop: _Stop | None = None) -> Choice:
        def hear(n_iter: int, point: Iterate, size: float) -> bool:
            if progress:
                progress(n_iter, point, size)
            return stop is not None and stop.at(point, size)

        # With a copy of the generator, each method gives what it would if it were named.
        own = rng if start is None else copy.deepcopy(rng)
        return method, *estimate(lineariser_of(problem, method), problem, start, own, hear)

    # Large data have one root that matters, so each method can go on from where the other is.
    shortcuts = not isinstance(start, Ransac)
    is_large = shortcuts and problem.layout.nobs > HERMITE_ROWS
    weak = _Weakening()
    try:
        first = fit(tau, start, weak if is_large else None)
    except (ZeroScaleError, np.linalg.LinAlgError):
        return fit(score, start)
    if weak.stopped:
        second = fit(score, first[1])
        below = _Below(second[1])
        if below.holds(_spreads(first[1]), first[1].reliability or ()):
            return second
        first = fit(tau, first[1], below)
        return second if below.stopped else _preferred(first, second)
    if first[1].converged and _reliability(first[1]) >= _RELIABLE:
        return first
    if shortcuts and first[1].converged and _reliability(first[1]) >= _WEAK:
        second = fit(score, first[1], near := _Near(first[1]))
        if near.stopped:
            return first
        if is_large:
            return _preferred(first, second)
    return _preferred(first, fit(score, start))


def _preferred(first: Choice, second: Choice) -> Choice:
    """Apply the rule to DAStau's and DASscore's finished fits."""
    tau, score = first[1], second[1]
    if not tau.converged:
        return second if score.converged or _reliability(tau) < _RELIABLE else first
    differs = _difference(_spreads(tau), _spreads(score)) > _DIFFERENCE
    return second if differs and _reliability(tau) < _RELIABLE else first


class _Stop:
    """Ends an iteration as soon as it is clear what its end would mean for the choice."""

    stopped = False

    def at(self, point: Iterate, size: float) -> bool:
        self.stopped = self._is_clear(point, size)
        return self.stopped

    def _is_clear(self, point: Iterate, size: float) -> bool:
        raise NotImplementedError


class _Weakening(_Stop):
    """DAStau's reliability is low and still falling."""

    _last = 0.0

    def _is_clear(self, point: Iterate, size: float) -> bool:
        last, self._last = self._last, min(point.reliability)
        return self._last < min(last, _WEAK)


class _Below(_Stop):
    """DAStau, on its way down, is already well below DASscore's estimates."""

    def __init__(self, score: Estimates) -> None:
        self._score = score

    def holds(self, spreads: Spreads, reliability: Sequence[float]) -> bool:
        pairs = zip(reliability, self._score.reliability or (), strict=True)
        lower = any(own < min(_WEAK, (1 - _CLEARLY) ** 2 * theirs) for own, theirs in pairs)
        return lower and _difference(spreads, _spreads(self._score)) > _CLEARLY

    def _is_clear(self, point: Iterate, size: float) -> bool:
        return self.holds(_spreads(point), point.reliability)


class _Near(_Stop):
    """DASscore will end close to DAStau's estimates, even if several more such steps follow."""

    def __init__(self, tau: Estimates) -> None:
        self._tau = _spreads(tau)

    def _is_clear(self, point: Iterate, size: float) -> bool:
        return _difference(_spreads(point), self._tau) + _STEPS_LEFT * size < _DIFFERENCE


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


def _difference(one: Spreads, two: Spreads) -> float:
    """Return the largest difference in a standard deviation or a correlation."""
    relative = np.abs(one[0] - two[0]) / (np.maximum(one[0], two[0]) + 1e-300)
    return float(np.append(relative, np.abs(one[1] - two[1])).max())


def _spreads(fit: Estimates | Iterate) -> Spreads:
    factors = fit.factors
    if isinstance(fit, Iterate):
        factors = [term.transform @ u for term, u in zip(fit.problem.terms, factors, strict=True)]
    lengths = [np.linalg.norm(factor, axis=1) for factor in factors]
    rows = [u / (length[:, None] + 1e-300) for u, length in zip(factors, lengths, strict=True)]
    correlations = np.hstack([np.tril(each @ each.T, -1).ravel() for each in rows])
    return fit.sigma * np.hstack([1, *lengths]), correlations
