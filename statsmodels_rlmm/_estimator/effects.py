"""The effects equations ``G'H psi_e(e) = gamma W(|u|^2) u``, for given sigma and factors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._design import Array
from .._solver import Factorization, blocks, cross_products
from .method import Method
from .problem import Regression
from .weights import block_weight

LEAST_CURVATURE = 1e-11  # keeps the system regular when a whole group has weight 0
_LEAST_SHARE = 0.002  # of the weight


@dataclass(frozen=True, eq=False)
class _Model:
    """The linear model of the equations that one step solves."""

    system: Factorization
    score: Array
    psi: Array
    curvature: Array
    blocks: list[tuple[Array, Array, Array]]  # per part: places, W u and its derivative


class Effects:
    """Newton's method for the fixed and spherical effects.

    A plain Newton step overshoots where psi is flat. So each row and block gets a curvature
    between its slope (Newton) and its weight (reweighted least squares, which always descends),
    nearer to the slope the better the last step predicted its psi. That is the primal-dual
    Newton method, and it needs no line search.

    Attributes
    ----------
    unknowns, residuals : ndarray
        The current state, in the units of the response.
    change : ndarray
        The last step of the unknowns, in units of sigma.
    caution : float
        The least curvature, as a share of the weight.
    distance : float
        Roughly how far the root is, in units of sigma. The least curvature grows with it.
    """

    def __init__(
        self, regression: Regression, method: Method, factors: Sequence[Array], unknowns: Array
    ) -> None:
        self.regression, self.method = regression, method
        self.unknowns = unknowns
        self.residuals = regression.residuals(factors, unknowns)
        self.caution, self.distance = 0.0, np.inf
        self.factors = factors
        self.change = np.zeros(len(unknowns))
        self._row_guess = np.zeros(regression.layout.nobs)
        self._block_guess = np.zeros(len(unknowns))
        self._several_roots = method.has_several_roots(regression)

    def step(self, factors: Sequence[Array], sigma: float) -> tuple[float, float]:
        """Take one step. Return its root mean square and its largest entry, in units of sigma."""
        least = min(max(self.caution, self.distance, _LEAST_SHARE), 1)
        # Equations that redescend have several roots. Reweighting keeps to the start's own, and
        # negative curvature is trusted only close to it.
        if self.distance >= 0.003:
            least = 1.0 if self.method.redescends else least
        elif self._several_roots and not self.caution:
            least = -np.inf
        model = self._linearise(factors, sigma, least)
        if least < 0 and not model.system.positive:
            model = self._linearise(factors, sigma, _LEAST_SHARE)
        change, old = model.system.solve(model.score), self.residuals

        self.unknowns = self.unknowns + sigma * change
        self.residuals, self.factors = self.regression.residuals(factors, self.unknowns), factors
        for place, force, stiffness in model.blocks:
            self._block_guess[place] = force + blocks.apply(stiffness, change[place])
        self.change = change
        squares, largest = float(change @ change), float(np.abs(change).max())
        for part in blocks.chunks(len(old)):
            moved = (self.residuals[part] - old[part]) / sigma
            self._row_guess[part] = model.psi[part] + model.curvature[part] * moved
            squares += moved @ moved
            largest = max(largest, moved.max(), -moved.min())
        self.distance = float(np.sqrt(squares / (len(old) + len(change))))
        return self.distance, largest

    def adopt(self, other: Effects, rows: Array, places: Array) -> None:
        """Take over the state of `other`, which solved for some rows and unknowns."""
        self.unknowns[places], self._block_guess[places] = other.unknowns, other._block_guess
        self.residuals[rows], self._row_guess[rows] = other.residuals, other._row_guess

    def turn(self, positions: Array, matrix: Array) -> None:
        """Express a term's effects in a new basis."""
        self.unknowns = self.unknowns.copy()
        self.unknowns[positions] = matrix @ self.unknowns[positions]
        self._block_guess[positions] = 0

    def _linearise(self, factors: Sequence[Array], sigma: float, least: float) -> _Model:
        regression, layout, eta = (
            self.regression,
            self.regression.layout,
            self.method.design_weights,
        )
        psi, curvature = self._linearise_rows(sigma, least)
        pull = psi
        if factors is not self.factors:
            pull = regression.residuals(factors, self.unknowns)
            pull -= self.residuals
            pull *= curvature
            pull /= sigma
            pull += psi
        gram = cross_products(layout, curvature if eta is None else eta * curvature)
        score = regression.score(factors, pull if eta is None else eta * pull)
        penalties, pieces = [], []
        for place, t in zip(layout.positions, regression.part_terms, strict=True):
            ratio = self.method.penalty_ratio(t, len(place))
            force, stiffness = self._linearise_blocks(t, place, sigma, least)
            score[place] -= ratio * force
            penalties.append(ratio * stiffness)
            pieces.append((place, force, stiffness))
        system = Factorization(layout, gram, regression.by_part(factors), penalties)
        return _Model(system, score, psi, curvature, pieces)

    def _linearise_rows(self, sigma: float, least: float) -> tuple[Array, Array]:
        psi, curvature = np.empty((2, len(self.residuals)))
        for part in blocks.chunks(len(psi)):
            standardised = self.residuals[part] / sigma
            weight, slope = self.method.norms.e.weight_and_slope(standardised)
            own = np.multiply(weight, standardised, out=psi[part])
            curvature[part] = _curvature(
                weight, slope, self._row_guess[part] * own, own * own, least
            )
        return psi, curvature

    def _linearise_blocks(
        self, term: int, place: Array, sigma: float, least: float
    ) -> tuple[Array, Array]:
        effects = self.unknowns[place] / sigma
        squared = np.square(effects).sum(0)
        weight, slope = block_weight(self.method.norms.b[term], squared, len(place))
        force = weight * effects
        overlap = (self._block_guess[place] * force).sum(0)
        radial = _curvature(weight, slope, overlap, weight * weight * squared, least)
        return force, block_stiffness(effects, np.maximum(weight, LEAST_CURVATURE), radial)


def block_stiffness(effects: Array, across: Array, along: Array) -> Array:
    """Return matrices with the eigenvalue `along` in the direction of `effects`, else `across`."""
    if len(effects) == 1:
        return along[None, None]
    excess = (along - across) / (np.square(effects).sum(0) + 1e-200)
    return across * blocks.identity(len(effects)) + blocks.outer(excess * effects, effects)


def _curvature(weight: Array, slope: Array, overlap: Array, square: Array, least: float) -> Array:
    """Blend weight and slope by ``overlap / square``: the predicted psi over the actual one."""
    square += 1e-200
    overlap /= square
    trust = np.clip(overlap, 0, 1, out=overlap)
    trust *= slope - weight
    trust += weight
    if least < 0:  # slightly short of the slope, which bounds the step at a shallow minimum
        return np.maximum(trust, 0.9 * trust + _LEAST_SHARE * weight + LEAST_CURVATURE, out=trust)
    np.maximum(trust, least * weight, out=trust)
    return np.maximum(trust, LEAST_CURVATURE, out=trust)
