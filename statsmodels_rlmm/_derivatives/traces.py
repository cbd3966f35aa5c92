"""Traces of products of the inverse marginal covariance, from cross-products alone.

The relative covariance of the response is ``H = I + G G'``, where G holds each term's columns
times a root of its covariance. S is ``H^-1`` under ML, and under REML the projection
``H^-1 - H^-1 X (X' H^-1 X)^-1 X' H^-1``. With C the solver's inverse, ``M = G' S G`` is the random
effects' part of ``I - C``. A change of a term's covariance changes H by ``G F G'``.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._common.design import Array
from .._estimator.problem import Problem
from .._solver import COMPLEX_STEP, Factorization, Gram, blocks, cross_products, selected_inverse

# The relative rounding error of a trace is 1e-16 over the square of an effect's leverage. Below
# this leverage it is extrapolated from larger variances, which leaves an error of about its square.
LEAST_LEVERAGE = 1e-4


@dataclass(frozen=True, eq=False)
class Direction:
    """A change of one term's relative covariance, in working coordinates."""

    term: int
    change: Array


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows that a likelihood, or a restricted likelihood, is of."""

    problem: Problem
    gram: Gram
    nobs: int
    reml: bool

    @classmethod
    def of(cls, problem: Problem, reml: bool, present: Array | None = None) -> Sample:
        """Take all the rows, or those of the mask `present`."""
        if present is None:
            return cls(problem, problem.gram, problem.layout.nobs, reml)
        gram = cross_products(problem.layout, present.astype(float))
        return cls(problem, gram, int(present.sum()), reml)

    @property
    def dof(self) -> int:
        """``trace(S H)``."""
        return self.nobs - self.reml * self.problem.layout.n_fixed


class BlockSums:
    """Each term's sum of the diagonal blocks of M and of ``M F M``, for given working factors.

    `changes` holds F by term. As a complex step in the penalties it gives ``C F C``.
    """

    def __init__(
        self, sample: Sample, factors: Sequence[Array], changes: Mapping[int, Array] | None = None
    ) -> None:
        self._sample, self._changes, problem = sample, changes or {}, sample.problem
        penalties = [blocks.identity(term.dim) for term in problem.terms]
        for t, change in self._changes.items():
            penalties[t] = penalties[t] + 1j * COMPLEX_STEP * change[..., None]
        self.system = Factorization(
            problem.layout, sample.gram, problem.by_part(factors), problem.by_part(penalties)
        )

    @cached_property
    def leverages(self) -> list[Array]:
        """The sums for M."""
        return [(blocks.identity(len(own)) - own.real).sum(-1) for own in self._inverses]

    @cached_property
    def products(self) -> list[Array]:
        """The sums for ``M F M = F - F C - C F + C F C``."""
        products = []
        for t, own in enumerate(self._inverses):
            product = -own.imag / COMPLEX_STEP
            if (change := self._changes.get(t)) is not None:
                half = np.tensordot(change, blocks.identity(len(own)) / 2 - own.real, 1)
                product = product + half + blocks.transpose(half)
            products.append(product.sum(-1))
        return products

    @cached_property
    def _inverses(self) -> list[Array]:
        inverse = selected_inverse(self.system, known_fixed=not self._sample.reml)
        return self._sample.problem.inverse_blocks(inverse)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Each term's working covariance, by its principal axes and the variances along them.

    A zero variance has no F. Along these axes a tiny one can take its place at no loss of digits.
    """

    axes: Sequence[Array]
    sizes: Sequence[Array]

    @classmethod
    def of(cls, factors: Sequence[Array]) -> Spectrum:
        axes, roots, _ = zip(*map(np.linalg.svd, factors), strict=True)
        return cls(axes, [root**2 for root in roots])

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
        terms, largest = sample.problem.terms, max(size.max() for size in self.sizes)
        # Any variance will do whose leverage is small, but well above rounding error.
        probe = self.at_least([1e-6 * term.sampling_variance + 1e-12 * largest for term in terms])
        sums, result = BlockSums(sample, probe.roots()).leverages, []
        for term, size, total in zip(terms, probe.sizes, sums, strict=True):
            precision = np.diag(total) / term.positions.shape[1] / size
            # An effect that X absorbs has no leverage at any variance.
            result.append(1 / np.maximum(precision, 1e-3 / (term.sampling_variance + largest)))
        return result


def traces(
    sample: Sample, spectrum: Spectrum, resolution: Sequence[Array], directions: Sequence[Direction]
) -> Array:
    """Return ``trace(S A S B)`` for A and B among the directions' ``G F G'`` and, last, H."""
    near = spectrum.at_least(resolution, LEAST_LEVERAGE)
    result, pairs = _traces(sample, near, directions), zip(near.sizes, spectrum.sizes, strict=True)
    far = replace(near, sizes=[2 * lifted - size for lifted, size in pairs])
    if all(map(np.array_equal, near.sizes, spectrum.sizes)):
        return result
    return 2 * result - _traces(sample, far, directions)


def _traces(sample: Sample, spectrum: Spectrum, directions: Sequence[Direction]) -> Array:
    changes = [(d.term, spectrum.spherical(d)) for d in directions]
    result = np.full((len(changes) + 1,) * 2, float(sample.dof))
    for b, (term, change) in enumerate(changes):
        sums = BlockSums(sample, spectrum.roots(), {term: change})
        result[:-1, b] = [np.sum(other * sums.products[t]) for t, other in changes]
        result[-1, b] = result[b, -1] = np.sum(change * sums.leverages[term])
    return (result + result.T) / 2
