"""Norms whose influence function returns to 0."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import gammainc

from .._design import Array
from ._base import Norm, positive


class LQQ(Norm):
    r"""The "linear, quadratic, quadratic" norm, which redescends slowly to 0.

    Parameters
    ----------
    b : float, default 1.4734061
        The length of the first quadratic piece.
    c : float, default 0.9822707
        The end of the linear piece.
    s : float, default 1.5
        One minus the steepest downward slope; between 1 and ``2 + 2 * c / b``.

    Notes
    -----
    The defaults give 95% efficiency for a location. With :math:`a = (2b + 2c - bs)/(s - 1)`,

    .. math::

        \psi(x) = \begin{cases}
            x & 0 \le x \le c \\
            x - s (x - c)^2 / (2b) & c < x \le b + c \\
            (s - 1)(a + b + c - x)^2 / (2a) & b + c < x \le a + b + c \\
            0 & x > a + b + c.
        \end{cases}

    Examples
    --------
    >>> from statsmodels_rlmm.norms import LQQ
    >>> LQQ().weights([0.5, 3.0, 10.0]).round(3)
    array([1.   , 0.364, 0.   ])
    """

    _parameters = ("b", "c", "s")

    def __init__(self, b: float = 1.4734061, c: float = 0.9822707, s: float = 1.5) -> None:
        self.b = positive("b", b)
        self.c = positive("c", c)
        self.s = positive("s", s)
        limit = 2 + 2 * self.c / self.b
        if not 1 < self.s < limit:
            raise ValueError(f"s must lie between 1 and 2 + 2c/b = {limit:.4g}, not {s!r}.")

    def _descent(self) -> float:
        return (2 * self.b + 2 * self.c - self.b * self.s) / (self.s - 1)

    def _kinks(self) -> tuple[float, ...]:
        return self.c, self.b + self.c, self.b + self.c + self._descent()

    def _positions(self, size: Array) -> tuple[Array, Array]:
        """Return the distance gone in the first quadratic piece, and that left in the second."""
        gone = np.clip(size - self.c, 0, self.b)
        return gone, np.clip(self._kinks()[2] - size, 0, self._descent())

    def _psi(self, size: Array) -> Array:
        gone, left = self._positions(size)
        first = size - self.s * gone**2 / (2 * self.b)
        second = (self.s - 1) * left**2 / (2 * self._descent())
        return np.where(size <= self.b + self.c, first, second)

    def _weight(self, size: Array) -> Array:
        outer = np.maximum(size, self.c)
        return self._psi(outer) / outer

    def _slope(self, size: Array) -> Array:
        gone, left = self._positions(size)
        return (1 - self.s * gone / self.b) * (left / self._descent())

    def _rho(self, size: Array) -> Array:
        gone, left = self._positions(size)
        first = np.minimum(size, self.b + self.c) ** 2 / 2 - self.s * gone**3 / (6 * self.b)
        descent = self._descent()
        return first + (self.s - 1) * descent**2 * (1 - (left / descent) ** 3) / 6


class GGW(Norm):
    r"""The generalised Gauss-weight norm, whose influence decays without reaching 0.

    Parameters
    ----------
    a : float, default 1.387
        The scale of the decay.
    b : float, default 1.5
        The exponent of the decay, at least 1.
    c : float, default 1.063
        The end of the linear piece; may be 0.

    Notes
    -----
    The defaults give 95% efficiency for a location. The weight is 1 up to :math:`c`, and
    :math:`\exp(-(|x| - c)^b / (2a))` beyond.

    Examples
    --------
    >>> from statsmodels_rlmm.norms import GGW
    >>> GGW().weights([0.5, 3.0, 10.0]).round(3)
    array([1.   , 0.378, 0.   ])
    """

    _parameters = ("a", "b", "c")

    def __init__(self, a: float = 1.387, b: float = 1.5, c: float = 1.063) -> None:
        self.a = positive("a", a)
        self.b = positive("b", b)
        self.c = 0.0 if c == 0 else positive("c", c)
        if self.b < 1:
            raise ValueError(f"b must be at least 1, or psi has an infinite slope; got {b!r}.")

    def _kinks(self) -> tuple[float, ...]:
        return (self.c,)

    def _excess(self, size: Array) -> Array:
        """Return the distance beyond c, cut off where the weight has underflowed to 0."""
        return np.clip(size - self.c, 0, (1600 * self.a) ** (1 / self.b))

    def _weight(self, size: Array) -> Array:
        return np.exp(-(self._excess(size) ** self.b) / (2 * self.a))

    def _slope(self, size: Array) -> Array:
        excess = self._excess(size)
        rate = (excess > 0) * self.b * excess ** (self.b - 1) / (2 * self.a)
        return self._weight(size) * (1 - (excess + self.c) * rate)

    def _rho(self, size: Array) -> Array:
        exponent = self._excess(size) ** self.b / (2 * self.a)
        flat, rising = (
            (2 * self.a) ** order * math.gamma(order) * gammainc(order, exponent) / self.b
            for order in (1 / self.b, 2 / self.b)
        )
        return np.minimum(size, self.c) ** 2 / 2 + self.c * flat + rising


class Optimal(Norm):
    r"""The polynomial form of the "optimal" norm, which redescends steeply to 0.

    Parameters
    ----------
    c : float, default 1.060158
        The influence function is linear up to ``2 * c`` and 0 beyond ``3 * c``. The default
        gives 95% efficiency for a location.

    Notes
    -----
    With :math:`y = (x/c)^2`, the weight between :math:`2c` and :math:`3c` is
    :math:`0.016 (y - 9)^2 (y - 1.5)`.

    Examples
    --------
    >>> from statsmodels_rlmm.norms import Optimal
    >>> Optimal().weights([2.0, 3.0, 4.0]).round(3)
    array([1.   , 0.103, 0.   ])
    """

    _parameters = ("c",)

    def __init__(self, c: float = 1.060158) -> None:
        self.c = positive("c", c)

    def _kinks(self) -> tuple[float, ...]:
        return 2 * self.c, 3 * self.c

    def _left(self, size: Array) -> Array:
        """Return (9 - y) / 5, which falls from 1 to 0 along the polynomial piece."""
        return (9 - np.clip(np.minimum(size, 4 * self.c) / self.c, 2, 3) ** 2) / 5

    def _weight(self, size: Array) -> Array:
        left = self._left(size)
        return left**2 * (3 - 2 * left)

    def _slope(self, size: Array) -> Array:
        left = self._left(size)
        return self._weight(size) - 2.4 * (9 - 5 * left) * left * (1 - left)

    def _rho(self, size: Array) -> Array:
        left = self._left(size)
        outer = 1.25 * self.c**2 * (1 - left**3 * (2 - left))
        return np.minimum(size, 2 * self.c) ** 2 / 2 + outer


class MScale(Norm):
    """The weight that turns a variance equation into a bisquare M-scale of breakdown point 1/2.

    It is proportional to ``(rho(t) - 1/2) / (t**2 - kappa)``, where ``rho(t) = 1 - u**3`` with
    ``u = max(1 - (t/c)**2, 0)`` and ``rho(sqrt(kappa)) = 1/2``. Dividing out the common root
    leaves a quadratic in u, so nothing is singular at ``t**2 = kappa``.
    """

    _C = 1.547645
    _ROOT = 0.5 ** (1 / 3)  # u at t**2 = kappa

    def _kinks(self) -> tuple[float, ...]:
        return (self._C,)

    def _weight_and_slope(self, size: Array) -> tuple[Array, Array]:
        root = self._ROOT
        squared = (np.minimum(size, 1e150) / self._C) ** 2
        u, gap = np.maximum(1 - squared, 0), np.maximum(squared, 1) - 1 + root
        weight = np.where(u > 0, root**2 + root * u + u**2, 0.5 / gap)
        decline = np.where(u > 0, root + 2 * u, weight / gap)
        centre = root**2 + root + 1
        return weight / centre, (weight - 2 * squared * decline) / centre

    def _weight(self, size: Array) -> Array:
        return self._weight_and_slope(size)[0]

    def _slope(self, size: Array) -> Array:
        return self._weight_and_slope(size)[1]

    def _psi(self, size: Array) -> Array:
        return np.minimum(size, 1e150) * self._weight(size)
