"""The three Robust Scoring Equations (Koller 2016), for the fit and its Jacobian.

Residuals e and spherical effects u are in units of sigma. `docs/method.md` defines the symbols.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._design import Array
from .._problem import Regression
from .._solver import Factorization, Gram, blocks, cross_products
from ..norms._kernel import Kernel
from .method import Method
from .weights import block_weight, variance_weight_slopes, variance_weights

LEAST_CURVATURE = 1e-11  # keeps the system regular when a whole group has weight 0
_LEAST_RATE = 0.2  # of a scale equation, or Newton's step overshoots where the norm is flat
_LEAST_TERM_RATE = 0.5  # the same for a term equation, whose few blocks say little about its slope
_RIDGE = 1e-6  # as a share of the mean T


class Curvature:
    """What stands for psi' when the effects equations are linearised: here, psi' itself."""

    def of_rows(self, weight: Array, slope: Array, psi: Array, rows: slice) -> Array:
        return slope + LEAST_CURVATURE

    def of_blocks(
        self, weight: Array, slope: Array, penalty_gradient: Array, place: Array
    ) -> Array:
        return slope + LEAST_CURVATURE


class EffectsEquation:
    """``G' eta psi_e(e) - (0, gamma W(|u|^2) u) = 0``, linearised at given residuals and effects.

    Attributes
    ----------
    psi, slope : ndarray
        ``eta psi_e(e)`` for each row, and its curvature.
    penalty_gradient : ndarray
        ``gamma W u``, as a vector of unknowns.
    penalties : list of ndarray
        For each part, the (dim, dim, levels) derivatives of `penalty_gradient`.
    """

    def __init__(
        self,
        regression: Regression,
        method: Method,
        residuals: Array,
        unknowns: Array,
        sigma: float,
        curvature: Curvature,
    ) -> None:
        self.regression, layout, eta = regression, regression.layout, method.design_weights
        self.psi, self.slope = np.empty((2, layout.nobs))
        for rows in blocks.chunks(layout.nobs):
            standardised = residuals[rows] / sigma
            weight, slope = method.norms.e.weight_and_slope(standardised)
            if eta is not None:
                weight, slope = weight * eta[rows], slope * eta[rows]
            psi = np.multiply(weight, standardised, out=self.psi[rows])
            self.slope[rows] = curvature.of_rows(weight, slope, psi, rows)
        self.penalty_gradient, self.penalties = np.zeros(layout.size), []
        for place, t in zip(layout.positions, regression.part_terms, strict=True):
            effects, gamma = unknowns[place] / sigma, method.penalty_ratio(t, len(place))
            weight, slope = block_weight(method.norms.b[t], np.square(effects).sum(0), len(place))
            weight = gamma * weight
            self.penalty_gradient[place] = penalty_gradient = weight * effects
            radial = curvature.of_blocks(weight, gamma * slope, penalty_gradient, place)
            tangential = np.maximum(weight, LEAST_CURVATURE)
            self.penalties.append(penalty_hessian(effects, tangential, radial))

    def score(self, factors: Sequence[Array], moved: Array | None = None) -> Array:
        """Return the left side; to first order in psi if the residuals have `moved`."""
        psi = self.psi if moved is None else self.psi + self.slope * moved
        return self.regression.score(factors, psi) - self.penalty_gradient

    def gram(self) -> Gram:
        return cross_products(self.regression.layout, self.slope)

    def system(self, factors: Sequence[Array]) -> Factorization:
        """Factorise ``H = G' diag(slope) G + penalties``, minus the derivative of `score`."""
        by_part = self.regression.by_part(factors)
        return Factorization(self.regression.layout, self.gram(), by_part, self.penalties)

    def penalise(self, vector: Array) -> Array:
        """Return the penalty's part of ``H @ vector``."""
        result = np.zeros_like(vector)
        for place, penalty in zip(self.regression.layout.positions, self.penalties, strict=True):
            result[place] = blocks.apply(penalty, vector[place])
        return result


def penalty_hessian(effects: Array, tangential: Array, radial: Array) -> Array:
    """Return matrices with the eigenvalue `radial` along `effects`, and else `tangential`."""
    if len(effects) == 1:
        return radial[None, None]
    excess = (radial - tangential) / (np.square(effects).sum(0) + 1e-200)
    return tangential * blocks.identity(len(effects)) + blocks.outer(excess * effects, effects)


