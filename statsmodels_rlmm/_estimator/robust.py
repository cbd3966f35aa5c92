"""Solves the Robust Scoring Equations.

The outer unknowns are log sigma and the terms' coordinates. An evaluation brings the effects up
to date and returns the flow, which a `Follower` turns into the next step.

Evaluations are cheap at first: one Newton step for the effects, and tau and T only now and then.
Most fits end that way. Where the data say little about a variance, those errors swamp the flow, so
a fit that stalls goes on with exact evaluations.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._design import Array
from .charts import plain_update
from .estimates import Estimates, WorkingState, to_estimates
from .follower import Follower
from .iterate import Flow, Iterate
from .linearisation import Lineariser
from .problem import Problem
from .starts import lifted

Progress = Callable[[int, float, float], None]  # iteration, sigma, size of the step


def solve_robust(
    lineariser: Lineariser, problem: Problem, start: WorkingState, progress: Progress | None = None
) -> Estimates:
    """Iterate from `start`. The `lineariser` may come from another response on this design."""
    point = Iterate(lineariser, problem, start)
    if point.method.has_several_roots(problem):
        _approach(point)
    converged, n_iter = _follow(point, progress)
    return to_estimates(problem, *point.outcome(), converged, n_iter)


def _approach(point: Iterate) -> None:
    """Begin with plain fixed-point updates, which decide between roots as robustlmm's do.

    A small group with one wild row can be read as an outlying row or as an outlying group. Both
    may solve the equations, and a bolder start can switch from one to the other.
    """
    point.effects.caution = 1.0
    for _ in range(30):
        for _ in range(4):
            if point.effects.step(point.factors, point.sigma)[0] < 0.03:
                break
        point.aim_sigma(newton=False)
        change = abs(point.sigma_step)
        point.move_sigma()
        if change < 0.7:  # while sigma is far off, the variances would only collapse
            factors = []
            for t, term in enumerate(point.problem.terms):
                sides = point.term_equation(t)
                update = plain_update(point.factors[t], sides.observed, sides.expected)
                factors.append(lifted(term, update))
            point.place(point.coordinates(point.sigma, factors))
        if change < 0.02:
            break
    if point.drift > 0.1:
        point.calibrate(1e-3)


def _follow(point: Iterate, progress: Progress | None) -> tuple[bool, int]:
    """Iterate to the root; return whether it was reached, and the number of steps."""
    point.solve_effects(0.05)
    flow, exact, releases = point.flow(), False, 2
    follower = Follower(flow.rates[point.free])
    for n_iter in range(1, point.method.maxiter + 1):
        if follower.stalled:
            exact = True
            flow = _evaluate(point, point.x, 1e-9)
            follower.restart(_differentiate(point, flow))
        free, units, before = point.free, point.units[point.free], point.x
        fragile = (point.logarithmic & (flow.rates < 0.7))[free]
        target = point.x.copy()
        target[free] += follower.step(flow.values[free], units, fragile)
        remaining = float(np.abs(flow.values[free] / units).max())
        size = max(float(np.abs((target - before) / point.units).max()), remaining)
        if progress:
            progress(n_iter, point.sigma, size)
        target[point.doomed(flow)] -= 20
        tol = point.method.tol + point.noise
        if size < tol and point.drift < 5 * tol:
            # Zero does not attract under a least-squares norm, so a variance may ask to leave it.
            rising = point.logarithmic & ~free & (flow.values > 1e-3)
            if releases and rising.any():
                releases -= 1
                target[rising] += 8
            elif point.largest < 100 * tol:
                return True, n_iter

        previous = flow
        if exact:
            flow = _evaluate(point, target, max(min(remaining, 1) / 100, tol / 1000))
        else:
            point.place(target)
            point.solve_effects(0.02 if size > tol else tol)
            flow = point.flow()
        if np.array_equal(free, point.free):
            follower.learn((point.x - before)[free], (flow.values - previous.values)[free], units)
        else:
            follower = Follower(flow.rates[point.free])
        remaining = float(np.abs(flow.values / point.units)[point.free].max())
        if point.drift > min(0.3, max(30 * remaining, tol)):
            point.calibrate(max(point.drift / 300, tol / 10))
            point.aim_sigma()
            flow = point.flow()
    return False, point.method.maxiter


def _evaluate(point: Iterate, target: Array, tol: float) -> Flow:
    """Return the flow at `target`, accurate to `tol`."""
    point.place(target)
    point.calibrate(tol)
    point.solve_effects(tol)
    return point.flow()


def _differentiate(point: Iterate, flow: Flow) -> Array:
    """Return the Jacobian of the free part of the flow by finite differences."""
    centre, free, columns = point.x, point.free, []
    for step in 1e-5 * np.diag(point.units)[free]:
        change = _evaluate(point, centre + step, 1e-9).values - flow.values
        columns.append(change[free] / step.sum())
    _evaluate(point, centre, 1e-9)
    return np.column_stack(columns)
