"""Profile intervals for the standard deviations, the correlations and the ICC."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from .._covariance.shapes import Patterned
from .._design import Array
from .._estimator.automatic import by_dasscore
from .._estimator.estimates import Estimates, to_working
from .._likelihood.profile import Profile, Targets
from .._problem import absorbed_terms
from ..norms import efficiency
from ..norms._kernel import Kernel
from .component_values import component_values, is_correlation, mean_moments, residual_share
from .solution import Solution

_CENTRE_TOL = 1e-4  # of the consistent estimates, which only place the intervals
_UNKNOWN = 30  # the relative standard error of a variance on which there is no information
_AT_LIMIT = 2e-4  # a search ends this near to the boundary: in a correlation, or a variance's share


class VarianceLimits:
    """Where the deviance, times the efficiency of a robust estimate, reaches its quantile."""

    def __init__(self, fit: Solution) -> None:
        self._fit, method = fit, fit.method
        state = to_working(fit.problem, _consistent(fit))
        self._profile = Profile(fit.sample, state, observed=method.classical)
        norms, directions = method.norms, self._profile.centre.directions
        by_term = [
            _efficiency(norm, term.dim, norms.rejects)
            for norm, term in zip(norms.sigma_b, fit.problem.terms, strict=True)
        ]
        self._efficiencies = [*(by_term[d.term] for d in directions), _efficiency(norms.sigma_e, 1)]
        self._origin = np.zeros(len(self._efficiencies))

    def components(self, alpha: float) -> Array:
        """Return the (rows, 2) limits of `component_values`' deviations and correlations."""
        estimates = self._fit.estimates
        paired = is_correlation(estimates.factors)
        values = component_values(estimates.sigma, estimates.factors)[1]
        limits = np.empty((len(values), 2))
        variances = self._variance_limits(self._variances, np.square(values[~paired]), alpha)
        limits[~paired] = np.sqrt(variances)
        if paired.any():
            limits[paired] = self._correlation_limits(variances[:, 0] == 0, values[paired], alpha)
        return limits

    def icc(self, alpha: float) -> Array:
        """Return the limits of the random effects' share of the unexplained variance."""
        fit, moments = self._fit, mean_moments(self._fit.design)
        pairs = zip(fit.problem.terms, moments, strict=True)
        weights = [term.transform.T @ each @ term.transform for term, each in pairs]

        def random(_: Array, covariances: list[Array]) -> Array:
            pairs = zip(covariances, weights, strict=True)
            return np.sum([(each * weight).sum((1, 2)) for each, weight in pairs], axis=0)[:, None]

        value = sum(
            np.vdot(u @ u.T, m) for u, m in zip(fit.estimates.factors, moments, strict=True)
        )
        limits = self._variance_limits(random, np.array([value]), alpha)[0]
        return 1 - 1 / (1 + limits / residual_share(fit.design))

    def _variances(self, scale: Array, covariances: list[Array]) -> Array:
        diagonals = [np.einsum("aii->ai", each) for each in self._in_units(covariances)]
        return scale[:, None] * np.hstack([*diagonals, np.ones((len(scale), 1))])

    def _correlations(self, _: Array, covariances: list[Array]) -> Array:
        found = []
        for each in self._in_units(covariances):
            i, j = np.triu_indices(each.shape[-1], 1)
            found.append(
                each[:, i, j] / np.sqrt(each[:, i, i] + 1e-300) / np.sqrt(each[:, j, j] + 1e-300)
            )
        return np.hstack(found)

    def _in_units(self, covariances: list[Array]) -> Iterator[Array]:
        for term, each in zip(self._fit.problem.terms, covariances, strict=True):
            yield term.transform @ each @ term.transform.T

    def _variance_limits(self, function: Targets, estimates: Array, alpha: float) -> Array:
        usual, slopes = self._profile.targets(function, self._origin)

        def compressed(scale: Array, covariances: list[Array]) -> Array:
            """With few groups an upper limit is far away, while a lower one can be 0."""
            return np.log(1 + function(scale, covariances) / usual)

        known = np.where(estimates[:, None] == 0, [0, np.nan], np.nan)
        if absorbed_terms(self._fit.problem):
            known[np.linalg.norm(slopes, axis=0) > _UNKNOWN * usual] = 0, np.inf
        shares = np.expm1(self._search(compressed, known, alpha))
        return _containing(np.where(shares < _AT_LIMIT, 0, shares) * usual[:, None], estimates)

    def _correlation_limits(self, vanishes: Array, estimates: Array, alpha: float) -> Array:
        """An effect whose variance may be 0 can have any correlation."""
        known, start = [], 0
        for term in self._fit.problem.terms:
            i, j = np.add(np.triu_indices(term.dim, 1), start)
            free = (vanishes[i] | vanishes[j]) & (not isinstance(term.shape, Patterned))
            known.append(np.where(free[:, None], [-1, 1], np.nan))
            start += term.dim
        limits = self._search(self._correlations, np.vstack(known), alpha)
        limits = np.where(np.abs(limits) > 1 - _AT_LIMIT, np.sign(limits), limits)
        return _containing(limits, estimates)

    def _search(self, function: Targets, limits: Array, alpha: float) -> Array:
        """Fill in the `limits` that are NaN. A structure makes some targets the same."""
        values, slopes = self._profile.targets(function, self._origin)
        traits, shares = np.vstack([values, slopes]).T, np.square(slopes.T) + 1e-300
        levels = special.chdtri(1, alpha) * (shares / self._efficiencies).sum(1) / shares.sum(1)
        for index, side in zip(*np.nonzero(np.isnan(limits)), strict=True):
            first = np.argmax(np.abs(traits - traits[index]).max(1) < 1e-12)
            if first < index and np.isfinite(limits[first, side]):
                limits[index, side] = limits[first, side]
            else:
                sign = 2 * side - 1
                limits[index, side] = self._profile.extreme(function, index, sign, levels[index])
        return limits


def _consistent(fit: Solution) -> Estimates:
    """Return DASscore's estimates for a fit by DAStau or DASvar.

    Their biases are small beside the estimates, but not beside the intervals of a large sample.
    """
    if fit.method.has_scores:
        return fit.estimates
    other = by_dasscore(fit.problem, fit.method, fit.estimates, _CENTRE_TOL)
    return other if other and other.converged else fit.estimates


def _efficiency(norm: Kernel, dim: int, rejects: bool = False) -> float:
    """Return that of a variance norm at the normal; for a block, the mean over its entries."""
    if norm.is_linear:
        return 1.0
    if dim == 1:
        return efficiency(norm.norm, "scale")
    size = efficiency(norm.norm, "size", dim)
    if rejects:  # the size's weight is then proportional to the shape's
        v, mass = norm.distance_rule(dim)
        chi = norm.weight(v) * (v - dim * norm.size_ratio(dim))
        size = (mass @ (chi * (v - dim))) ** 2 / (2 * dim * mass @ chi**2)
    return dim / (1 / size + (dim - 1) / efficiency(norm.norm, "shape", dim))


def _containing(limits: Array, estimates: Array) -> Array:
    """Extend intervals to the fit's own estimates. A limit that was not found stays NaN."""
    estimates = np.where(np.isnan(estimates), limits[:, 0], estimates)
    return np.column_stack(
        [np.minimum(limits[:, 0], estimates), np.maximum(limits[:, 1], estimates)]
    )
