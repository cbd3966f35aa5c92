"""What deleting a row or a cluster would change, by one Newton step from the estimates.

The step holds sigma and the relative covariances fixed. It is exact under least squares.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from .._design import Array
from .._estimator.equations import ScaleEquation
from .._solver import Factorization, blocks, cross_products, selected_inverse
from .._solver.inverse_forms import scaling_matrix
from .cluster_sums import totals
from .component_values import component_slopes, component_values, is_correlation
from .deletion import cluster_deletion
from .solution import Solution

# A row whose leverage is this close to 1 determines a coefficient on its own.
_ALONE = 1e-10
# The observed curvature may make a row's step this many times as long as the expected one does.
_LONGEST_STEP = 10


class RowDeletion:
    """The effects of deleting each row. Arrays have the rows last."""

    def __init__(self, fit: Solution) -> None:
        self.fit, self.effects = fit, fit.effects_jacobian
        self._system = fit.lineariser.system(self.effects.factors)
        forms = selected_inverse(self._system).row_forms()
        self.kept, self._lambda = self.effects.eta > 0, fit.method.norms.e.moments(1)[0]

        def measures(forms: Array, eta: Array, standardised: Array) -> tuple[Array, ...]:
            leverage, fitted_variance = fit.lineariser.split(forms)
            leverage *= eta > 0  # a rejected row has no leverage
            hat = self._lambda * eta * leverage
            rest = np.where(1 - hat > _ALONE, 1 - hat, np.nan)
            variance = np.maximum(rest - hat + fitted_variance, _ALONE)
            return leverage, fitted_variance, rest, variance, standardised / np.sqrt(variance)

        self.leverage, self._fitted_variance, self._rest, self._variance, self.studentised = (
            blocks.in_chunks(measures, forms, self.effects.eta, self.effects.standardised)
        )
        self.trace = float(self._lambda * (self.effects.eta @ self.leverage))

    @cached_property
    def _step(self) -> list[Array]:
        """Each row's step size, the leverage that goes with it, and whether the two are observed.

        Deleting row i moves the unknowns by ``H^-1 g_i psi_i / (1 - psi'_i g_i'H^-1 g_i)``. Where
        the other rows that could hold its fitted value are outliers, nothing is left of the
        denominator and that step overshoots. There the mean of psi' replaces the observed one.
        """

        def step(
            leverage: Array, slope: Array, psi: Array, expected: Array, expected_rest: Array
        ) -> tuple[Array, ...]:
            rest = 1 - slope * leverage
            longest = _LONGEST_STEP * expected * rest
            observed = (rest > _ALONE) & (leverage > 0) & (leverage * expected_rest <= longest)
            step_size = psi / np.where(observed, rest, expected_rest)
            return step_size, np.where(observed, leverage, expected), observed

        effects = self.effects
        forms = selected_inverse(effects.hessian).row_forms()
        return blocks.in_chunks(step, forms, effects.slope, effects.psi, self.leverage, self._rest)

    @cached_property
    def fixed_change(self) -> Array:
        """The (p, n) fixed effects minus those without each row."""
        effects, (step_size, _, observed) = self.effects, self._step
        change = effects.along_rows(effects.fixed_units @ effects.fixed_rows)
        if len(others := np.flatnonzero(~observed)):
            layout, factors = effects.problem.layout, effects.problem.by_part(effects.factors)
            vectors = layout.scale(factors, effects.fixed_units @ self._expected_rows())
            change[:, others] = layout.fitted_by_rows(np.ascontiguousarray(vectors.T))(others).T
        change *= step_size
        return change

    @property
    def fitted_change(self) -> Array:
        """The change in each row's own fitted value, in units of its residual scale."""
        return self._step[0] * self._step[1]

    @property
    def scaled_fitted_change(self) -> Array:
        return self.fitted_change / np.sqrt(np.maximum(self._fitted_variance, 1e-300))

    @property
    def scale_ratio(self) -> Array:
        return self.scale_ratios(None)

    def scale_ratios(self, codes: Array | None) -> Array:
        """Return ``sigma**2`` without each row or cluster, over ``sigma**2``, by a Newton step.

        For a row under least squares this is ``(n - p - t**2) / (n - p - 1)``.
        """
        effects, layout = self.effects, self.effects.problem.layout

        def shares(studentised: Array, variance: Array, eta: Array) -> tuple[Array, ...]:
            known = ~np.isnan(variance)
            studentised, mass = (
                np.where(known, studentised, 0),
                np.where(known & (eta > 0), variance, 0),
            )
            summands, slopes = ScaleEquation(
                self.fit.method.norms.sigma_e, studentised, eta
            ).summands()
            return summands, mass * slopes * studentised / 2, mass

        summands, bends, mass = blocks.in_chunks(
            shares, self.studentised, self._variance, effects.eta
        )
        df, curvature = self.kept.sum() - layout.n_fixed, bends.sum() / mass.sum()
        counts: Array = self.kept
        if codes is not None:
            summands, counts = np.bincount(codes, summands), np.bincount(codes, counts)
        return np.maximum(1 - summands / (curvature * np.maximum(df - counts, 1)), _ALONE)

    def determinant_ratio(self) -> Array:
        """Return the growth of the determinant of the fixed effects' corner of M."""
        corner = self.fit.lineariser.split(self._system.fixed_inverse())[0]
        directions = self.effects.along_rows(self._expected_rows())
        return 1 + self._lambda * self.effects.eta * distances(directions, corner) / self._rest

    def sensitivity(self) -> tuple[Array, Array]:
        """Return the derivatives in y of the fixed effects and the variance parameters."""
        return self.fit.jacobian.sensitivity()

    def _expected_rows(self) -> Array:
        """Return the fixed effects' rows of M."""
        layout = self.effects.problem.layout
        units = np.eye(layout.n_fixed, layout.size, layout.n_random)
        return np.array([self.fit.lineariser.split(self._system.solve(unit))[0] for unit in units])


