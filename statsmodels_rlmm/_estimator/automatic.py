"""The choice between DAStau and DASscore.

DAStau is the published estimator, so its fit stands wherever it can be trusted: when every term is
reliable, or when DASscore finds much the same.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from .._common.design import Array
from .consistency.methods import lineariser_of
from .estimate import Start, estimate
from .estimates import Estimates, to_working
from .iteration.boundary import lift
from .iteration.solve import Progress, solve_robust
from .method import Method
from .problem import Problem, ZeroScaleError
from .starts.ransac import RansacRecord

HERMITE_ROWS = 10_000  # beyond, the Gauss-Hermite rule's bias exceeds sigma's sampling error
_RELIABLE = 0.6  # with less reliability, DAStau's standard deviations fall 5% short or worse
_DIFFERENCE = 0.05  # that matters: relative in a standard deviation, absolute in a correlation
_DETECTED = 0.05  # the reliability at which a variance that DAStau lost is worth a warning
_ROUGH_TOL = 1e-3  # of the fit that looks for one

Choice = tuple[Method, Estimates, RansacRecord | None]


def choose(
    problem: Problem,
    request: Method,
    start: Start,
    rng: np.random.Generator,
    progress: Progress | None,
) -> Choice:
    """Fit by DAStau and, if that is in doubt, by DASscore; return the one to report."""
    tau = replace(request, name="DAStau", automatic=True)

    def fit(method: Method, rng: np.random.Generator) -> Choice:
        return method, *estimate(lineariser_of(problem, method), problem, start, rng, progress)

    spare = copy.deepcopy(rng)  # so that each method gives what it would if it were named
    try:
        first = fit(tau, rng)
    except (ZeroScaleError, np.linalg.LinAlgError):
        return fit(_scoring(tau), spare)
    if first[1].converged and _is_reliable(first[1]):
        return first
    second = fit(_scoring(tau), spare)
    if first[1].converged:
        return second if _difference(first[1], second[1]) > _DIFFERENCE else first
    return second if second[1].converged or not _is_reliable(first[1]) else first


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


def _is_reliable(estimates: Estimates) -> bool:
    return min(estimates.reliability or (0,)) >= _RELIABLE


def _difference(one: Estimates, two: Estimates) -> float:
    """Return the largest difference in a standard deviation or a correlation."""
    (deviations, correlations), (others, related) = _spreads(one), _spreads(two)
    relative = np.abs(deviations - others) / (np.maximum(deviations, others) + 1e-300)
    return float(np.append(relative, np.abs(correlations - related)).max())


def _spreads(estimates: Estimates) -> tuple[Array, Array]:
    lengths = [np.linalg.norm(factor, axis=1) for factor in estimates.factors]
    rows = [u / (n[:, None] + 1e-300) for u, n in zip(estimates.factors, lengths, strict=True)]
    correlations = np.hstack([np.tril(each @ each.T, -1).ravel() for each in rows])
    return estimates.sigma * np.hstack([1, *lengths]), correlations
