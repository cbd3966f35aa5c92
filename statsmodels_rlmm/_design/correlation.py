"""The correlation of two errors in one series, as a function of their times.

Each structure has parameters on Fisher's z scale, or a like one, for which any values within
`bounds` give a positive definite matrix. Its functions take complex parameters, for derivatives.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._utils import Array

_MOST_CORRELATION = 0.9999  # beyond, the data cannot tell a series from a random walk
_LEAST_INNOVATION = 1e-10  # one less the correlation of the closest rows; below, digits run out
_MOST_Z = float(np.arctanh(_MOST_CORRELATION))
# At uneven times rho has powers just above 1, whose slopes leap near 0. Below this they stay fixed.
_LEAST_FOR_SLOPE = 1e-3
_FIRST_CORRELATION = 0.3  # at a typical gap; at 0, the slope of most powers of rho vanishes
_ROUNDING = 1e-4  # of a gap; ages of 8.3 and 9.3 are not exactly 1 apart, least of all in float32


def are_whole(gaps: Array) -> bool:
    return bool(np.all(np.abs(gaps - np.rint(gaps)) < _ROUNDING))


@dataclass(frozen=True)
class AutoRegressive:
    """rho to the power of the gap. The parameter is atanh of the correlation at the least gap."""

    least_gap: float
    typical_gap: float
    signed: bool  # whether the times can tell a negative rho from a positive one

    size, is_markov = 1, True

    @classmethod
    def of(cls, gaps: Array) -> AutoRegressive:
        """Take the positive gaps between the neighbours in each series."""
        signed = are_whole(gaps) and round(gaps.min()) % 2 == 1
        gaps = np.rint(gaps) if signed else gaps
        return cls(float(gaps.min()), float(np.median(gaps)), signed)

    @property
    def bounds(self) -> tuple[float, float]:
        most = self._parameter(_MOST_CORRELATION)
        return -most if self.signed else 0.0, most

    @property
    def start(self) -> Array:
        return np.array([self._parameter(_FIRST_CORRELATION)])

    def between(self, parameters: Array, first: Array, second: Array) -> Array:
        gaps, closest = np.abs(first - second), np.tanh(parameters[0])
        if np.iscomplexobj(closest) and not self.signed and closest.real < _LEAST_FOR_SLOPE:
            closest += _LEAST_FOR_SLOPE - closest.real
        if closest.real >= 0:
            return closest ** (gaps / self.least_gap)
        gaps = np.rint(gaps)
        return (1 - 2 * (gaps % 2)) * (-closest) ** (gaps / self.least_gap)

    def correlations(self, parameters: Array) -> Array:
        """Return rho, the correlation at a gap of 1."""
        return self.between(parameters, np.zeros(1), np.ones(1))

    def _parameter(self, typical: float) -> float:
        closest = typical ** (self.least_gap / self.typical_gap)
        return float(np.arctanh(min(closest, 1 - _LEAST_INNOVATION)))


@dataclass(frozen=True)
class ByVisit:
    """A structure on a few visits, whose times are 0, 1, 2 and so on."""

    n_visits: int

    is_markov = False

    @property
    def bounds(self) -> tuple[float, float]:
        return -_MOST_Z, _MOST_Z

    @property
    def size(self) -> int:
        raise NotImplementedError

    @property
    def start(self) -> Array:
        return np.zeros(self.size)

    def correlations(self, parameters: Array) -> Array:
        """Return one correlation for each parameter."""
        raise NotImplementedError

    def between(self, parameters: Array, first: Array, second: Array) -> Array:
        first, second = first.astype(np.intp), second.astype(np.intp)
        return np.append(1, self.correlations(parameters))[self._places()[first, second]]

    def _places(self) -> Array:
        """Return, for each pair of visits, the rank of its correlation from 1; 0 for itself."""
        raise NotImplementedError


@dataclass(frozen=True)
class CompoundSymmetry(ByVisit):
    """One correlation, above ``-1 / (n_visits - 1)``. Its parameter is Fisher's intraclass z."""

    @property
    def size(self) -> int:
        return 1

    @property
    def bounds(self) -> tuple[float, float]:
        return -_MOST_Z, _MOST_Z + float(np.log(self.n_visits / 2)) / 2

    def correlations(self, parameters: Array) -> Array:
        ratio = np.exp(2 * parameters)
        return (ratio - 1) / (ratio + self.n_visits - 1)

    def _places(self) -> Array:
        return 1 - np.eye(self.n_visits, dtype=np.intp)


@dataclass(frozen=True)
class Toeplitz(ByVisit):
    """A correlation for each lag, from the partial autocorrelations by Durbin's recursion."""

    @property
    def size(self) -> int:
        return self.n_visits - 1

    def correlations(self, parameters: Array) -> Array:
        lags, slopes, variance = parameters[:0], parameters[:0], 1.0
        for partial in np.tanh(parameters):
            lags = np.append(lags, slopes @ lags[::-1] + partial * variance)
            slopes = np.append(slopes - partial * slopes[::-1], partial)
            variance *= 1 - partial**2
        return lags

    def _places(self) -> Array:
        return np.abs(np.subtract.outer(range(self.n_visits), range(self.n_visits)))


@dataclass(frozen=True)
class Pairwise(ByVisit):
    """A correlation for each pair, in the order of `numpy.triu_indices`.

    The parameter of a pair is atanh of its partial correlation, given all earlier visits than both
    (Lewandowski, Kurowicka and Joe 2009).
    """

    @property
    def size(self) -> int:
        return self.n_visits * (self.n_visits - 1) // 2

    def correlations(self, parameters: Array) -> Array:
        pairs = np.triu_indices(self.n_visits, 1)
        partial = np.zeros((self.n_visits,) * 2, parameters.dtype)
        partial[pairs] = np.tanh(parameters)
        root = partial + np.eye(self.n_visits)
        root[1:] *= np.cumprod(np.sqrt(1 - partial[:-1] ** 2), axis=0)
        return (root.T @ root)[pairs]

    def _places(self) -> Array:
        places = np.zeros((self.n_visits,) * 2, np.intp)
        places[np.triu_indices(self.n_visits, 1)] = 1 + np.arange(self.size)
        return places + places.T


Correlation = AutoRegressive | ByVisit
