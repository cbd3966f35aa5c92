"""Solves the Robust Scoring Equations.

The outer unknowns are log sigma and the terms' coordinates. The `Evaluator` gives their fixed-point
update, `Broyden` turns it into a step, and `Boundary` deals with variances near zero.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..consistency.linearisation import Lineariser
from ..estimates import Estimates, WorkingState, to_estimates
from ..problem import Problem
from .boundary import Boundary
from .broyden import Broyden
from .evaluation import Evaluator
from .iterate import Iterate
from .plain_updates import take_plain_updates

# Hears the number of each step, the point and the size of the step. True ends the iteration.
Progress = Callable[[int, Iterate, float], bool | None]

_FINAL_CHANGE = 100  # at convergence, no residual or effect moves by more tolerances than this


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
    point = Iterate(lineariser, problem, start)
    if point.method.has_several_roots(problem) and not resumes:
        take_plain_updates(point)
    converged, n_iter = _accelerate(point, progress)
    estimates = to_estimates(problem, *point.outcome(), converged, n_iter)
    return replace(estimates, reliability=point.reliability)


def _accelerate(point: Iterate, progress: Progress | None) -> tuple[bool, int]:
    """Iterate to the root; return whether it was reached, and the number of steps."""
    evaluator, boundary = Evaluator(point), Boundary(point)
    update = evaluator.first()
    broyden = Broyden(update.rates[point.free])
    for n_iter in range(1, point.method.maxiter + 1):
        if broyden.stalled:
            update, jacobian = evaluator.recover()
            broyden.restart(jacobian)
        before, free, units, target = point.x, point.free, point.units[point.free], point.x.copy()
        target[free] += broyden.step(update.values[free], units, boundary.fragile(update)[free])
        remaining, tol = point.size(update.values), point.method.tol + point.noise
        size = max(point.size(target - before), remaining)
        if progress and progress(n_iter, point, size):
            return False, n_iter
        boundary.collapse(target, update)
        if (
            size < tol
            and not boundary.release(target, update)
            and point.largest < _FINAL_CHANGE * tol
        ):
            return True, n_iter
        previous, update = update, evaluator.at(target, remaining, tol)
        if np.array_equal(free, point.free):
            broyden.learn((point.x - before)[free], (update.values - previous.values)[free], units)
        else:
            broyden = Broyden(update.rates[point.free])
        update = evaluator.recalibrated(update, tol)
    return False, point.method.maxiter
