"""The studentized range and maximum, for many degrees of freedom at once.

`scipy.stats.studentized_range` integrates anew for each value, which takes minutes for a table
in which every comparison has its own degrees of freedom, and it loses small tail probabilities.
"""

from __future__ import annotations

import numpy as np
from scipy import interpolate, special, stats

from .._design import Array
from .._solver.blocks import chunks

_WIDEST = 50.0  # a wider range of standard normal values has a probability below 1e-270
_NODES = 600
_BISECTIONS = 12
_SAMPLE = 2**15
_LIMITS = np.append(np.linspace(0, 5, 21), [5.5, 6, 7, 8, 10, 13])  # in standard deviations


class Studentized:
    """A width of normal values over an independent ``sqrt(chi2(df) / df)``.

    The width is the largest absolute value of `count` variables, each of variance 2, or with
    one of `sides` their largest value.
    """

    count: int
    sides = 2

    def _log_tail(self, widths: Array) -> Array:
        """Return the log of the chance that the width itself is greater."""
        raise NotImplementedError

    def sf(self, values: Array, df: Array) -> Array:
        """Return the upper tail probabilities, by the trapezoidal rule in the log of chi2 / df."""
        result, half = np.empty(len(values)), np.minimum(df, 1e10) / 2
        # Beyond these limits lies a negligible share of the integrand, also far in the tail.
        low = np.log(special.gammaincinv(half, 1e-14) / (half + np.square(values) / 4))
        high = np.log(special.gammainccinv(half, 1e-14) / half)
        for part in chunks(len(values), _NODES):
            logs = np.linspace(low[part], high[part], _NODES)
            density = half[part] * (logs - np.expm1(logs))
            widths = np.minimum(values[part] * np.exp(logs / 2), _WIDEST)
            result[part] = np.exp(density + self._log_tail(widths)).sum(0) / np.exp(density).sum(0)
        return np.minimum(result, 1)

    def isf(self, alpha: float, df: Array) -> Array:
        """Return the critical values, which lie between Student's and Bonferroni's."""
        distinct, inverse = np.unique(df, return_inverse=True)
        shares = alpha / self.sides, alpha / self.sides / (self.count + 1)
        low, high = (stats.t.isf(share, distinct) * np.sqrt(2) for share in shares)
        for _ in range(_BISECTIONS):
            middle = np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2)
            short = self.sf(middle, distinct) > alpha
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        above, below = self.sf(low, distinct), self.sf(high, distinct)
        return (low + (high - low) * (above - alpha) / (above - below))[inverse]


class StudentizedRange(Studentized):
    """Tukey's distribution: the width is the range of `n_means` standard normal values."""

    def __init__(self, n_means: int) -> None:
        self.count = n_means * (n_means - 1) // 2
        widths = _WIDEST * np.linspace(0, 1, 801)[1:, None] ** 2
        offsets, step = np.linspace(-9, 9, 181, retstep=True)
        top = widths / 2 + offsets  # the largest value
        below = special.log_ndtr(top)
        outside = np.minimum(np.exp(special.log_ndtr(top - widths) - below), 1 - 1e-16)
        density = n_means * stats.norm.pdf(top) * np.exp((n_means - 1) * below)
        tails = step * (density * -np.expm1((n_means - 1) * np.log1p(-outside))).sum(1)
        self._spline = interpolate.CubicSpline(np.append(0, widths), np.append(0, np.log(tails)))

    def _log_tail(self, widths: Array) -> Array:
        return self._spline(widths)


class StudentizedMaximum(Studentized):
    """Dunnett's distribution, for variables of any correlation matrix.

    The chance that any variable passes a limit is the sum of their single chances, times the mean
    of 1 / (number that pass) given that a random one does. A fixed quasi-random sample estimates
    that mean, so the relative error is about 0.2%, also far in the tail.
    """

    def __init__(self, correlation: Array, sides: int = 2) -> None:
        self.count = count = len(correlation)
        self.sides, size = sides, np.abs if sides == 2 else np.positive
        self._limits = _LIMITS if sides == 2 else np.append(np.linspace(-6, -0.25, 24), _LIMITS)
        sizes, axes = np.linalg.eigh(correlation)
        root = (axes * np.sqrt(np.maximum(sizes, 0))) @ axes.T
        uniform = stats.qmc.Sobol(count + 2, seed=0).random(_SAMPLE) + 2.0**-31
        values = special.ndtri(uniform[:, 2:]) @ root
        chosen = (uniform[:, 0] * count).astype(np.intp)
        pulls = correlation[chosen]
        others = values - pulls * values[np.arange(_SAMPLE), chosen, None]
        shares, largest = [], size(values).max(1)
        for limit in self._limits:
            beyond = -special.ndtri(uniform[:, 1:2] * special.ndtr(-limit))
            passing = (size(others + pulls * beyond) >= limit).sum(1)
            plain = np.mean(largest >= limit)  # which is the better estimate near 1
            share = plain / (sides * count * special.ndtr(-limit))
            shares.append(plain * share + (1 - plain) * np.mean(1 / np.maximum(passing, 1)))
        self._log_share = interpolate.CubicSpline(self._limits, np.log(shares))

    def _log_tail(self, widths: Array) -> Array:
        limits = widths / np.sqrt(2)
        single = np.log(self.sides * self.count) + special.log_ndtr(-limits)
        return np.minimum(single + self._log_share(np.clip(limits, *self._limits[[0, -1]])), 0)
