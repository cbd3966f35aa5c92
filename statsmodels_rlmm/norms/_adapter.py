"""An adapter that makes any RobustNorm safe at 0, at huge values and for any array shape.

statsmodels' norms overflow to NaN far out and return booleans in places. A user's own may lack
methods, divide by 0, or have a weight other than 1 at 0. Only `psi` is required here.
"""

from __future__ import annotations

import numpy as np
from statsmodels.robust import norms as stock

from .._design import Array
from ._base import Linear, Norm

# Magnitudes at which a norm's behaviour is examined.
PROBE = np.concatenate([2.0 ** np.arange(-10, 14, 0.125), 10.0 ** np.arange(5, 31)])
_TINY = 1e-8


def _call(norm: stock.RobustNorm, method: str, values: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.array(getattr(norm, method)(values.copy()), dtype=float)


class Foreign(Norm):
    """``stretch * norm.psi(x / stretch)``, scaled to have weight 1 at 0."""

    _parameters = ("norm", "stretch")

    def __init__(self, norm: stock.RobustNorm, stretch: float = 1.0) -> None:
        self.norm = norm
        self.stretch = stretch
        name = type(norm).__name__
        try:
            psi = _call(norm, "psi", PROBE)
        except NotImplementedError:
            raise TypeError(f"The norm {name} does not define psi.") from None
        finite = np.logical_and.accumulate(np.isfinite(psi))
        if psi.shape != PROBE.shape or not finite[PROBE <= 100].all():
            raise ValueError(f"{name}.psi must return one finite value for each element.")
        psi, points = psi[finite], PROBE[finite]
        if not np.allclose(_call(norm, "psi", -points), -psi, rtol=1e-7, equal_nan=True):
            raise ValueError(f"The norm {name} is not symmetric: psi(-x) must equal -psi(x).")
        near = np.array([_TINY, 10 * _TINY])
        centre, beside = _call(norm, "psi", near) / near
        if not (centre > 0 and abs(beside / centre - 1) < 1e-3) or psi.min() < -1e-12 * centre:
            raise ValueError(
                f"{name}.psi must have a positive, finite slope at 0 and the sign of its argument."
            )
        self._unit = 1.0 if abs(centre - 1) < 1e-6 else float(centre)
        self._reach = float(points[-1])  # psi is taken as constant from here on.

    def _inner(self, method: str, size: Array) -> Array:
        inside = np.minimum(size, self._reach * self.stretch) / self.stretch
        return _call(self.norm, method, inside) / self._unit

    def _kinks(self) -> tuple[float, ...]:
        # A hint only: most norms change their formula at their tuning constants.
        constants = [value for value in vars(self.norm).values() if isinstance(value, float | int)]
        return tuple(self.stretch * value for value in constants if 0 < value < 4096)

    def _psi(self, size: Array) -> Array:
        return np.where(size == 0, 0.0, self.stretch * self._inner("psi", size))

    def _weight(self, size: Array) -> Array:
        return np.divide(self._psi(size), size, out=np.ones_like(size), where=~(size < _TINY))

    def _slope(self, size: Array) -> Array:
        try:
            slope = self._inner("psi_deriv", size)
        except NotImplementedError:
            slope = np.full_like(size, np.nan)
        missing = ~np.isfinite(slope)
        if missing.any():
            at = np.minimum(size[missing], 1e300)
            step = 1e-6 * (1 + at)
            slope[missing] = (self.psi(at + step) - self.psi(at - step)) / (2 * step)
        return slope

    def _rho(self, size: Array) -> Array:
        if type(self.norm).__module__ != stock.__name__:
            return super()._rho(size)
        beyond = np.clip(size - self._reach * self.stretch, 0, 1e300) * self._psi(size)
        return (
            self.stretch**2 * (self._inner("rho", size) - self._inner("rho", np.zeros(1))) + beyond
        )


def adapt(norm: stock.RobustNorm) -> Norm:
    """Return the norm itself when it is the package's own, or else a safe equivalent."""
    if isinstance(norm, Norm) and type(norm).__module__.startswith(f"{__package__}."):
        return norm
    adapted = Foreign(norm)
    return Linear() if np.allclose(adapted.weights(PROBE), 1, rtol=1e-12, atol=0) else adapted
