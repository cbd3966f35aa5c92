"""The distribution of the studentized range, for many degrees of freedom at once.

`scipy.stats.studentized_range` integrates anew for each value, which takes minutes for a table
in which every comparison has its own degrees of freedom, and it loses small tail probabilities.
"""

from __future__ import annotations

import numpy as np
from scipy import interpolate, special, stats

from .._common.design import Array
from .._solver.blocks import chunks

_WIDEST = 50.0  # a wider range of standard normal values has a probability below 1e-270
_NODES = 600
_BISECTIONS = 12


class StudentizedRange:
    """The range of `count` standard normal values over an independent ``sqrt(chi2(df) / df)``."""

    def __init__(self, count: int) -> None:
        self.count = count
        widths = _WIDEST * np.linspace(0, 1, 801)[1:, None] ** 2
        offsets, step = np.linspace(-9, 9, 181, retstep=True)
        top = widths / 2 + offsets  # the largest value
        below = special.log_ndtr(top)
        outside = np.minimum(np.exp(special.log_ndtr(top - widths) - below), 1 - 1e-16)
        density = count * stats.norm.pdf(top) * np.exp((count - 1) * below)
        tails = step * (density * -np.expm1((count - 1) * np.log1p(-outside))).sum(1)
        self._log_tail = interpolate.CubicSpline(np.append(0, widths), np.append(0, np.log(tails)))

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
        low, high = (stats.t.isf(alpha / k, distinct) * np.sqrt(2) for k in (2, self.count**2))
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low * high)
            short = self.sf(middle, distinct) > alpha
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        above, below = self.sf(low, distinct), self.sf(high, distinct)
        return (low + (high - low) * (above - alpha) / (above - below))[inverse]
