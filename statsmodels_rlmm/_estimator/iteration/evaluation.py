"""How accurately the update is evaluated at each point.

Evaluations are lazy at first: one Newton step for the effects, and tau and T only now and then.
Most fits end that way. Where the data say little about a variance, those errors swamp the update,
so a fit that stalls goes on with exact evaluations.
"""

from __future__ import annotations

import numpy as np

from ..._common.design import Array
from .iterate import Iterate, Update

_FIRST_TOL, _LAZY_TOL = 0.05, 0.02  # of the effects, at the start and afterwards
_EXACT_TOL = 1e-9  # for finite differences
_DIFFERENCE = 1e-5  # their step, in the coordinates' units
_SHARE = 0.01  # the error of an exact evaluation, as a share of the last update
_MOST_DRIFT = 0.3  # of the factors, before tau and T are calibrated again
_DRIFT_PER_UPDATE = 30  # or sooner, once their error could hide the update
_LAST_DRIFT, _MOST_LAG = 1000, 1e-3  # in large data they may lag by so many tolerances, up to this
_TOL_PER_DRIFT = 1 / 300  # a calibration need not be more accurate than it will stay


class Evaluator:
    """Moves the point, and brings the effects, tau and T along."""

    def __init__(self, point: Iterate) -> None:
        self._point, self._exact = point, False

    def first(self) -> Update:
        self._point.solve_effects(_FIRST_TOL)
        return self._point.update()

    def at(self, target: Array, remaining: float, tol: float) -> Update:
        """Return the update at `target`; `remaining` is the size of the last one."""
        if self._exact:
            return self._exactly(target, _SHARE * max(min(remaining, 1), tol / 10))
        self._point.place(target)
        self._point.solve_effects(_LAZY_TOL)
        return self._point.update()

    def recalibrated(self, update: Update, tol: float) -> Update:
        """Return `update`, or a new one if tau and T were out of date."""
        point = self._point
        lag = max(tol, min(_LAST_DRIFT * tol, _MOST_LAG) * point.is_large)
        allowed = min(_MOST_DRIFT, max(_DRIFT_PER_UPDATE * point.size(update.values), lag))
        if point.drift <= allowed:
            return update
        point.calibrate(max(_TOL_PER_DRIFT * point.drift, tol / 10))
        point.aim_sigma()
        if point.is_large:
            point.observe()
        return point.update()

    def recover(self) -> tuple[Update, Array]:
        """Turn exact, and return the update with its Jacobian in the free coordinates."""
        if self._exact:  # and it has stalled again
            self._point.raise_floors()
        self._exact, point = True, self._point
        update = self._exactly(point.x, _EXACT_TOL)
        centre, free, columns = point.x, point.free, []
        for step in _DIFFERENCE * np.diag(point.units)[free]:
            change = self._exactly(centre + step, _EXACT_TOL).values - update.values
            columns.append(change[free] / step.sum())
        self._exactly(centre, _EXACT_TOL)
        return update, np.column_stack(columns)

    def _exactly(self, target: Array, tol: float) -> Update:
        self._point.place(target)
        self._point.calibrate(tol)
        self._point.solve_effects(tol)
        return self._point.update()
