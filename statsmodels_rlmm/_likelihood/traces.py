"""Traces of products of the inverse marginal covariance, from cross-products alone.

`deviance.py` has the notation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._covariance.negligible import TRACE_LEVERAGE
from .._design import Array
from .deviance import Deviance, Sample


@dataclass(frozen=True, eq=False)
class Direction:
    """A change of one term's relative covariance, in working coordinates."""

    term: int
    change: Array


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Each term's working covariance, by its principal axes and the variances along them.

    A zero variance has no F. Along these axes a tiny one can take its place at no loss of digits.
    """

    axes: Sequence[Array]
    sizes: Sequence[Array]

    @classmethod
    def of(cls, factors: Sequence[Array]) -> Spectrum:
        found = [np.linalg.svd(factor) for factor in factors]
        return cls([each[0] for each in found], [each[1] ** 2 for each in found])

    def roots(self, power: float = 0.5) -> list[Array]:
        return [axes * size**power for axes, size in zip(self.axes, self.sizes, strict=True)]

    def spherical(self, direction: Direction) -> Array:
        """Return F."""
        undo = self.axes[direction.term] / np.sqrt(self.sizes[direction.term])
        return undo.T @ direction.change @ undo

    def at_least(self, floors: Sequence[Array | float], share: float = 1) -> Spectrum:
        pairs = zip(self.sizes, floors, strict=True)
        return replace(self, sizes=[np.maximum(size, share * floor) for size, floor in pairs])

    def resolution(self, sample: Sample) -> list[Array]:
        """Return each variance over its effects' mean leverage: itself plus their noise."""
        terms, largest = sample.problem.terms, max(map(np.max, self.sizes), default=0)
        # Any variance will do whose leverage is small, but well above rounding error.
        probe = self.at_least([1e-6 * term.sampling_variance + 1e-12 * largest for term in terms])
        sums, result = Deviance(sample, probe.roots()).leverages, []
        for term, size, total in zip(terms, probe.sizes, sums, strict=True):
            precision = np.diag(total) / term.positions.shape[1] / size
            # An effect that X absorbs has no leverage at any variance.
            result.append(1 / np.maximum(precision, 1e-3 / (term.sampling_variance + largest)))
        return result


def traces(
    sample: Sample, spectrum: Spectrum, resolution: Sequence[Array], directions: Sequence[Direction]
) -> Array:
    """Return ``trace(S A S B)`` for A and B among the directions' ``G F G'`` and, last, H."""
    near = spectrum.at_least(resolution, TRACE_LEVERAGE)
    result, pairs = _traces(sample, near, directions), zip(near.sizes, spectrum.sizes, strict=True)
    far = replace(near, sizes=[2 * lifted - size for lifted, size in pairs])
    if all(map(np.array_equal, near.sizes, spectrum.sizes)):
        return result
    return 2 * result - _traces(sample, far, directions)


def _traces(sample: Sample, spectrum: Spectrum, directions: Sequence[Direction]) -> Array:
    changes = [(d.term, spectrum.spherical(d)) for d in directions]
    result = np.full((len(changes) + 1,) * 2, float(sample.dof))
    for b, (term, change) in enumerate(changes):
        sums = Deviance(sample, spectrum.roots(), changes={term: change})
        result[:-1, b] = [np.sum(other * sums.products[t]) for t, other in changes]
        result[-1, b] = result[b, -1] = np.sum(change * sums.leverages[term])
    return (result + result.T) / 2
