"""DAStau's factor for rows and scalar blocks: the robust scale of ``z - a psi(z) - r z'``."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ..._design import Array
from ..._solver import blocks
from ...norms._kernel import Kernel
from ..equations import ScaleEquation
from .quadrature import rule

_CELLS = 256  # grid cells for each unit of lambda * a
_COLUMNS = 2 * _CELLS
_EXACT = 400  # up to this many pairs are solved one by one
_BLEND = 0.5, 0.7  # the leverages between which DAStau's tau gives way to the unlinearised one
_LEVERAGES = np.linspace(_BLEND[0], 1 - 1e-6, 51)  # at which the latter is tabulated
NORMAL_GRID = np.linspace(-8, 8, 1601)  # with the mass below, the trapezoid rule for E f(z)
NORMAL_MASS = np.exp(-(NORMAL_GRID**2) / 2) / np.exp(-(NORMAL_GRID**2) / 2).sum()


class ScalarTau:
    """Gives ``tau**2`` divided by its DASvar value, which is a smooth function of (a, r)."""

    def __init__(self, effect: Kernel, scale: Kernel, integration: str) -> None:
        self._scale = scale
        self._lambda, self._nu = effect.moments(1)
        (self._z, self._noise), self._mass = rule(1, integration)
        self._psi = effect.psi(self._z)
        self._spacing = 1 / (_CELLS * self._lambda)
        self._table = np.full((_CELLS + 2) * _COLUMNS, np.nan)  # filled as cells are met

    def __call__(self, leverage: Array, noise: Array, tabulated: bool = False) -> Array:
        if len(leverage) <= _EXACT and not tabulated:
            pairs, inverse = np.unique(np.round(leverage + 1j * noise, 12), return_inverse=True)
            return self.solve(pairs.real, pairs.imag)[inverse]
        ratios = np.empty(len(leverage))
        for part in blocks.chunks(len(leverage), 2):
            ratios[part] = self._interpolate(leverage[part], noise[part])
        return ratios

    def solve(self, leverage: Array, noise: Array) -> Array:
        """Solve the equation for each pair, without interpolation."""
        variance = 1 - 2 * self._lambda * leverage + self._nu * leverage**2 + noise**2
        logs = np.zeros(len(leverage))
        for part in blocks.chunks(len(leverage), len(self._z)):
            points = self._z - leverage[part, None] * self._psi - noise[part, None] * self._noise
            points /= np.sqrt(np.maximum(variance[part, None], 1e-14))
            active = part.start + np.flatnonzero(variance[part] > 1e-12)
            for _ in range(100):
                standardised = points[active - part.start] * np.exp(-logs[active, None])
                step = ScaleEquation.step(
                    ScaleEquation(self._scale, standardised, self._mass).sides()
                )
                logs[active] += step
                active = active[np.abs(step) > 1e-7]
                if not len(active):
                    break
        return np.exp(2 * logs)

    def _interpolate(self, leverage: Array, noise: Array) -> Array:
        x = np.clip(leverage / self._spacing, 0, _CELLS)
        y = np.minimum(noise / self._spacing, _COLUMNS - 2)
        row, column = x.astype(np.intp), y.astype(np.intp)
        corners = (row * _COLUMNS + column) + np.array([[0], [1], [_COLUMNS], [_COLUMNS + 1]])
        values = self._table.take(corners)
        if np.isnan(values.sum()):
            new = np.unique(corners[np.isnan(values)])
            self._table[new] = self.solve(*np.multiply(np.divmod(new, _COLUMNS), self._spacing))
            values = self._table.take(corners)
        x -= row
        y -= column
        low, high = values[::2] + y * (values[1::2] - values[::2])
        ratios = low + x * (high - low)
        outside = np.flatnonzero(column == _COLUMNS - 2)
        ratios[outside] = self.solve(leverage[outside], noise[outside])
        return ratios


scalar_tau = lru_cache(maxsize=16)(ScalarTau)


def blended(effect: Kernel, scale: Kernel, variance: Array, leverage: Array) -> Array:
    """Mend the linearised ``tau**2``, the `variance`, for the rows of a high classical leverage.

    As that goes to 1 a residual vanishes but that tau does not, so sigma would collapse.
    """
    high = np.flatnonzero(leverage > _BLEND[0])
    own = np.minimum(leverage[high], 1)
    exact = (1 - own) * np.interp(own, _LEVERAGES, _unlinearised(effect, scale))
    variance[high] += np.interp(own, _BLEND, (0, 1)) * (exact - variance[high])
    return variance


@lru_cache(maxsize=16)
def _unlinearised(effect: Kernel, scale: Kernel) -> Array:
    """Return ``tau**2 / (1 - h)`` at `_LEVERAGES`, leaving a row's own psi as it is.

    Its residual r solves ``r + a psi(r) = t``, with ``a = h / ((1 - h) lambda)`` and t normal with
    the variance ``1 + a nu / lambda``. Of several roots, the smallest is taken.
    """
    (lam, nu), r, points = effect.moments(1), np.append(0, np.geomspace(1e-6, 1e5, 4000)), []
    for h in _LEVERAGES:
        a = h / ((1 - h) * lam)
        t = np.abs(NORMAL_GRID) * np.sqrt(1 + a * nu / lam)
        points.append(
            np.interp(t, np.maximum.accumulate(r + a * effect.psi(r)), r) / np.sqrt(1 - h)
        )
    ratios = np.ones((len(points), 1))
    for _ in range(30):
        sides = ScaleEquation(scale, points / ratios, NORMAL_MASS).sides()
        ratios *= np.exp(ScaleEquation.step(sides))[:, None]
    return np.square(ratios[:, 0])
