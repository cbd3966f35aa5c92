"""Newton's method for the fixed and spherical effects, at given sigma and factors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._design import Array
from ..._problem import Regression
from ..._solver import Factorization, blocks
from ..equations import LEAST_CURVATURE, Curvature, EffectsEquation
from ..method import Method

_LEAST_SHARE = 0.002  # of the weight; with less curvature, a group of outliers is thrown far off
_NEAR_ROOT = 0.003  # in units of sigma; farther away, Newton's step may lead to another root
_SLOPE_SHARE = 0.9  # of a negative curvature; the whole leaves a shallow minimum unbounded


@dataclass(frozen=True, eq=False)
class _Blend(Curvature):
    """A curvature between the slope (Newton) and the weight (reweighted least squares).

    It is nearer to the slope the better the last step predicted psi. That is the primal-dual
    Newton method (Chan, Golub and Mulet 1999), which needs no line search where psi is flat.
    """

    predicted_psi: Array
    predicted_gradient: Array
    least: float  # as a share of the weight; below 0, negative curvature is allowed

    def of_rows(self, weight: Array, slope: Array, psi: Array, rows: slice) -> Array:
        return self._blend(weight, slope, self.predicted_psi[rows] * psi, psi * psi)

    def of_blocks(
        self, weight: Array, slope: Array, penalty_gradient: Array, place: Array
    ) -> Array:
        overlap = (self.predicted_gradient[place] * penalty_gradient).sum(0)
        return self._blend(weight, slope, overlap, np.square(penalty_gradient).sum(0))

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


@dataclass(frozen=True, eq=False)
class Effects:
    """Values of the effects, with what the step that led to them has learnt."""

    regression: Regression
    method: Method
    factors: Sequence[Array]
    unknowns: Array  # in the units of the response, like the residuals
    residuals: Array
    psi: Array  # eta psi_e, as the step predicted it
    penalty_gradient: Array  # and gamma W u
    change: Array  # the step of the unknowns, in units of sigma like the two below
    largest: float = np.inf  # its largest change of a residual or an effect
    distance: float = np.inf  # roughly how far the root is: its root mean square

    @classmethod
    def at(
        cls, regression: Regression, method: Method, factors: Sequence[Array], unknowns: Array
    ) -> Effects:
        residuals, zeros = regression.residuals(factors, unknowns), np.zeros(len(unknowns))
        return cls(
            regression, method, factors, unknowns, residuals, np.zeros(len(residuals)), zeros, zeros
        )

    def step(self, factors: Sequence[Array], sigma: float, caution: float = 0.0) -> Effects:
        """Return the effects after one step.

        `caution` is the least curvature, as a share of the weight. At 1 the step is one of
        iteratively reweighted least squares.
        """
        least = self._least_curvature(caution)
        equation, system, score = self._linearise(factors, sigma, least)
        if least < 0 and not system.positive:
            equation, system, score = self._linearise(factors, sigma, _LEAST_SHARE)
        change = system.solve(score)
        unknowns = self.unknowns + sigma * change
        residuals, psi = self.regression.residuals(factors, unknowns), equation.psi
        squares, largest = change @ change, np.abs(change).max(initial=0)
        for rows in blocks.chunks(len(psi)):
            moved = (residuals[rows] - self.residuals[rows]) / sigma
            psi[rows] += equation.slope[rows] * moved
            squares, largest = squares + moved @ moved, max(largest, moved.max(), -moved.min())
        return Effects(
            *(self.regression, self.method, factors, unknowns, residuals, psi),
            equation.penalty_gradient + equation.penalise(change),
            change,
            float(largest),
            float(np.sqrt(squares / (len(psi) + len(change)))),
        )

    def with_part(self, part: Effects, rows: Array, places: Array) -> Effects:
        """Take over the values of `part`, which solved for some rows and unknowns."""
        fields = {}
        where = {"unknowns": places, "penalty_gradient": places, "residuals": rows, "psi": rows}
        for name, index in where.items():
            fields[name] = getattr(self, name).copy()
            fields[name][index] = getattr(part, name)
        return replace(self, **fields)

    def _least_curvature(self, caution: float) -> float:
        """Reweighting keeps to the start's own root, so negative curvature waits until near it."""
        if self.distance >= _NEAR_ROOT:
            if self.method.redescends:
                return 1.0
        elif not caution and self.method.has_several_roots(self.regression):
            return -np.inf
        return min(max(caution, self.distance, _LEAST_SHARE), 1)

    def _linearise(
        self, factors: Sequence[Array], sigma: float, least: float
    ) -> tuple[EffectsEquation, Factorization, Array]:
        regression, blend = self.regression, _Blend(self.psi, self.penalty_gradient, least)
        equation = EffectsEquation(
            regression, self.method, self.residuals, self.unknowns, sigma, blend
        )
        shift = None  # of the residuals, since the factors changed
        if factors is not self.factors:
            shift = regression.residuals(factors, self.unknowns)
            shift -= self.residuals
            shift /= sigma
        return equation, equation.system(factors), equation.score(factors, shift)
