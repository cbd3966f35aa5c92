"""The smoothed Huber norm."""

from __future__ import annotations

import numpy as np
from scipy.special import boxcox

from .._design import Array
from ._base import Norm, positive


def _power(base: Array, exponent: float) -> Array:
    """Return a new array of powers, by repeated squaring when the exponent is whole."""
    if exponent < 2 or exponent % 1:
        return base**exponent
    result = base
    for bit in f"{int(exponent):b}"[1:]:
        result = np.square(result, out=None if result is base else result)
        if bit == "1":
            result *= base
    return result


class SmoothHuber(Norm):
    r"""Huber's norm with the corner of its influence function rounded off.

    Parameters
    ----------
    k : float, default 1.345
        The bound of the influence function. The default gives 95% efficiency for a location.
    s : float, default 10
        The sharpness of the bend. The norm tends to Huber's as `s` grows.

    See Also
    --------
    statsmodels.robust.norms.HuberT : The norm with a sharp corner.

    Notes
    -----
    With :math:`c = k - s^{-s/(s+1)}` and :math:`d = c - s^{1/(s+1)}`,

    .. math::

        \psi(x) = \begin{cases}
            x & |x| \le c \\
            \operatorname{sign}(x) \, (k - (|x| - d)^{-s}) & |x| > c.
        \end{cases}

    Examples
    --------
    >>> from statsmodels_rlmm.norms import SmoothHuber
    >>> SmoothHuber().weights([0.5, 2.0, 10.0]).round(3)
    array([1.   , 0.672, 0.134])
    """

    _parameters = ("k", "s")

    def __init__(self, k: float = 1.345, s: float = 10) -> None:
        self.k = positive("k", k)
        self.s = positive("s", s)
        if self._bend() <= 0:
            raise ValueError(
                f"k must exceed {self.k - self._bend():.4g} when s={s!r}, not {k!r}. "
                "Raise k or s, or use HuberT."
            )

    def _bend(self) -> float:
        return float(self.k - self.s ** (-self.s / (self.s + 1)))

    def _kinks(self) -> tuple[float, ...]:
        return (self._bend(),)

    def _tail(self, size: Array) -> tuple[Array, Array]:
        """Return x = max(size, c) and (c - d) / (x - d), which is exactly 1 up to c."""
        bend = self._bend()
        pole = bend - self.s ** (1 / (self.s + 1))
        outer = np.maximum(size, bend)
        ratio = outer - pole
        return outer, np.divide(bend - pole, ratio, out=ratio)

    def _outer_psi(self, power: Array) -> Array:
        """Turn ``ratio**s`` into psi(max(size, c)), in place."""
        power *= self._bend() - self.k
        power += self.k
        return power

    def _psi(self, size: Array) -> Array:
        psi = self._outer_psi(_power(self._tail(size)[1], self.s))
        return np.minimum(psi, size, out=psi)

    def _weight(self, size: Array) -> Array:
        outer, ratio = self._tail(size)
        return np.divide(self._outer_psi(_power(ratio, self.s)), outer, out=outer)

    def _slope(self, size: Array) -> Array:
        return _power(self._tail(size)[1], self.s + 1)

    def _weight_and_slope(self, size: Array) -> tuple[Array, Array]:
        outer, ratio = self._tail(size)
        power = _power(ratio, self.s)
        ratio *= power
        return np.divide(self._outer_psi(power), outer, out=outer), ratio

    def _rho(self, size: Array) -> Array:
        bend = self._bend()
        outer, ratio = self._tail(np.minimum(size, 1e300))
        rounding = self.s ** ((1 - self.s) / (1 + self.s)) * boxcox(ratio, self.s - 1)
        return np.minimum(size, bend) ** 2 / 2 + self.k * (outer - bend) + rounding