class ClusterDeletion:
    """The effects of deleting each cluster. A cluster's residual is its mean of ``y - X beta``."""

    def __init__(self, rows: RowDeletion, codes: Array) -> None:
        self.fit, self._rows, self._codes, self.trace = rows.fit, rows, codes, rows.trace
        self.leverage = np.bincount(codes, rows.leverage)
        # Rejected rows do not count, except to say where a wholly rejected cluster lies.
        self._present = np.bincount(codes, rows.kept) > 0
        self._counted = 1.0 * (rows.kept | ~self._present[codes])

    @cached_property
    def fixed_change(self) -> Array:
        return cluster_deletion(self.fit.effects_jacobian, self._codes)

    @cached_property
    def _exog(self) -> Array:
        """The (p, clusters) totals of the weighted rows of X, in working coordinates."""
        return totals(self.fit.problem.layout.exog.T * self._counted, self._codes)

    @cached_property
    def studentised(self) -> Array:
        """Each total of ``y - X beta_hat``, over its standard deviation under the model."""
        fit, codes, effects = self.fit, self._codes, self.fit.effects_jacobian
        problem, layout, n = fit.problem, fit.problem.layout, len(codes)
        random = effects.unknowns * (np.arange(layout.size) < layout.n_random)
        members = sparse.csr_array((self._counted, (codes, np.arange(n))))
        residuals = members @ (effects.standardised + effects.along_rows(random[None])[0])
        factors = problem.by_part(effects.factors)
        loadings = members @ layout.random @ scaling_matrix(layout, factors)
        marginal = np.bincount(codes, self._counted) + (loadings * loadings).sum(axis=1)
        # Any unbiased estimate has the covariance with y that the least-squares one has.
        gram = (
            problem.gram if self._rows.kept.all() else cross_products(layout, 1.0 * self._rows.kept)
        )
        best = Factorization(layout, gram, factors).fixed_inverse()
        fitted = np.einsum("ij,ij->j", (2 * best - self._corner) @ self._exog, self._exog)
        outside = np.einsum("ij,ij->j", self._corner @ self._exog, self._exog)
        variance = marginal - np.where(self._present, fitted, -outside)
        return residuals / np.sqrt(np.where(variance > 1e-8 * marginal, variance, np.nan))

    @cached_property
    def _corner(self) -> Array:
        return working_fixed_cov(self.fit)

    @property
    def scaled_fitted_change(self) -> Array:
        """The change in each cluster's mean of ``X beta``, over its standard error."""
        change = np.linalg.solve(self.fit.effects_jacobian.fixed_units, self.fixed_change)
        variance = np.einsum("ij,ij->j", self._corner @ self._exog, self._exog)
        return np.einsum("ij,ij->j", change, self._exog) / np.sqrt(np.maximum(variance, 1e-300))

    @property
    def scale_ratio(self) -> Array:
        return self._rows.scale_ratios(self._codes)

    def sensitivity(self) -> tuple[Array, Array]:
        """Return the derivatives in a weight on each cluster's share of the equations."""
        jacobian = self.fit.jacobian
        fixed, variance = jacobian.fixed_influence(), jacobian.variance_influence
        return totals(fixed, self._codes), totals(variance, self._codes)


def working_fixed_cov(fit: Solution) -> Array:
    """Return ``cov(beta) / sigma**2`` in working coordinates, where it is well conditioned."""
    system = fit.lineariser.system(fit.effects_jacobian.factors)
    return fit.lineariser.split(system.fixed_inverse())[1]


def distances(vectors: Array, matrix: Array, units: Array | None = None) -> Array:
    """Return ``v' matrix^-1 v`` for each column v of ``units^-1 vectors``."""
    whitener = np.linalg.inv(np.linalg.cholesky(matrix))
    if units is not None:
        whitener = whitener @ np.linalg.inv(units)
    result = np.empty(vectors.shape[1])
    for part in blocks.chunks(len(result), len(vectors), least=1024):
        whitened = whitener @ vectors[:, part]
        result[part] = np.einsum("ij,ij->j", whitened, whitened)
    return result


def cooks_distances(fit: Solution, change: Array) -> Array:
    return distances(change, working_fixed_cov(fit), fit.effects_jacobian.fixed_units) / len(change)


def joint_distances(fit: Solution, fixed: Array, variance: Array) -> Array:
    """Return ``sqrt(W_i' (WW'/n)^+ W_i)``, which is the same in any parametrisation."""
    stacked = np.vstack([np.linalg.inv(fit.problem.fixed_transform) @ fixed, variance])
    moments = stacked @ stacked.T / stacked.shape[1]
    sizes = np.sqrt(np.maximum(np.diag(moments), 1e-300))
    values, axes = np.linalg.eigh(moments / np.outer(sizes, sizes))
    kept = values > 1e-10 * values.max()
    whitened = (axes[:, kept] / np.sqrt(values[kept]) / sizes[:, None]).T @ stacked
    return np.sqrt(np.einsum("ij,ij->j", whitened, whitened))


def component_changes(fit: Solution, variance: Array) -> Array:
    """Carry changes in the variance parameters over to standard deviations and correlations."""
    changes = component_slopes(fit)[:, 1].T @ variance
    covariances, values = component_values(fit.estimates.sigma, fit.estimates.factors)
    correlations = is_correlation(fit.estimates.factors)
    changes[np.where(correlations, np.abs(values) > 1 - 1e-12, covariances == 0)] = 0
    changes[np.isnan(values)] = np.nan
    return changes
