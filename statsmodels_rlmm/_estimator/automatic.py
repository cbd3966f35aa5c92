"""The choice between DAStau and DASscore.

DAStau is the published estimator, so its fit stands wherever it can be trusted: when every term is
reliable, or when DASscore finds much the same.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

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
_ROUGH_TOL = 1e-3

Choice = tuple[Method, Estimates, RansacRecord | None]
Spreads = tuple[Array, Array]  # the standard deviations, and the correlations


def choose(
    problem: Problem,
    request: Method,
    start: Start,
    rng: np.random.Generator,
    progress: Progress,
) -> Choice:
    """Fit by DAStau and, if that is in doubt, by DASscore; return the one to report."""
    named = replace(request, name="DAStau", automatic=True)
    tau, score = (lineariser_of(problem, each) for each in (named, _scoring(named)))
    stopped = False

    def fit(by: Lineariser, start: Start, is_clear: Progress | None = None) -> Choice:
        def hear(*step: Any) -> bool:
            nonlocal stopped
            progress(*step)
            stopped = bool(is_clear and is_clear(*step))
            return stopped

        # With a copy of the generator, each method gives what it would if it were named.
        own = rng if start is None else copy.deepcopy(rng)
        return by.method, *estimate(by, problem, start, own, hear)

    # A method may go on from where the other is if no search is to be reported, and the data are
    # so many that other roots hardly differ.
    searches = isinstance(start, Ransac)
    resumes = problem.layout.nobs > HERMITE_ROWS and not searches
    try:
        first = fit(tau, start, _is_weakening if resumes else None)
    except (ZeroScaleError, np.linalg.LinAlgError):
        return fit(score, start)
    if stopped:
        second = fit(score, to_working(problem, first[1]))
        if _falls_clearly(tau, second[1]):
            return second
        return _preferred(fit(tau, to_working(problem, second[1])), second)
    if first[1].converged and _reliability(first[1]) >= _RELIABLE:
        return first
    if first[1].converged and _reliability(first[1]) >= _OFTEN_ALIKE and not searches:
        second = fit(score, to_working(problem, first[1]), partial(_ends_near, first[1]))
        if stopped or resumes:
            return first if stopped else _preferred(first, second)
    return _preferred(first, fit(score, start))


def _is_weakening(n_iter: int, point: Iterate, size: float) -> bool:
    """Say whether DAStau has a weak term that is still shrinking."""
    sides = (point.term_equation(t) for t, own in enumerate(point.reliability) if own < _WEAK)
    return any(np.linalg.eigvalsh(each.observed - each.expected)[0] < 0 for each in sides)


def _ends_near(tau: Estimates, n_iter: int, point: Iterate, size: float) -> bool:
    """Say whether DASscore will end close to DAStau, even if several more such steps follow."""
    pairs = zip(point.problem.terms, point.factors, strict=True)
    spreads = _spreads(point.sigma, [term.transform @ u for term, u in pairs])
    return _difference(spreads, _spreads(tau.sigma, tau.factors)) + _STEPS_LEFT * size < _DIFFERENCE


def _falls_clearly(tau: Lineariser, score: Estimates) -> bool:
    """Say whether one scoring step of DAStau, which stops short, leaves DASscore far behind."""
    state, factors = to_working(tau.problem, score), list(score.factors)
    linearised = tau.at(state.factors)
    calibration = Calibration(linearised.dof, np.empty(0), tau.block_ratios(linearised, _ROUGH_TOL))
    for t, (term, moments) in enumerate(zip(tau.problem.terms, linearised.terms, strict=True)):
        if 0 < moments.reliability < _RELIABLE:
            effects = state.unknowns[term.positions] / state.sigma
            sides = tau.term_equation(linearised, calibration, t, effects)
            signals, axes = np.linalg.eigh(moments.signal)
            observed, expected = (
                axes[:, 0] @ side @ axes[:, 0] for side in (sides.observed, sides.expected)
            )
            fall = min(observed / expected - 1, 0) / signals[0]
            factors[t] = factors[t] @ axes * np.append(np.exp(fall / 2), np.ones(term.dim - 1))
    spreads = (_spreads(score.sigma, each) for each in (factors, score.factors))
    return _difference(*spreads) > _CLEARLY


def _preferred(first: Choice, second: Choice) -> Choice:
    """Apply the rule to DAStau's and DASscore's finished fits."""
    tau, score = first[1], second[1]
    if not tau.converged:
        return second if score.converged or _reliability(tau) < _RELIABLE else first
    differs = _difference(*(_spreads(fit.sigma, fit.factors) for fit in (tau, score))) > _DIFFERENCE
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


def _difference(one: Spreads, two: Spreads) -> float:
    """Return the largest difference in a standard deviation or a correlation."""
    relative = np.abs(one[0] - two[0]) / (np.maximum(one[0], two[0]) + 1e-300)
    return float(np.append(relative, np.abs(one[1] - two[1])).max())


def _spreads(sigma: float, factors: Sequence[Array]) -> Spreads:
    lengths = [np.linalg.norm(factor, axis=1) for factor in factors]
    rows = [u / (length[:, None] + 1e-300) for u, length in zip(factors, lengths, strict=True)]
    correlations = np.hstack([np.tril(each @ each.T, -1).ravel() for each in rows])
    return sigma * np.hstack([1, *lengths]), correlations
