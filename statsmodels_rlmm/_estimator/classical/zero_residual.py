"""The boundary at which the residual variance is zero, as in AR(1) without a nugget.

Relative to sigma the other variances are infinite there, and Newton's method crawls towards that.
So the residual variance is held at `RESIDUAL_FLOOR`, and that fit is compared with the free one.
"""

from __future__ import annotations

import numpy as np

from ..._common.design import Array
from ..problem import RESIDUAL_FLOOR
from .newton import minimise
from .profiled import RIDGE, Likelihood, Point

# The floor is tried after so many iterations, by a fit that has not converged or has come near it.
BEFORE_FLOOR, _NEAR_FLOOR = 30, 1e-3
_AWAY_FROM_FLOOR = 1e-4  # where a fit goes on that came too near to find its way back
# On the floor the gradient of a much smaller term is rounding error, so a fit has also converged
# if so many more iterations gain less deviance than this.
_LAST_ITERATIONS, _STALLED = 10, 1e-4


def minimise_saturated(
    likelihood: Likelihood, parameters: Array, maxiter: int, tol: float
) -> tuple[Array, int, Array]:
    """Minimise, allowing for a residual variance of zero, as in AR(1) without a nugget.

    Also return how the deviance changes from the floor to zero, for the fits that end there.
    """
    members, n_iter = np.arange(len(parameters)), 0
    converged, limit = np.zeros(len(members), bool), np.zeros(len(members))
    for most in (BEFORE_FLOOR, maxiter):
        done, count = minimise(likelihood, parameters, members, most - n_iter, tol)
        converged, n_iter = converged | done, n_iter + count
        ratio = likelihood.floor_ratio(parameters[members], members)
        members = members[ratio > np.where(converged[members], _NEAR_FLOOR, RESIDUAL_FLOOR)]
        if len(members):
            wins, slope, overshot = _try_floor(likelihood, parameters, members, converged, tol)
            converged[members[overshot]] = False
            converged[members[wins]], limit[members[wins]] = True, slope[wins]
        if not len(members := np.flatnonzero(~converged)):
            break
    return converged, n_iter, limit


def _try_floor(
    likelihood: Likelihood, parameters: Array, members: Array, converged: Array, tol: float
) -> tuple[Array, Array, Array]:
    """Move the members to the floor where that is better, and away if they came too near it.

    Return where it is better, the deviance's slope in the log of `floor_ratio`, and who went away.
    """

    def at(values: Array) -> Point:
        return likelihood.at(likelihood.factors(values[members], members, RIDGE), members)

    above = likelihood.floor_ratio(parameters[members], members) < 1
    free = np.where(above, at(parameters).deviance, np.inf)
    held, bases = parameters.copy(), [basis.copy() for basis in likelihood.bases]
    found = minimise(likelihood, held, members, 2 * BEFORE_FLOOR, tol, on_floor=True)[0]
    before = at(held).deviance
    minimise(likelihood, held, members[~found[members]], _LAST_ITERATIONS, tol, on_floor=True)
    point = at(held)
    found = found[members] | (before - point.deviance < _STALLED)
    gradient = likelihood.newton(held[members], members, point)[0]
    slope = (gradient * held[members]) @ likelihood.powers
    rises = slope > point.dof * point.noise
    # A steep fall means rows that no effect explains: the likelihood has no bound at zero.
    gentle = -slope < 0.5 + _NEAR_FLOOR * point.dof
    wins = found & ~rises & gentle & (point.deviance + slope < free + 1e-6)
    overshot = rises & ~(converged[members] & above)
    away = members[overshot]
    held[away] = likelihood.rescaled(held[away], away, _AWAY_FROM_FLOOR)
    moved = np.isin(np.arange(len(held)), members[wins | overshot])
    parameters[moved] = held[moved]
    for basis, before in zip(likelihood.bases, bases, strict=True):
        basis[~moved] = before[~moved]
    return wins, slope, overshot
