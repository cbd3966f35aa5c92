"""The choice between DAStau and DASscore, as `docs/method.md` states it.

DAStau is the published estimator, so its fit stands wherever it can be trusted: in data of moderate
size, when every term is reliable or DASscore finds much the same.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._covariance.shapes import correlations
from .._design import Design
from .._problem import Problem, ZeroScaleError
from .consistency.methods import lineariser_of
from .estimate import Start, estimate
from .estimates import Estimates, to_working
from .iteration.boundary import lift
from .iteration.solve import Progress, solve_robust
from .method import Method
from .starts.ransac import RansacRecord

MOST_DASTAU_ROWS = 10_000  # beyond, DAStau's bias exceeds the sampling error
_RELIABLE = 0.6  # with less reliability, DAStau's standard deviations fall 5% short or worse
_DIFFERENCE = 0.05  # that matters: relative in a standard deviation, absolute in a correlation
_LOST, _DETECTED = 1e-3, 0.05  # reliabilities under DAStau and DASscore that are worth a warning


@dataclass(frozen=True, eq=False)
class Choice:
    """A method and its fit."""

    method: Method
    estimates: Estimates
    ransac: RansacRecord | None = None
    problem: Problem | None = None  # at the estimates of a residual model
    is_fallback: bool = False  # DASscore was called for, but did not converge


def candidates(problem: Problem, request: Method) -> list[Method]:
    """Return the methods that the rule may ask for, in its order."""
    if not request.automatic:
        return [request]
    names = (
        ["DAStau", "DASscore"]
        if suits_dastau(problem.design, problem.layout.nobs)
        else ["DASscore"]
    )
    return [replace(request, name=name) for name in names]


def suits_dastau(design: Design, nobs: int) -> bool:
    """DAStau loses sigma to a residual model, and to a patterned term with an effect a row.

    Without random terms there is no reliability to choose by.
    """
    patterned = (term for term in design.terms if term.structure != "unstructured")
    loses_sigma = design.residual.size or any(term.is_saturated for term in patterned)
    return nobs <= MOST_DASTAU_ROWS and bool(design.terms) and not loses_sigma


def choose(methods: list[Method], fit: Callable[[Method], Choice]) -> Choice:
    """Apply the rule to the `candidates`."""
    if len(methods) == 1:
        return fit(methods[0])
    try:
        first = fit(methods[0])
    except (ZeroScaleError, np.linalg.LinAlgError):
        return fit(methods[1])
    if is_reliable(tau := first.estimates):
        return first
    second = fit(methods[1])
    if second.estimates.converged:
        return first if tau.converged and _are_alike(tau, second.estimates) else second
    if tau.converged:
        return replace(first, is_fallback=True)
    return second if _reliability(tau) < _RELIABLE else first


def fit_by_rule(
    problem: Problem,
    request: Method,
    start: Start,
    rng: np.random.Generator,
    progress: Progress | None = None,
) -> Choice:
    """Fit by the method that is named, or else by the one that the rule chooses."""

    def fit(method: Method) -> Choice:
        # With a copy of the generator, each method gives what it would if it were named.
        own = copy.deepcopy(rng) if request.automatic else rng
        found = estimate(lineariser_of(problem, method), problem, start, own, progress)
        return Choice(method, *found)

    return choose(candidates(problem, request), fit)


def is_reliable(estimates: Estimates) -> bool:
    return estimates.converged and _reliability(estimates) >= _RELIABLE


def by_dasscore(
    problem: Problem, method: Method, estimates: Estimates, tol: float
) -> Estimates | None:
    """Go on from another method's estimates by DASscore; None if that breaks down."""
    lineariser = lineariser_of(problem, replace(method, name="DASscore", tol=tol))
    try:
        return solve_robust(lineariser, problem, lift(problem, to_working(problem, estimates)))
    except (ZeroScaleError, np.linalg.LinAlgError):
        return None


def collapsed_terms(problem: Problem, method: Method, estimates: Estimates) -> list[int]:
    """Return the terms that are singular only because zero attracts a named DAStau or DASvar."""
    if method.automatic or method.has_scores or not (estimates.singular and estimates.converged):
        return []
    other = by_dasscore(problem, method, estimates, _LOST) or estimates
    pairs = zip(estimates.reliability or (), other.reliability or (), strict=True)
    return [t for t, (own, theirs) in enumerate(pairs) if own < _LOST and theirs > _DETECTED]


def _reliability(estimates: Estimates) -> float:
    return min(estimates.reliability or (0.0,))


def _are_alike(*fits: Estimates) -> bool:
    one, two = (
        fit.sigma * np.hstack([1, *(np.linalg.norm(u, axis=1) for u in fit.factors)])
        for fit in fits
    )
    first, second = (np.hstack([correlations(u) for u in fit.factors]) for fit in fits)
    gaps = np.append(np.abs(one - two) / (np.maximum(one, two) + 1e-300), np.abs(first - second))
    return bool(gaps.max() <= _DIFFERENCE)
