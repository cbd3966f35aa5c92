"""Newton's method on the profiled deviance.

The iterative solver gives no determinant, so its steps are judged by the gradient alone.
"""

from __future__ import annotations

import numpy as np

from .._design import Array
from .profiled import ProfiledDeviance


def minimise(
    likelihood: ProfiledDeviance,
    parameters: Array,
    members: Array,
    maxiter: int,
    tol: float,
    on_floor: bool = False,
) -> tuple[Array, int]:
    """Move the members' `parameters` to the minimum, shortening any step that raises the deviance.

    With `on_floor`, the residual variance is held at its floor.
    """
    count = len(parameters)
    converged = np.zeros(count, bool)
    steps, lowest = np.zeros_like(parameters), np.full(count, np.inf)
    gradients = np.zeros_like(parameters)
    n_iter, iterative = 0, likelihood.problem.layout.solver == "iterative"
    while len(members) and n_iter < maxiter:
        if n_iter % 10 == 0:
            likelihood.rebase(parameters, members)
            steps[:], lowest[:] = 0, np.inf
        n_iter += 1
        trial = parameters[members] + steps[members]
        if on_floor:
            trial = likelihood.rescaled(trial, members)
        point = likelihood.at(trial, members)
        gradient, hessian, units = likelihood.newton(trial, members, point)
        if on_floor:
            gradient, hessian = _hold(likelihood.powers * trial, gradient, hessian, units)
        hessian = _match_secant(hessian, steps[members], gradient - gradients[members], units)
        step, gain = _descend(gradient, hessian, units)
        deviance = point.profiled
        if iterative:  # the change since the last point, by the trapezoid rule
            deviance = np.einsum("bi,bi->b", gradient + gradients[members], steps[members]) / 2
        better = deviance <= lowest[members] + 10 * point.dof * point.rounding
        steps[members] = np.where(better[:, None], step, steps[members] / 3)
        moved = members[better]
        parameters[moved], lowest[moved] = trial[better], 0 if iterative else deviance[better]
        gradients[moved] = gradient[better]
        done = better & (gain < tol**2 + point.dof * (10 * point.rounding) ** 2)
        done |= ~better & (np.abs(steps[members] / units).max(1) < 1e-7)
        converged[members[done]] = True
        members = members[~done & ~point.exhausted]
    return converged, n_iter


def _hold(direction: Array, gradient: Array, hessian: Array, units: Array) -> tuple[Array, Array]:
    """Return a gradient and a Hessian whose Newton step has no part along `direction`."""
    dual = direction / units**2
    dual /= np.einsum("bi,bi->b", dual, direction)[:, None]
    project = np.eye(units.shape[1]) - dual[:, :, None] * direction[:, None, :]
    hessian = project @ hessian @ project.swapaxes(1, 2) + dual[:, :, None] * dual[:, None, :]
    return np.einsum("bij,bj->bi", project, gradient), hessian


def _match_secant(hessian: Array, step: Array, change: Array, units: Array) -> Array:
    """Correct the Hessian along the last step, if that was short, by the change in gradient.

    With few groups the average information is a poor Hessian, and convergence would be slow.
    """
    miss = change - np.einsum("bij,bj->bi", hessian, step)
    metric = step / units**2
    length = np.einsum("bi,bi->b", step, metric)
    dual = metric / np.where((length > 0) & (length < 0.01), length, np.inf)[:, None]
    miss -= 0.5 * np.einsum("bi,bi->b", miss, step)[:, None] * dual
    half = miss[:, :, None] * dual[:, None, :]
    corrected = hessian + half + half.swapaxes(1, 2)
    positive = np.linalg.eigvalsh(corrected * units[:, :, None] * units[:, None, :])[:, 0] > 0
    return np.where(positive[:, None, None], corrected, hessian)


def _descend(gradient: Array, hessian: Array, units: Array) -> tuple[Array, Array]:
    """Return a bounded Newton step that also leaves saddle points, and its promised gain."""
    curvatures, axes = np.linalg.eigh(hessian * units[:, :, None] * units[:, None, :])
    slopes = np.einsum("bij,bi->bj", axes, gradient * units)
    flat = 1e-9 * (np.abs(curvatures).max(1, keepdims=True) + 100)
    lengths = np.abs(slopes) / np.maximum(np.abs(curvatures), flat)
    lengths = np.minimum(np.where(curvatures < -1e3 * flat, np.maximum(lengths, 0.1), lengths), 1)
    gain = (lengths * np.abs(slopes) - np.minimum(curvatures + 1e3 * flat, 0) * lengths**2).sum(1)
    return np.einsum("bij,bj->bi", axes, np.where(slopes > 0, -lengths, lengths)) * units, gain
