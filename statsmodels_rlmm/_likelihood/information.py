"""How uncertain the variances are, and how the fixed effects' covariance moves with them.

The parameters are a step along each direction of each term's relative covariance, then those of the
residual model that are off their bounds and, last, a relative change of the whole covariance V of
the response. `deviance.py` has the notation, and `_design/residual.py` defines phi and A.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .._covariance.negligible import TRACE_LEVERAGE, ZERO
from .._design import Array
from .._problem import Problem, WorkingState
from .._solver import blocks
from .deviance import Deviance, Sample
from .residual_score import Hat, residual_traces
from .traces import Direction, Spectrum, traces

# A function of sigma and the working factors, which need not be triangular.
# With a residual model it also gets the problem that they belong to.
Function = Callable[..., Array]

# Information below this share of the usual is rounding error: that variance is not identified.
_LEAST_INFORMATION = 1e-7
# The step of finite differences, in standard errors. Second differences drown in a smaller one.
_STEP = 1e-2
# A relative change so small that a one-sided slope is off by less than this share.
_ONE_SIDED = 1e-3
_PHI_STEP = 1e-6  # of the gradient's forward difference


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
        self._residual = residual = self._problem.design.residual
        self._phi = np.eye(residual.size)[residual.free]  # the directions in phi
        self._of_phi = slice(len(self.directions), -1)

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
            + [float(self.sample.dof)]
        )
        if len(self._phi):
            matrix, usual = self._with_phi(matrix, usual)
        if self._observed:
            curvature = self._curvature()
            matrix = self._residual_products() - matrix - curvature
            usual += np.abs(np.diag(curvature))
            if len(self._phi):
                matrix[self._of_phi, self._of_phi] = self._observed_phi()
        units = np.sqrt(usual + 1e-100)
        sizes, axes = np.linalg.eigh(matrix / np.outer(units, units))
        matrix = (axes * np.maximum(np.abs(sizes), _LEAST_INFORMATION)) @ axes.T
        return np.tril(np.linalg.inv(np.linalg.cholesky(matrix))) / units

    @property
    def phi_slopes(self) -> Array:
        """The (parameters, size) slopes of the residual model's parameters."""
        return self.inverse_root[:, self._of_phi] @ self._phi

    @property
    def scale_slopes(self) -> Array:
        """The slopes of ``sigma**2``."""
        relative = self.inverse_root[:, -1] + 2 * self.phi_slopes @ self._residual.scale_slopes
        return self.sigma**2 * relative

    @property
    def fixed_cov(self) -> Array:
        """``Phi = (X' H^-1 X)^-1``, in working coordinates."""
        return self._fixed_rows[:, self._problem.layout.fixed]

    def fixed_cov_slopes(self) -> Array:
        """Return the (parameters, p, p) slopes of Phi, which are ``C F C`` or ``C G'AG C``."""
        rows = self._fixed_rows
        slopes = [self._times_change(d, rows) @ rows.T for d in self.directions]
        slopes += [self._changed_scores(phi, rows) @ rows.T for phi in self._phi]
        return np.tensordot(self.inverse_root, [*slopes, self.fixed_cov], 1)

    def fixed_cov_curvature(self) -> Array:
        """Return the sum over the root's rows of Phi's second derivatives, ``-2 Y D P D Y'``.

        Y is ``Phi X' H^-1`` and D the row's change of H, which counts as linear in the parameters.
        """
        total, rows = np.zeros(self.fixed_cov.shape), self._fixed_rows
        solved = self._fitted(rows) if len(self._phi) else None
        for row, phi in zip(self.inverse_root, self.phi_slopes, strict=True):
            changed = np.zeros_like(rows)
            for size, d in zip(row, self.directions, strict=False):
                changed -= size * self._times_change(d, rows)  # as ``Z' Y' = -J rows'``
            beside = None if solved is None else self._residual.times_change(phi, solved)
            total -= 2 * self._projected(changed, beside)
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
        for (*sizes, whole), phi in zip(self.inverse_root, self.phi_slopes, strict=True):
            changes = [np.zeros_like(root) for root in roots]
            for size, d in zip(sizes, self.directions, strict=False):
                changes[d.term] += size * spectrum.spherical(d)
            # No variance may lose more than half of itself.
            largest = abs(whole) + max(map(np.linalg.norm, [*changes, phi]))
            step = _STEP / max(2 * _STEP * largest, 1)
            up = function(*self._moved(roots, changes, whole, phi, step))
            if not curved and step * largest < _ONE_SIDED:
                slopes.append((up - centre) / step)
                continue
            down = function(*self._moved(roots, changes, whole, phi, -step))
            slopes.append((up - down) / (2 * step))
            curvature += (up + down - 2 * centre) / step**2
        return np.array(slopes), curvature

    def _moved(
        self,
        roots: Sequence[Array],
        changes: Sequence[Array],
        whole: float,
        phi: Array,
        step: float,
    ) -> tuple[Any, ...]:
        scale = 1 + step * whole
        sigma = self.sigma * np.sqrt(scale)
        factors = [
            root @ np.linalg.cholesky(np.eye(len(root)) + step / scale * change)
            for root, change in zip(roots, changes, strict=True)
        ]
        return self._along_phi(sigma, factors, step * phi) if phi.any() else (sigma, factors)

    def _along_phi(
        self, sigma: float, factors: Sequence[Array], step: Array
    ) -> tuple[float, list[Array], Problem]:
        """Return sigma, the working factors and the problem after a step of phi."""
        new, ratio, maps = self._problem.moved_to(self._residual.phi + step)
        return sigma * ratio, [m @ u for m, u in zip(maps, factors, strict=True)], new

    def _with_phi(self, matrix: Array, usual: Array) -> tuple[Array, Array]:
        """Add phi's rows to the expected information and to its usual diagonal.

        With ``S = H^-1 - Y'Y`` as in `Hat`, and D and E any two changes of H, ``trace(S D S E)`` is
        ``trace(H^-1 D H^-1 E) - 2 trace(Y D P E Y') - trace(Y D Y' Y E Y')``.
        """
        problem, count = self._problem, len(self.directions)
        hat = Hat(problem, self._sums.factors, self.sample.reml, problem.gram)
        changes = [(d.term, self._lifted.spherical(d)) for d in self.directions]
        plain, rows = residual_traces(hat, self._phi, changes)
        if self.sample.reml and problem.layout.n_fixed:
            picks = np.linalg.solve(np.linalg.cholesky(self.fixed_cov), self._fixed_rows)
            for pick in picks:
                changed, beside = self._changes_of(-pick, self._fitted(pick))
                corners = (self._scores(beside) - changed) @ picks.T
                rows -= (2 * self._projected(changed, beside) + corners @ corners.T)[count:]
        whole = -2 * self._phi @ hat.score(hat.leverage - 1, np.zeros(problem.layout.nobs))
        places = np.full(len(self._phi), count)
        matrix = np.insert(np.insert(matrix, places, 0, axis=0), places, 0, axis=1)
        matrix[self._of_phi] = np.column_stack([rows, whole]) / 2
        matrix[:, self._of_phi] = matrix[self._of_phi].T
        return matrix, np.insert(usual, places, plain)

    def _observed_phi(self) -> Array:
        """Return phi's block of the observed information, by differences of the gradient."""

        def gradient(step: Array) -> Array:
            sigma, factors, problem = self._along_phi(self.sigma, self._sums.factors, step)
            hat = Hat(problem, factors, self.sample.reml, problem.gram)
            unknowns = hat.system.solve(problem.score(factors, problem.values))
            return self._phi @ hat.gradient(problem.residuals(factors, unknowns) / sigma)

        steps = _PHI_STEP * self._residual.units[self._residual.free]
        moved = np.array([gradient(step) for step in steps[:, None] * self._phi])
        block = (gradient(0 * self._phi[0]) - moved) / steps[:, None]
        return (block + block.T) / 2

    @cached_property
    def _fixed_rows(self) -> Array:
        """The (p, size) rows of C that belong to the fixed effects."""
        layout = self._problem.layout
        return self._solve(np.eye(layout.n_fixed, layout.size, layout.n_random))

    def _residual_products(self) -> Array:
        """Return ``y' P A P B P y`` for each pair of parameters, with REML's projection P."""
        unknowns, squares = self._sums.unknowns / self.sigma, self._sums.squares / self.sigma**2
        residuals = np.empty(0)  # only a residual model needs the rows
        if len(self._phi):
            residuals = self._problem.values / self.sigma - self._fitted(unknowns)
        changed, beside = self._changes_of(unknowns, residuals)
        along = changed @ unknowns[:, None] + (0 if beside is None else beside @ residuals[:, None])
        return np.block([[self._projected(changed, beside), along], [along.T, squares]])

    def _changes_of(self, scores: Array, values: Any) -> tuple[Array, Any]:
        """Return each parameter's change of H times `values`, as c and a in ``G c + a``.

        `scores` are ``Z' values``. Without a residual model there is no a.
        """
        changed = np.zeros((len(self.directions) + len(self._phi), len(scores)))
        for row, d in zip(changed, self.directions, strict=False):
            row[:] = self._times_change(d, scores)
        if not len(self._phi):
            return changed, None
        beside = np.zeros((len(changed), len(values)))
        for row, phi in zip(beside[len(self.directions) :], self._phi, strict=True):
            row[:] = self._residual.times_change(phi, values)
        return changed, beside

    def _projected(self, changed: Array, beside: Array | None) -> Array:
        """Return ``(G c + a)' P (G c + a)`` for the rows c of `changed` and a of `beside`."""
        gap = changed if beside is None else changed - self._scores(beside)
        products = changed @ changed.T - gap @ self._solve(gap).T
        return products if beside is None else products + beside @ beside.T

    def _curvature(self) -> Array:
        """Return the log-likelihood's gradient times the covariances' second derivatives."""
        pieces = []
        for t, (basis, parameters) in self.structures.items():
            term, undo = self._problem.terms[t], basis.T @ self._lifted.roots(-0.5)[t]
            observed = self._sums.effect_squares[t] / self.sigma**2
            gradient = undo @ (observed - self._sums.leverages[t]) @ undo.T / 2
            pieces.append(term.shape.curvature(parameters, gradient))
        return block_diag(*pieces, np.zeros((len(self._phi) + 1,) * 2))

    def _places(self, direction: Direction) -> Array:
        return self._problem.terms[direction.term].positions

    def _times_change(self, direction: Direction, vectors: Array) -> Array:
        """Multiply vectors of unknowns by F."""
        changed, places = np.zeros_like(vectors), self._places(direction)
        changed[..., places] = self._lifted.spherical(direction) @ vectors.take(places, axis=-1)
        return changed

    def _changed_scores(self, phi: Array, vectors: Array) -> Array:
        """Multiply vectors of unknowns by ``G'AG``."""
        pieces = (vectors[piece] for piece in blocks.chunks(len(vectors), self.sample.values.size))
        changed = (self._residual.times_change(phi, self._fitted(piece)) for piece in pieces)
        return np.vstack([vectors[:0], *map(self._scores, changed)])

    def _fitted(self, vectors: Array) -> Array:
        layout = self._problem.layout
        return layout.fitted(layout.scale(self._sums.system.factors, vectors))

    def _scores(self, values: Array) -> Array:
        return self._problem.score(self._sums.factors, values)

    def _solve(self, vectors: Array) -> Array:
        solved = np.empty_like(vectors)
        for piece in blocks.chunks(len(vectors), vectors.shape[1]):
            solved[piece] = self._sums.system.solve(vectors[piece])
        return solved
