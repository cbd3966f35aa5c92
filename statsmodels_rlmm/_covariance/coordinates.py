"""Coordinates in which DAStau and DASvar solve a term's equation, and hold it on the boundary.

A parametrisation turns the two sides of the equation into an *update*: the change in the
coordinates that one fixed-point step would make. Variances are on a log scale. One that collapses
is held at a tiny floor, where the other equations keep their meaning.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from .._design import Array
from .._solver import blocks
from .negligible import COLLAPSED, FLOOR
from .shapes import Patterned, Shape, Unstructured, drop_small_pivots

_EDGE = 10.0  # a correlation coordinate beyond half of this is held there
_LONGEST_UPDATE = 3  # a projection that lands on the edge would give an infinite one
_LEAST_RATIO = 1e-3  # of the two sides; effects that are all 0 would give an infinite update


class Sides(Protocol):
    """A term's equation ``observed = expected``, with the blocks' C_kk and the mean I - C_kk."""

    observed: Array
    expected: Array
    inverse: Array
    signal: Array

    def rate(self) -> float: ...


class LogCholesky:
    """The lower triangle of U by column, with its diagonal in logs (Pinheiro and Bates 1996)."""

    def __init__(self, shape: Unstructured, unit: float) -> None:
        self.shape, self.sampling_variance, self.size = shape, unit, shape.size
        self.logarithmic = shape.rows == shape.columns
        self._floor = np.sqrt(FLOOR * unit)
        self._collapsed = np.sqrt(COLLAPSED * unit)

    def coordinates(self, factor: Array) -> Array:
        """Return the coordinates of a lower factor, holding any collapsed column."""
        factor = drop_small_pivots(factor, self._collapsed)
        coordinates = self.shape.parameters(factor)
        coordinates[self.logarithmic] = np.log(np.maximum(np.diag(factor), self._floor))
        return coordinates

    def factor(self, coordinates: Array) -> Array:
        entries = coordinates.copy()
        entries[self.logarithmic] = np.exp(entries[self.logarithmic])
        return self.shape.factor(entries)

    def settle(self, coordinates: Array) -> Array:
        """Hold whatever has collapsed."""
        if self._held(coordinates).any():
            return self.coordinates(self.factor(coordinates))
        return coordinates

    def free(self, coordinates: Array) -> Array:
        return ~self._held(coordinates)[self.shape.columns]

    def limit(self, coordinates: Array) -> Array:
        """Return the factor with exact zeros in place of the floor."""
        return self.factor(coordinates) * ~self._held(coordinates)

    def units(self, coordinates: Array) -> Array:
        entries = self.shape.parameters(self.factor(coordinates))
        return np.where(self.logarithmic, 1, self.shape.units(entries, self.sampling_variance))

    def update(self, coordinates: Array, sides: Sides) -> tuple[Array, LogCholesky]:
        """Return the scoring step, and the coordinates to go on with.

        Where U_jj is held, the sign of its entry says whether to free it.
        """
        held = self._held(coordinates)
        turn, growth = _scoring_step(held, sides.observed, sides.expected, sides.signal)
        update = self.shape.parameters(self.factor(coordinates) @ turn)
        update[self.logarithmic] = growth
        return update, self

    def rates(self, signal: Array) -> Array:
        """Return roughly how fast each coordinate's update falls as the coordinate grows."""
        return np.where(self.logarithmic, np.diag(signal)[self.shape.rows], 1)

    def residual(self, coordinates: Array, observed: Array, expected: Array) -> Array:
        """Return one estimating equation for each coordinate."""
        return self.shape.parameters(observed - expected)

    def residual_slopes(
        self, coordinates: Array, observed: Array, expected: Array
    ) -> tuple[Array, Array]:
        """Return the symmetric gradients of `residual` in the two sides, (size, dim, dim) each."""
        entries = self.shape.factor(np.eye(self.size))
        slopes = (entries + entries.swapaxes(1, 2)) / 2
        return slopes, -slopes

    def _held(self, coordinates: Array) -> Array:
        return coordinates[self.logarithmic] <= np.log(self._collapsed)


