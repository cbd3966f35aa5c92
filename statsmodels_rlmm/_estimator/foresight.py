"""How far DAStau and DASscore are apart, and how far they will be once they have converged.

The forecasts decide only how much of each fit `automatic` computes, not which one it reports.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .._common.design import Array
from .consistency.linearisation import Calibration, Lineariser
from .estimates import Estimates, WorkingState
from .iteration.iterate import Iterate
from .problem import Problem
from .rejection.bulk import QUARTILE, quantile
from .shapes import correlations

RELIABLE = 0.6  # with less reliability, DAStau's standard deviations fall 5% short or worse
DIFFERENCE = 0.05  # that matters: relative in a standard deviation, absolute in a correlation
ROUGH_TOL = 1e-3
_WEAK = 0.55  # the reliability below which, in large data, DASscore is finished first
_CLEARLY = 1.4 * DIFFERENCE  # a predicted difference that allows for the prediction's error
_STEPS_LEFT = 4  # what remains of a converging iteration, in multiples of its next step
_LEAST_SIGNAL = 1e-3  # a variance over its sampling variance
_SETTLED = 0.003  # a step after which a fit is near enough to its end to be compared

_Spreads = tuple[Array, Array]  # the standard deviations, and the correlations


def difference(one: Estimates, two: Estimates) -> float:
    """Return the largest difference in a standard deviation or a correlation."""
    return _difference(_spreads(one.sigma, one.factors), _spreads(two.sigma, two.factors))


def looks_weak(problem: Problem, reml: WorkingState) -> bool:
    """Say whether REML has a weak term, even if outliers had not inflated its sigma."""
    residuals = problem.residuals(reml.factors, reml.unknowns)
    inflation = np.mean(np.square(residuals)) / (quantile(np.abs(residuals)) / QUARTILE) ** 2
    pairs = zip(problem.terms, reml.factors, strict=True)
    signal = min(np.linalg.norm(u, -2) ** 2 / term.sampling_variance for term, u in pairs)
    return bool(signal * max(inflation, 1) < _WEAK / (1 - _WEAK))


def is_weakening(tau: Iterate, size: float) -> bool:
    """Say whether DAStau has a weak term that is still shrinking."""
    sides = (tau.term_equation(t) for t, own in enumerate(tau.reliability) if own < _WEAK)
    return any(np.linalg.eigvalsh(each.observed - each.expected)[0] < 0 for each in sides)


def ends_near(tau: Estimates, score: Iterate, size: float) -> bool:
    """Say whether DASscore will end close to DAStau."""
    return _gap(score, tau) + _error(score, size) < DIFFERENCE


def ends_far(score: Callable[[], Estimates], error: float, tau: Iterate, size: float) -> bool:
    """Say whether DAStau will end weak, and away from DASscore, which may be `error` off."""
    if size > _SETTLED or min(tau.reliability) >= _WEAK:
        return False
    return _gap(tau, score()) - _error(tau, size) - error > DIFFERENCE


class MayLose:
    """Stops DASscore once it has settled, unless DAStau would clearly fall far below it."""

    def __init__(self, tau: Lineariser) -> None:
        self._tau, self.error = tau, np.inf  # what remained of the iteration at that point

    def __call__(self, score: Iterate, size: float) -> bool:
        if size > _SETTLED or self.error < np.inf:
            return False
        self.error = _error(score, size)
        fallen = _spreads_at(score, _after_a_step(self._tau, score))
        return _difference(fallen, _spreads_at(score, score.limits)) <= _CLEARLY


def _after_a_step(tau: Lineariser, score: Iterate) -> list[Array]:
    """Return the factors after one scoring step of DAStau, which stops short of its root."""
    linearised, factors = tau.at(score.factors), score.limits
    calibration = Calibration(linearised.dof, np.empty(0), tau.block_ratios(linearised, ROUGH_TOL))
    for t, (term, moments) in enumerate(zip(tau.problem.terms, linearised.terms, strict=True)):
        if 0 < moments.reliability < RELIABLE:
            effects = score.effects.unknowns[term.positions] / score.sigma
            sides = tau.term_equation(linearised, calibration, t, effects)
            signals, axes = np.linalg.eigh(moments.signal)
            weakest, variance = axes[:, 0], calibration.block_variance(linearised, t).mean(-1)
            excess = weakest @ (sides.observed - sides.expected) @ weakest
            fall = min(excess, 0) / (weakest @ variance @ weakest * sides.rate() * signals[0])
            factors[t] = score.factors[t] @ axes
            factors[t][:, 0] *= np.exp(fall / 2)
    return factors


def _error(point: Iterate, size: float) -> float:
    """Bound the change of a `difference` still to come. Small deviations are the most sensitive."""
    signals = np.hstack(
        [
            np.square(w.transform @ u).sum(1) / np.square(w.transform).sum(1) / w.sampling_variance
            for w, u in zip(point.problem.terms, point.limits, strict=True)
        ]
    )
    if point.method.has_scores:  # zero does not attract, so a variance may yet leave it
        signals = np.maximum(signals, _LEAST_SIGNAL)
    return _STEPS_LEFT * size * (1 + 1 / signals.min(where=signals > 0, initial=np.inf))


def _gap(point: Iterate, fit: Estimates) -> float:
    return _difference(_spreads_at(point, point.limits), _spreads(fit.sigma, fit.factors))


def _difference(one: _Spreads, two: _Spreads) -> float:
    relative = np.abs(one[0] - two[0]) / (np.maximum(one[0], two[0]) + 1e-300)
    return float(np.append(relative, np.abs(one[1] - two[1])).max())


def _spreads_at(point: Iterate, factors: Sequence[Array]) -> _Spreads:
    pairs = zip(point.problem.terms, factors, strict=True)
    return _spreads(point.sigma, [term.transform @ u for term, u in pairs])


def _spreads(sigma: float, factors: Sequence[Array]) -> _Spreads:
    lengths = [np.linalg.norm(factor, axis=1) for factor in factors]
    return sigma * np.hstack([1, *lengths]), np.hstack([correlations(u) for u in factors])
