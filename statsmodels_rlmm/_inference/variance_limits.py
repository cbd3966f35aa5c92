"""Profile intervals for the standard deviations, the correlations and the ICC."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import special

from .._covariance.shapes import Patterned
from .._design import Array
from .._estimator.automatic import by_dasscore
from .._estimator.estimates import Estimates, to_working
from .._estimator.residual_model.equation import phi_variance_ratios
from .._likelihood.profile import Goal, Profile, Targets
from .._problem import absorbed_terms
from ..norms import efficiency
from ..norms._kernel import Kernel
from .component_values import component_values, is_correlation, mean_moments, variance_shares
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
        self._efficiencies = [by_term[d.term] for d in directions]
        if (residual := fit.design.residual).size:
            self._efficiencies += list(1 / phi_variance_ratios(residual, norms)[residual.free])
        self._efficiencies.append(_efficiency(norms.sigma_e, 1))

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

        def odds(_: Array, covariances: list[Array], phi: Array) -> Array:
            pairs = zip(covariances, weights, strict=True)
            random = np.sum([(each * weight).sum((1, 2)) for each, weight in pairs], axis=0)
            return (random / [np.mean(residual.at(each).variances) for each in phi])[:, None]

        residual, (_, random, error) = fit.design.residual, variance_shares(fit)
        return 1 - 1 / (1 + self._variance_limits(odds, np.array([random / error]), alpha)[0])

    def _variances(self, scale: Array, covariances: list[Array], _: Array) -> Array:
        diagonals = [np.einsum("aii->ai", each) for each in self._in_units(covariances)]
        return scale[:, None] * np.hstack([*diagonals, np.ones((len(scale), 1))])

    def _correlations(self, scale: Array, covariances: list[Array], _: Array) -> Array:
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
        usual, slopes = self._profile.at_centre(function)

        def compressed(*parameters: Any) -> Array:
            """With few groups an upper limit is far away, while a lower one can be 0."""
            return np.log(1 + function(*parameters) / usual)

        known = np.where(estimates[:, None] == 0, [0, np.nan], np.nan)
        if absorbed_terms(self._fit.problem):
            known[np.linalg.norm(slopes, axis=0) > _UNKNOWN * usual] = 0, np.inf
        bounds = np.tile([_AT_LIMIT, np.inf], (len(known), 1))
        shares = np.expm1(self._search((compressed, compressed), known, bounds, alpha))
        shares[shares < 1.01 * _AT_LIMIT] = 0
        return _containing(shares * usual[:, None], estimates)

    def _correlation_limits(self, vanishes: Array, estimates: Array, alpha: float) -> Array:
        """An effect whose variance may be 0 can have any correlation, unless it has a pattern."""
        known, ranges, start = [], [], 0
        for term in self._fit.problem.terms:
            i, j = np.triu_indices(term.dim, 1)
            free, own = vanishes[start + i] | vanishes[start + j], np.tile([-1.0, 1], (len(i), 1))
            if isinstance(term.shape, Patterned):
                extremes = term.shape.correlations(np.array([0, *term.shape.limits]))[:, i, j]
                free, own = (
                    np.zeros(len(i), bool),
                    np.column_stack([extremes.min(0), extremes.max(0)]),
                )
            known.append(np.where(free[:, None], own, np.nan))
            ranges.append(own)
            start += term.dim
        ends, signs = np.vstack(ranges), np.array([-1, 1])

        def straighten(values: Array, sign: Any) -> Array:
            """A correlation leaves the opposite end as the square of a parameter, with no slope."""
            return sign * np.sqrt(1 + 1e-12 + sign * values)

        functions = [lambda *x, s=sign: straighten(self._correlations(*x), s) for sign in signs]
        bounds = straighten(ends - signs * _AT_LIMIT, signs)
        found = self._search(functions, straighten(np.vstack(known), signs), bounds, alpha)
        limits = np.where(signs * (found - bounds) >= 0, ends, signs * (np.square(found) - 1))
        return _containing(limits, estimates)

    def _search(
        self, functions: Sequence[Targets], limits: Array, bounds: Array, alpha: float
    ) -> Array:
        """Fill in the `limits` that are NaN, given the targets of the lower and the upper ones."""
        values, slopes = self._profile.at_centre(functions[0])
        traits, shares = np.vstack([values, slopes]).T, np.square(slopes.T) + 1e-300
        levels = special.chdtri(1, alpha) * (shares / self._efficiencies).sum(1) / shares.sum(1)
        # A structure makes some targets the same.
        first = np.array([np.argmax(np.abs(traits - each).max(1) < 1e-12) for each in traits])
        wanted = np.isnan(limits) & (first == np.arange(len(first)))[:, None]
        limits[wanted] = self._profile.extremes(
            [
                Goal(functions[side], index, 2 * side - 1, levels[index], bounds[index, side])
                for index, side in np.argwhere(wanted)
            ]
        )
        return np.where(np.isnan(limits), limits[first], limits)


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
    """Extend confirmed limits to the estimates of DAStau, which can lie outside DASscore's."""
    estimates = np.where(np.isnan(estimates), limits[:, 0], estimates)
    return np.column_stack(
        [np.minimum(limits[:, 0], estimates), np.maximum(limits[:, 1], estimates)]
    )
