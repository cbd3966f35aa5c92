"""Fisher scoring for term equations that are scores, within the covariances that a term allows.

Zero does not attract such an equation, so nothing is held on the boundary. Each update is a scoring
step for the covariance, projected in the metric of its information. A fixed point therefore has
REML's boundary: a direction stays at zero exactly when its score asks to go lower. Coordinates may
stray beyond the boundary, where they stand for the nearest covariance.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from .._design import Array
from .._solver import COMPLEX_STEP, blocks
from .coordinates import Sides
from .negligible import COLLAPSED, FLOOR, NO_LEVERAGE
from .shapes import Patterned, Shape, drop_small_pivots, lower_factor

_GRID = 21  # correlations tried where a structure's projection may leave zero
_NEAR = 0.3  # the farthest target that is projected, relative to the covariance of an estimate
_REVIVED = 0.1  # a deviation, in sampling deviations, from which a projection can leave zero


class Scoring:
    """An unstructured term, by the log-Cholesky factor of its covariance plus the sampling one.

    That scale is logarithmic for a large variance and linear for a small one. The iteration works
    with the symmetric root, which unlike a triangular one is continuous at the boundary.
    """

    def __init__(self, shape: Shape, unit: float) -> None:
        self.shape, self.size, self._unit = shape, shape.size, unit
        self.logarithmic = np.zeros(self.size, bool)  # no coordinate needs the boundary's rules
        self._shift = self._unit * np.eye(shape.dim)
        self._floor, self._rank = FLOOR * self._shift, shape.dim
        self._share = FLOOR  # of the covariance of a block's estimate, in the floor

    def coordinates(self, factor: Array) -> Array:
        lower = lower_factor(np.hstack([factor, np.sqrt(self._shift)]))
        np.fill_diagonal(lower, np.log(np.diag(lower)))
        return self.shape.parameters(lower)

    def factor(self, coordinates: Array) -> Array:
        axes, sizes, _ = np.linalg.svd(
            np.hstack([self._root(coordinates), np.linalg.cholesky(self._floor)]),
            full_matrices=False,
        )
        return (axes * sizes) @ axes.T

    def with_higher_floor(self) -> Scoring:
        """On the usual floor, the rounding error of a singular term's score can exceed `tol`."""
        return self._with(_floor=self._floor * COLLAPSED / self._share, _share=COLLAPSED)

    def settle(self, coordinates: Array) -> Array:
        return coordinates

    def free(self, coordinates: Array) -> Array:
        return np.ones(self.size, bool)

    def limit(self, coordinates: Array) -> Array:
        """Return the lower factor, with the exact zeros that the `update` found."""
        root = self._root(coordinates)
        root[:, self._rank :] = 0
        return drop_small_pivots(lower_factor(root), np.sqrt(COLLAPSED * self._unit))

    def units(self, coordinates: Array) -> Array:
        sizes = np.linalg.norm(self._shifted(coordinates), axis=1, keepdims=True)
        return self.shape.parameters(np.where(self._shift > 0, 1, sizes))

    def rates(self, signal: Array) -> Array:
        return np.ones(self.size)

    def update(self, coordinates: Array, sides: Sides) -> tuple[Array, Scoring]:
        """Return the step, and a copy that knows the boundary it met and the floor for the next."""
        signals, axes = np.linalg.eigh(sides.signal)
        known = signals > NO_LEVERAGE
        axes = axes / np.sqrt(np.where(known, signals, 1))
        # In this frame a block's estimate has the covariance I, on average.
        frame, whitener = self.factor(coordinates) @ axes, axes * known
        shares = (blocks.identity(len(axes)) - sides.inverse).reshape(axes.size, -1)
        imbalance = np.square(np.kron(whitener, whitener).T @ shares).mean() * len(axes)
        step = whitener.T @ (sides.observed - sides.expected) @ whitener
        step /= sides.rate() * max(imbalance, 1)
        root = np.linalg.solve(frame, self._root(coordinates))
        target, following = self._project(coordinates, root @ root.T + step, frame)
        floor = self._share * (frame @ frame.T + FLOOR * np.sum(frame**2) * np.eye(len(axes)))
        return target - coordinates, following._with(_floor=floor)

    def _with(self, **attributes: Any) -> Scoring:
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def _project(self, coordinates: Array, target: Array, frame: Array) -> tuple[Array, Scoring]:
        """Return the coordinates of the covariance that is nearest to `target` in `frame`."""
        sizes, axes = np.linalg.eigh(target)
        nearest = self.coordinates(frame @ axes * np.sqrt(np.maximum(sizes, 0)))
        return nearest, self._with(_rank=int(np.sum(sizes > 0)))

    def _shifted(self, coordinates: Array) -> Array:
        lower = self.shape.factor(coordinates)
        np.fill_diagonal(lower, np.exp(np.diag(lower)))
        return lower

    def _root(self, coordinates: Array) -> Array:
        """Return a root of the covariance, with its longest column first."""
        axes, sizes, _ = np.linalg.svd(self._shifted(coordinates))
        return axes * np.sqrt(np.maximum(sizes**2 - self._unit, 0))


