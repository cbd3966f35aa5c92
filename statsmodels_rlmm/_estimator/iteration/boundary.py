"""Rules for variances near zero.

T does not vanish with the variance, so zero attracts the iteration from any small value.
"""

from __future__ import annotations

import numpy as np

from ..._covariance.shapes import lower_factor
from ..._design import Array
from ..._problem import Problem, WorkingState, WorkingTerm
from .evaluation import Evaluation

_SAFE_VARIANCE = 0.4  # times the sampling variance; from less, a start misses interior roots
_VANISHED = 0.1  # times the safe deviation: below it, a start says nothing about the size
_BELOW_ROOT = 0.1  # times the smallest variance that a stable root can have
_TO_ZERO = 20  # a fall of a log deviation that ends on the floor
_FROM_ZERO = 8  # a rise from the floor to a third of the sampling deviation
_RISING = 1e-3  # the update of a held variance that is more than rounding error
_WEAK_RATE = 0.7  # with a stronger signal no unstable root is near


def fragile(now: Evaluation) -> Array:
    """Return the log variances that a long step down could carry past an interior root."""
    return now.state.point.logarithmic & (now.rates < _WEAK_RATE)


def collapse(now: Evaluation) -> Array:
    """Return the step that puts the falling variances below any stable root on the floor."""
    point, limits = now.state.point, [0.0]
    # With t0 the limit of T, a stable root is at least sqrt(t0) times the sampling variance.
    for term, norm in zip(point.problem.terms, point.lineariser.method.norms.b, strict=True):
        lam, nu = norm.moments(term.dim)
        root = np.sqrt(max(nu / lam**2 - 1, 1e-100)) * term.sampling_variance
        limits += [np.log(_BELOW_ROOT * root) / 2] * term.shape.size
    falling = point.free & point.logarithmic & (now.update < 0)
    return -_TO_ZERO * (falling & (now.state.x < limits))


def release(now: Evaluation) -> Array:
    """Return the step that frees any held variance that would rise, as under least squares."""
    point = now.state.point
    return _FROM_ZERO * (point.logarithmic & ~point.free & (now.update > _RISING))


def lift(problem: Problem, state: WorkingState) -> WorkingState:
    """Raise small variances out of the basin in which zero attracts the robust iteration."""
    unknowns, factors = state.unknowns.copy(), []
    for term, factor in zip(problem.terms, state.factors, strict=True):
        factors.append(lifted(term, factor, vanished=1.0))
        unknowns[term.positions] = np.linalg.solve(factors[-1], factor) @ unknowns[term.positions]
    return WorkingState(factors, unknowns, state.sigma)


def lifted(term: WorkingTerm, factor: Array, vanished: float = 0.0) -> Array:
    """Raise small standard deviations to a safe size, and those near zero to `vanished`."""
    axes, deviations, _ = np.linalg.svd(factor)
    safe = np.sqrt(_SAFE_VARIANCE * term.sampling_variance)
    if deviations.min() >= safe:
        return factor
    deviations = np.where(
        deviations > _VANISHED * safe, np.maximum(deviations, safe), max(safe, vanished)
    )
    return term.shape.factor(term.shape.parameters(lower_factor(axes * deviations)))
