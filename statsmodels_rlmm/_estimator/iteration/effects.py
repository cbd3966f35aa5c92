"""Newton's method for the fixed and spherical effects, at given sigma and factors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._common.design import Array
from ..._common.threads import share, together
from ..._solver import Factorization, blocks
from ..equations import LEAST_CURVATURE, Curvature, EffectsEquation
from ..method import Method
from ..problem import Regression

_LEAST_SHARE = 0.002  # of the weight; with less curvature, a group of outliers is thrown far off
_NEAR_ROOT = 0.003  # in units of sigma; farther away, Newton's step may lead to another root
_SLOPE_SHARE = 0.9  # of a negative curvature; the whole leaves a shallow minimum unbounded


@dataclass(frozen=True, eq=False)
class _Blend(Curvature):
    """A curvature between the slope (Newton) and the weight (reweighted least squares).

    It is nearer to the slope the better the last step predicted psi. That is the primal-dual
    Newton method, which needs no line search where psi is flat.
    """

    predicted_psi: Array
    predicted_force: Array
    least: float  # as a share of the weight; below 0, negative curvature is allowed

    def of_rows(self, weight: Array, slope: Array, psi: Array, rows: slice) -> Array:
        return self._blend(weight, slope, self.predicted_psi[rows] * psi, psi * psi)

    def of_blocks(self, weight: Array, slope: Array, force: Array, place: Array) -> Array:
        overlap = (self.predicted_force[place] * force).sum(0)
        return self._blend(weight, slope, overlap, np.square(force).sum(0))

    def _blend(self, weight: Array, slope: Array, overlap: Array, square: Array) -> Array:
        square += 1e-200
        overlap /= square
        blend = np.clip(overlap, 0, 1, out=overlap)
        blend *= slope - weight
        blend += weight
        if self.least < 0:
            least = _SLOPE_SHARE * blend + _LEAST_SHARE * weight + LEAST_CURVATURE
            return np.maximum(blend, least, out=blend)
        np.maximum(blend, self.least * weight, out=blend)
        return np.maximum(blend, LEAST_CURVATURE, out=blend)


class Effects:
    """The current effects, and the steps that solve their equations.

    Attributes
    ----------
    unknowns, residuals : ndarray
        The current state, in the units of the response.
    psi, force : ndarray
        ``eta psi_e`` and ``gamma W u`` there, as the last step predicted them.
    change : ndarray
        The last step of the unknowns, in units of sigma.
    caution : float
        The least curvature, as a share of the weight. At 1 a step is reweighted least squares.
    distance : float
        Roughly how far the root is, in units of sigma. The least curvature grows with it.
    """

    def __init__(
        self, regression: Regression, method: Method, factors: Sequence[Array], unknowns: Array
    ) -> None:
        self.regression, self.method, self.factors = regression, method, factors
        self.unknowns, self.residuals = unknowns, regression.residuals(factors, unknowns)
        self.caution, self.distance = 0.0, np.inf
        self.change, self.force = np.zeros((2, len(unknowns)))
        self.psi = np.zeros(regression.layout.nobs)
        self._several_roots = method.has_several_roots(regression)

    def step(self, factors: Sequence[Array], sigma: float) -> tuple[float, float]:
        """Take one step. Return its root mean square and its largest entry, in units of sigma."""
        least, old = self._least_curvature(), self.residuals
        equation, system, score = self._linearise(factors, sigma, least)
        if least < 0 and not system.positive:
            equation, system, score = self._linearise(factors, sigma, _LEAST_SHARE)
        self.change = change = system.solve(score)
        self.unknowns = self.unknowns + sigma * change
        self.residuals, self.factors = self.regression.residuals(factors, self.unknowns), factors
        self.force = equation.force + equation.penalise(change)

        def predict(rows: slice) -> tuple[float, float]:
            moved = (self.residuals[rows] - old[rows]) / sigma
            self.psi[rows] = equation.psi[rows] + equation.slope[rows] * moved
            return moved @ moved, max(moved.max(), -moved.min())

        squares, largest = zip(*share(predict, blocks.chunks(len(old))), strict=True)
        self.distance = float(np.sqrt((change @ change + sum(squares)) / (len(old) + len(change))))
        return self.distance, float(max(np.abs(change).max(), *largest))

    def adopt(self, other: Effects, rows: Array, places: Array) -> None:
        """Take over the state of `other`, which solved for some rows and unknowns."""
        self.unknowns[places], self.force[places] = other.unknowns, other.force
        self.residuals[rows], self.psi[rows] = other.residuals, other.psi

    def _least_curvature(self) -> float:
        """Reweighting keeps to the start's own root, so negative curvature waits until near it."""
        if self.distance >= _NEAR_ROOT:
            if self.method.redescends:
                return 1.0
        elif self._several_roots and not self.caution:
            return -np.inf
        return min(max(self.caution, self.distance, _LEAST_SHARE), 1)

    def _linearise(
        self, factors: Sequence[Array], sigma: float, least: float
    ) -> tuple[EffectsEquation, Factorization, Array]:
        regression, blend = self.regression, _Blend(self.psi, self.force, least)
        equation = EffectsEquation(
            regression, self.method, self.residuals, self.unknowns, sigma, blend
        )

        def score() -> Array:
            if factors is self.factors:
                return equation.score(factors)
            shift = regression.residuals(factors, self.unknowns)
            shift -= self.residuals
            shift /= sigma
            return equation.score(factors, shift)

        system, values = together(lambda: equation.system(factors), score)
        return equation, system, values