class PatternedScoring(Scoring):
    """A cs or ar1 term, by the inverse sinh of its scaled deviations, and its correlation."""

    shape: Patterned

    def __init__(self, shape: Patterned, unit: float) -> None:
        super().__init__(shape, unit)
        low, high = self.shape.limits
        self._low = np.append(np.zeros(self.size - 1), low)
        self._high = np.append(np.full(self.size - 1, np.inf), high)
        self._at_edge = np.full(self.size, np.nan)  # where the update met a bound

    def coordinates(self, factor: Array) -> Array:
        parameters = self.shape.parameters(factor)
        scaled = np.square(parameters[:-1]) / np.sqrt(self._unit)
        return np.append(np.arcsinh(scaled), self.shape.correlation(parameters))

    def limit(self, coordinates: Array) -> Array:
        return self._root(np.where(np.isnan(self._at_edge), coordinates, self._at_edge))

    def units(self, coordinates: Array) -> Array:
        return np.ones(self.size)

    def _root(self, coordinates: Array) -> Array:
        inside = np.clip(coordinates, self._low, self._high)
        lower = blocks.cholesky(self.shape.correlations(inside[-1])[..., None])[..., 0]
        return np.sqrt(self._unit) * np.sinh(inside[:-1, None]) * lower

    def _project(self, coordinates: Array, target: Array, frame: Array) -> tuple[Array, Scoring]:
        """Keep to the minimum nearby; a distant one can lie against the score, and lead to a cycle.

        So the correlation matrix is taken as linear in rho, and a far target is drawn in, for a
        step that is then stretched again.
        """
        undo, count = np.sqrt(self._unit) * np.linalg.inv(frame), self.size - 1
        start = inside = np.clip(coordinates, self._low, self._high)
        if not self._is_correlated(start):
            start = self._best_multiple(undo, target)
        if not self._is_correlated(start):
            if count == 1:
                return np.array([0, inside[-1]]), self._with(_at_edge=np.array([0, np.nan]))
            start = np.append(np.maximum(inside[:-1], _REVIVED), inside[-1])
        rho = start[-1]
        tangent = self.shape.correlations(np.array(rho + 1j * COMPLEX_STEP))

        def misfit(values: Array) -> Array:
            scaled = undo * np.sinh(values[..., None, :-1])
            matrix = tangent.real + tangent.imag / COMPLEX_STEP * (values[..., -1:, None] - rho)
            whitened = scaled @ matrix @ scaled.swapaxes(-1, -2)
            return (whitened - target).reshape(*values.shape[:-1], -1)

        def slopes(values: Array) -> Array:
            return misfit(values + 1j * COMPLEX_STEP * np.eye(self.size)).imag.T / COMPLEX_STEP

        gap = misfit(start).reshape(target.shape)
        share = _NEAR / max(float(np.linalg.norm(gap)), _NEAR) if start is inside else 1.0
        target = target + (1 - share) * gap
        best = least_squares(
            misfit, start, slopes, (self._low, self._high), "dogbox", 1e-15, 1e-10, None
        ).x
        best = np.clip(start + (best - start) / share, self._low, self._high)
        best[:-1] *= best[:-1] > np.sqrt(COLLAPSED)
        if not self._is_correlated(best):
            best[-1] = inside[-1]
        at_edge = np.where((best <= self._low) | (best >= self._high), best, np.nan)
        return best, self._with(_at_edge=at_edge)

    def _best_multiple(self, undo: Array, target: Array) -> Array:
        """Try each correlation with the deviations that gain most from leaving zero."""
        grid = np.linspace(self._low[-1], self._high[-1], _GRID)
        matrices, deviations = self.shape.correlations(grid), np.ones((_GRID, 1))
        if not self.shape.equal_variances:
            deviations = np.abs(np.linalg.eigh(undo.T @ target @ undo * matrices)[1][..., -1])
        scaled = undo * deviations[:, None]
        shapes = scaled @ matrices @ scaled.swapaxes(1, 2)
        overlaps = np.maximum((shapes * target).sum((1, 2)), 0)
        multiples = overlaps / np.square(shapes).sum((1, 2))
        best = np.argmax(multiples * overlaps)
        return np.append(np.arcsinh(np.sqrt(multiples[best]) * deviations[best]), grid[best])

    def _is_correlated(self, coordinates: Array) -> bool:
        """Say whether enough variances are positive for the correlation to mean something."""
        return bool(np.sum(coordinates[:-1] > np.sqrt(COLLAPSED)) >= min(2, self.size - 1))


def scoring_of(shape: Shape, unit: float) -> Scoring:
    return PatternedScoring(shape, unit) if isinstance(shape, Patterned) else Scoring(shape, unit)