class LogPatterned:
    """Log standard deviations, and the inverse tanh of the correlation's place in its range."""

    def __init__(self, shape: Patterned, unit: float, likelihood: bool) -> None:
        self.shape, self.sampling_variance, self.size = shape, unit, shape.size
        self.logarithmic = np.arange(shape.size) < shape.size - 1
        self._likelihood = likelihood

    def coordinates(self, factor: Array) -> Array:
        return self.settle(self._project(factor, np.abs(factor).sum(axis=1) > 0))

    def factor(self, coordinates: Array) -> Array:
        return self.shape.factor(self._parameters(coordinates))

    def settle(self, coordinates: Array) -> Array:
        edge = np.append(np.full(self.size - 1, np.log(FLOOR * self.sampling_variance) / 2), _EDGE)
        edge[-1] *= np.sign(coordinates[-1])
        return np.where(self._held(coordinates), edge, coordinates)

    def free(self, coordinates: Array) -> Array:
        held = self._held(coordinates)
        held[-1] |= (~held[:-1]).sum() < min(2, self.size - 1)
        return ~held

    def limit(self, coordinates: Array) -> Array:
        parameters = self._parameters(coordinates)
        edge = np.append(np.zeros(self.size - 1), np.sign(coordinates[-1]) * np.pi / 2)
        return self.shape.factor(np.where(self._held(coordinates), edge, parameters))

    def units(self, coordinates: Array) -> Array:
        return np.ones(self.size)

    def update(self, coordinates: Array, sides: Sides) -> tuple[Array, LogPatterned]:
        return self._update(coordinates, sides.observed, sides.expected, sides.signal), self

    def _update(self, coordinates: Array, observed: Array, expected: Array, signal: Array) -> Array:
        """Project the unstructured update onto the structure."""
        if self._is_one_column(coordinates):
            return self._column_update(coordinates, observed, expected, signal)
        factor, alive = self.factor(coordinates), ~self._held(coordinates)[:-1]
        updated = plain_update(factor, observed, expected)
        if alive.any() and not alive.all():
            # T does not vanish where U does, so the living effects are updated in their own span.
            span, root = np.linalg.qr(factor[alive].T)
            sides = (span.T @ side @ span for side in (observed, expected))
            updated[alive] = plain_update(root.T, *sides) @ span.T
        return np.clip(
            self._project(updated, alive) - coordinates, -_LONGEST_UPDATE, _LONGEST_UPDATE
        )

    def rates(self, signal: Array) -> Array:
        return np.full(self.size, np.diag(signal).mean())

    def residual(self, coordinates: Array, observed: Array, expected: Array) -> Array:
        if not self._likelihood:
            if self._is_one_column(coordinates):
                return np.append((observed - expected)[0] @ self._stretches(coordinates), 0)
            return self._update(coordinates, observed, expected, expected)
        undo = np.linalg.inv(self.factor(coordinates))
        jacobian = self.shape.jacobian(self._parameters(coordinates))
        return np.einsum("aij,ij->a", jacobian, undo.T @ (observed - expected) @ undo)

    def residual_slopes(
        self, coordinates: Array, observed: Array, expected: Array
    ) -> tuple[Array, Array]:
        sides = np.array([observed, expected])
        slopes = np.empty((2, self.size, *observed.shape))
        for side, i, j in np.ndindex(sides.shape):
            step = 1e-6 * np.sqrt(abs(sides[side, i, i] * sides[side, j, j])) + 1e-100
            change = np.zeros_like(sides)
            change[side, i, j] += step / 2
            change[side, j, i] += step / 2
            up, down = (self.residual(coordinates, *(sides + h)) for h in (change, -change))
            slopes[side, :, i, j] = (up - down) / (2 * step)
        return slopes[0], slopes[1]

    def _is_one_column(self, coordinates: Array) -> bool:
        """Whether unequal variances have a correlation held at +1 or -1.

        The projection then says nothing about their ratios. U is in effect one column, so the
        equations are that column's, as for an unstructured term of rank one.
        """
        shape, held = self.shape, self._held(coordinates)
        if not held[-1] or (~held).sum() < 2:
            return False
        return bool(coordinates[-1] > 0) or shape.structure == "ar1" or shape.dim == 2

    def _stretches(self, coordinates: Array) -> Array:
        """Return ``U^-1`` times the derivatives of U's first column in the log deviations."""
        root = self.factor(np.append(np.zeros(self.size - 1), coordinates[-1]))
        return np.linalg.solve(root, np.diag(root[:, 0]))

    def _column_update(
        self, coordinates: Array, observed: Array, expected: Array, signal: Array
    ) -> Array:
        """Return a scoring step on the first column, as long as a fixed-point update would be."""
        update, free = np.zeros(self.size), ~self._held(coordinates)
        stretches = self._stretches(coordinates)[:, free[:-1]]
        score = (observed - expected)[0] @ stretches / expected[0, 0]
        information = signal / signal[0, 0] + np.outer(signal[0], signal[0]) / signal[0, 0] ** 2
        update[free] = np.linalg.lstsq(stretches.T @ information @ stretches, score, rcond=None)[0]
        return np.clip(update, -_LONGEST_UPDATE, _LONGEST_UPDATE)

    def _parameters(self, coordinates: Array) -> Array:
        return np.append(np.exp(coordinates[:-1] / 2), np.arcsin(np.tanh(coordinates[-1])))

    def _project(self, factor: Array, alive: Array) -> Array:
        parameters = self.shape.parameters(factor, alive)
        place = np.clip(np.sin(parameters[-1]), -1 + 1e-15, 1 - 1e-15)
        return np.append(2 * np.log(np.maximum(parameters[:-1], 1e-30)), np.arctanh(place))

    def _held(self, coordinates: Array) -> Array:
        small = coordinates[:-1] <= np.log(COLLAPSED * self.sampling_variance) / 2
        return np.append(small, abs(coordinates[-1]) >= _EDGE / 2)