class ScaleEquation:
    """``sum of mass w(t) (t**2 - kappa) = 0``, over the last axis.

    Sigma solves it for ``t = e / tau`` and ``mass = eta tau**2``, and tau for a quadrature rule.
    """

    def __init__(self, norm: Kernel, scaled: Array, mass: Array) -> None:
        self._scaled, self._mass, self._kappa = scaled, mass, norm.kappa(1)
        self._weight, self._slope = norm.weight_and_slope(scaled)

    def summands(self) -> tuple[Array, Array]:
        """Return each summand and its derivative in t."""
        scaled, squares = self._scaled, np.square(self._scaled)
        bend = (self._slope - self._weight) * scaled / np.maximum(squares, 1e-12)
        excess = self._mass * (squares - self._kappa)
        return self._weight * excess, bend * excess + 2 * self._mass * self._weight * scaled

    def sides(self) -> Array:
        """Return the sums with ``t**2`` and with kappa, each for w and for psi' in its place."""
        sides = self._mass * np.square(self._scaled), self._kappa * self._mass
        weights = self._weight, self._slope
        return np.array([np.einsum("...i,...i->...", w, side) for side in sides for w in weights])

    @staticmethod
    def step(sides: Array, newton: bool | Array = True) -> Array:
        """Return a bounded Newton step, or the fixed-point update, for the log of the scale."""
        top, top_slope, bottom, bottom_slope = sides
        top, bottom = top + 1e-100, bottom + 1e-200
        rate = 1 + newton * (top_slope / top - bottom_slope / bottom) / 2
        return np.clip(np.log(top / bottom) / (2 * np.maximum(rate, _LEAST_RATE)), -1, 1)


class TermEquation:
    """``sum of w_eta(d) u u' = sum of w_delta(d) T``, with ``d = u' T^-1 u`` for each block.

    `effects` is u as (dim, blocks), `variance` is T and `inverse` each block's C_kk. The sides are
    `observed` and `expected`.
    """

    def __init__(
        self, method: Method, term: int, effects: Array, variance: Array, inverse: Array
    ) -> None:
        self.inverse, self.signal = inverse, np.eye(len(inverse)) - inverse.mean(-1)
        self._effects, self._variance, dim = effects, variance, len(effects)
        regular = np.concatenate([variance + self._ridge(variance), effects[:, None]], axis=1)
        self._whitened = blocks.invert(regular)[0][:, dim]
        distance = abs((self._whitened * effects).sum(0))
        norms = method.norms
        self._weighting = norms.sigma_b[term], distance, dim, method.size_obr, norms.rejects
        self._shape_weight, self._size_weight = variance_weights(*self._weighting)
        self.observed = (self._shape_weight * effects) @ effects.T
        self.expected = variance @ self._size_weight

    def rate(self) -> float:
        """Return how fast ``observed - expected``, in units of T, falls as all T grow together."""
        (shape_slope, size_slope), dim = (
            variance_weight_slopes(*self._weighting),
            len(self.observed),
        )
        distance, count = self._weighting[1], float(self._size_weight.sum())
        bend = (shape_slope * distance / dim - size_slope) @ distance
        return max(count + min(float(bend), 0), _LEAST_TERM_RATE * count, 1e-10)

    def _ridge(self, variance: Array) -> Array:
        """T is singular under least squares when a group has fewer rows than effects."""
        return 1e-13 * blocks.identity(len(variance))

    def summands(self, by_observed: Array, by_expected: Array) -> tuple[Array, Array]:
        """Split m linear functions of the sides, given by symmetric (m, dim, dim) gradients.

        Return each block's share, (m, blocks), and its derivative in u, (m, dim, blocks).
        """
        mapped = by_observed @ self._effects
        observed = (mapped * self._effects).sum(1)
        expected = np.tensordot(by_expected, self._variance, 2)
        shape_slope, size_slope = variance_weight_slopes(*self._weighting)
        slope = shape_slope * observed + size_slope * expected
        slopes = 2 * (slope[:, None] * self._whitened + self._shape_weight * mapped)
        return self._shape_weight * observed + self._size_weight * expected, slopes


class ScoreEquation(TermEquation):
    """The term equation with the score ``(I - C) u + C W(|u|^2) u / lambda_b`` in place of u.

    This is DASscore's. Unlike u, the score is nearly normal however weak the signal.
    """

    def __init__(
        self, method: Method, term: int, effects: Array, variance: Array, inverse: Array
    ) -> None:
        norm, dim = method.norms.b[term], len(effects)
        weights = block_weight(norm, np.square(effects).sum(0), dim)
        tangential, radial = (each / norm.moments(dim)[0] - 1 for each in weights)
        self._excess = effects, tangential, radial
        score = effects + blocks.apply(inverse, tangential * effects)
        super().__init__(method, term, score, variance, inverse)

    def summands(self, by_observed: Array, by_expected: Array) -> tuple[Array, Array]:
        shares, slopes = super().summands(by_observed, by_expected)
        through = blocks.apply(penalty_hessian(*self._excess), blocks.apply(self.inverse, slopes))
        return shares, slopes + through

    def _ridge(self, variance: Array) -> Array:
        """Here it is singular under any norm, and the least error in u would decide the weight."""
        return super()._ridge(variance) + _RIDGE * variance.mean(-1, keepdims=True)
