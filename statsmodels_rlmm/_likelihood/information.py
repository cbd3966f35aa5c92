"""How uncertain the variances are, and how the fixed effects' covariance moves with them.

The parameters are a step along each direction of each term's relative covariance and, last, a
relative change of the whole covariance V of the response. `deviance.py` has the notation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from .._covariance.negligible import TRACE_LEVERAGE, ZERO
from .._design import Array
from .._problem import WorkingState
from .._solver import blocks
from .deviance import Deviance, Sample
from .traces import Direction, Spectrum, traces

# A function of sigma and the working factors, which need not be triangular.
Function = Callable[[float, list[Array]], Array]

# Information below this share of the usual is rounding error: that variance is not identified.
_LEAST_INFORMATION = 1e-7
# The step of finite differences, in standard errors. Second differences drown in a smaller one.
_STEP = 1e-2
# A relative change so small that a one-sided slope is off by less than this share.
_ONE_SIDED = 1e-3


class Information:
    """The information on the variances at some estimates.

    The expected information keeps the parameters on the boundary. The observed one, for a maximum
    of the likelihood, is that of the relative factors, in which those parameters drop out.

    All derivatives are along the rows of `inverse_root`: uncorrelated changes of one standard error
    each. So the variance of a function of the estimates is the sum of its squared slopes.
    """

    def __init__(self, sample: Sample, state: WorkingState, observed: bool = False) -> None:
        self.sample, self.sigma, self._observed = sample, state.sigma, observed
        self._problem, self.spectrum = sample.problem, Spectrum.of(state.factors)
        self.resolution = self.spectrum.resolution(sample)
        self._lifted = self.spectrum.at_least(self.resolution, ZERO)
        self._sums = Deviance(sample, self._lifted.roots())
        terms, roots = self._problem.terms, (self.spectrum if observed else self._lifted).roots()
        # With the coarsest term first, the root's rows of a balanced design are its ANOVA's strata.
        self._order = sorted(range(len(terms)), key=lambda t: terms[t].positions.shape[1])
        self.structures = {
            t: terms[t].shape.in_basis(self.spectrum.axes[t], roots[t], inside=not observed)
            for t in self._order
        }
        self.directions = [
            Direction(t, basis @ change @ basis.T)
            for t, (basis, parameters) in self.structures.items()
            for change in terms[t].shape.jacobian(parameters)
        ]

    @cached_property
    def inverse_root(self) -> Array:
        """The lower-triangular root of the inverse information."""
        matrix = traces(self.sample, self.spectrum, self.resolution, self.directions) / 2
        natural = Spectrum(self.spectrum.axes, self.resolution)
        usual = np.array(
            [
                np.square(natural.spherical(d)).sum() * self._places(d).shape[1]
                for d in self.directions
            ]
            + [self.sample.dof]
        )
        if self._observed:
            curvature = self._curvature()
            matrix = self._residual_products() - matrix - curvature
            usual += np.abs(np.diag(curvature))
        units = np.sqrt(usual + 1e-100)
        sizes, axes = np.linalg.eigh(matrix / np.outer(units, units))
        matrix = (axes * np.maximum(np.abs(sizes), _LEAST_INFORMATION)) @ axes.T
        return np.tril(np.linalg.inv(np.linalg.cholesky(matrix))) / units

    @property
    def fixed_cov(self) -> Array:
        """``Phi = (X' H^-1 X)^-1``, in working coordinates."""
        return self._fixed_rows[:, self._problem.layout.fixed]

    def fixed_cov_slopes(self) -> Array:
        """Return the (parameters, p, p) slopes of Phi, which are ``C F C``."""
        rows = self._fixed_rows
        slopes = [self._times_change(d, rows) @ rows.T for d in self.directions]
        return np.tensordot(self.inverse_root, [*slopes, self.fixed_cov], 1)

    def fixed_cov_curvature(self) -> Array:
        """Return the sum over the root's rows of Phi's second derivatives, ``-2 C F M F C``."""
        total = np.zeros(self.fixed_cov.shape)
        for row in self.inverse_root[:, :-1]:
            pairs = zip(row, self.directions, strict=True)
            changed = np.sum(
                [size * self._times_change(d, self._fixed_rows) for size, d in pairs], axis=0
            )
            total -= 2 * changed @ (changed - self._solve(changed)).T
        return (total + total.T) / 2

    def covariance_slopes(self) -> tuple[Array, ...]:
        """Return the (parameters, dim, dim) slopes of each term's covariance, in user units."""
        slopes = [self.inverse_root[:, -1, None, None] * (u @ u.T) for u in self.spectrum.roots()]
        for sizes, d in zip(self.inverse_root.T, self.directions, strict=False):
            slopes[d.term] += sizes[:, None, None] * d.change
        units = [self.sigma * term.transform for term in self._problem.terms]
        return tuple(unit @ own @ unit.T for unit, own in zip(units, slopes, strict=True))

    def differences(self, function: Function, curved: bool = True) -> tuple[Array, Array]:
        """Return a function's slope along each row of the root, and its summed curvature.

        Unless it is `curved` that sum is not needed, which halves the cost on large data.
        """
        spectrum = self.spectrum.at_least(self.resolution, TRACE_LEVERAGE)
        roots, slopes = spectrum.roots(), []
        centre = function(self.sigma, roots)
        curvature = np.zeros(np.shape(centre))
        for *sizes, whole in self.inverse_root:
            changes = [np.zeros_like(root) for root in roots]
            for size, d in zip(sizes, self.directions, strict=True):
                changes[d.term] += size * spectrum.spherical(d)
            # No variance may lose more than half of itself.
            largest = abs(whole) + max(map(np.linalg.norm, changes))
            step = _STEP / max(2 * _STEP * largest, 1)
            up = function(*self._moved(roots, changes, whole, step))
            if not curved and step * largest < _ONE_SIDED:
                slopes.append((up - centre) / step)
                continue
            down = function(*self._moved(roots, changes, whole, -step))
            slopes.append((up - down) / (2 * step))
            curvature += (up + down - 2 * centre) / step**2
        return np.array(slopes), curvature

    def _moved(
        self, roots: Sequence[Array], changes: Sequence[Array], whole: float, step: float
    ) -> tuple[float, list[Array]]:
        scale = 1 + step * whole
        return self.sigma * np.sqrt(scale), [
            root @ np.linalg.cholesky(np.eye(len(root)) + step / scale * change)
            for root, change in zip(roots, changes, strict=True)
        ]

    @cached_property
    def _fixed_rows(self) -> Array:
        """The (p, size) rows of C that belong to the fixed effects."""
        layout = self._problem.layout
        return self._solve(np.eye(layout.n_fixed, layout.size, layout.n_random))

    def _residual_products(self) -> Array:
        """Return ``y' P A P B P y`` for each pair of parameters, with REML's projection P."""
        unknowns, squares = self._sums.unknowns / self.sigma, self._sums.squares / self.sigma**2
        changed = np.array([self._times_change(d, unknowns) for d in self.directions])
        along = changed @ unknowns[:, None]
        return np.block([[changed @ (changed - self._solve(changed)).T, along], [along.T, squares]])

    def _curvature(self) -> Array:
        """Return the log-likelihood's gradient times the covariances' second derivatives."""
        pieces = []
        for t, (basis, parameters) in self.structures.items():
            term, undo = self._problem.terms[t], basis.T @ self._lifted.roots(-0.5)[t]
            observed = self._sums.effect_squares[t] / self.sigma**2
            gradient = undo @ (observed - self._sums.leverages[t]) @ undo.T / 2
            pieces.append(term.shape.curvature(parameters, gradient))
        return block_diag(*pieces, 0)

    def _places(self, direction: Direction) -> Array:
        return self._problem.terms[direction.term].positions

    def _times_change(self, direction: Direction, vectors: Array) -> Array:
        """Multiply vectors of unknowns by F."""
        changed, places = np.zeros_like(vectors), self._places(direction)
        changed[..., places] = self._lifted.spherical(direction) @ vectors.take(places, axis=-1)
        return changed

    def _solve(self, vectors: Array) -> Array:
        solved = np.empty_like(vectors)
        for piece in blocks.chunks(len(vectors), vectors.shape[1]):
            solved[piece] = self._sums.system.solve(vectors[piece])
        return solved