Parametrisation = LogCholesky | LogPatterned


def parametrise(shape: Shape, unit: float, likelihood: bool = False) -> Parametrisation:
    """`unit` is the sampling variance. With `likelihood`, a structure has its score equations."""
    if isinstance(shape, Patterned):
        return LogPatterned(shape, unit, likelihood)
    return LogCholesky(shape, unit)


def plain_update(factor: Array, observed: Array, expected: Array) -> Array:
    """Return the fixed-point update ``U chol(observed) chol(expected)^-1``."""
    return factor @ _root(observed) @ np.linalg.inv(_root(expected))


def _root(matrix: Array) -> Array:
    """Return a regular Cholesky factor of a matrix that may be singular."""
    ridge = np.diag(1e-12 * np.abs(np.diag(matrix)) + 1e-100)
    return blocks.cholesky((matrix + ridge)[..., None], 0)[..., 0] + 1e-50 * np.eye(len(matrix))


def _scoring_step(
    held: Array, observed: Array, expected: Array, signal: Array
) -> tuple[Array, Array]:
    """Return the lower-triangular N of the update ``U (I + N)``, and the growth of U's diagonal.

    To first order and away from the boundary, ``I + N = chol(observed) chol(expected)^-1``. Row j
    is divided by its signal, which vanishes like ``U_jj**2``; without that, the other columns
    would stop turning as column j collapses.
    """
    order = np.argsort(held, kind="stable")
    grid = np.ix_(order, order)
    root = _root(expected[grid] + 1e-14 * np.eye(len(held)))
    undo = np.linalg.inv(root)
    ratio = undo @ observed[grid] @ undo.T
    diagonal = np.maximum(np.diag(ratio), _LEAST_RATIO)
    signals = np.maximum(np.diag(signal)[order], 1e-13)
    step = np.tril(ratio, -1) * 2 / (1 + diagonal) / signals[:, None] + np.diag(
        np.log(diagonal) / 2
    )
    growth, turn = np.empty(len(held)), np.empty_like(step)
    growth[order] = np.diag(step)
    step[:, held[order]] = 0
    turn[grid] = root @ step @ undo
    return np.tril(turn), growth
