"""The ratios of sigma and the correlations of a residual model, with their Wald intervals."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._design import Array, Residual
from .._solver import COMPLEX_STEP


def residual_values(residual: Residual) -> Array:
    """Return ``exp(delta)``, and then the correlations."""
    with np.errstate(over="ignore"):
        return np.append(np.exp(residual.delta), residual.correlations)


def residual_errors(residual: Residual, covariance: Array) -> Array:
    """Return their standard errors, from the covariance of phi. On a bound there is none."""
    count = residual.n_scales
    slopes = np.diag(residual_values(residual))
    for j, step in enumerate(1j * COMPLEX_STEP * np.eye(residual.size)[count:], count):
        slopes[j, count:] = residual.at(residual.phi + step).correlations.imag / COMPLEX_STEP
    errors = np.sqrt(np.abs(np.sum(slopes * (covariance @ slopes), axis=0)))
    return np.where(residual.free, errors, np.nan)


def residual_limits(residual: Residual, covariance: Array, alpha: float) -> Array:
    """Return the (size, 2) limits, symmetric in the log of a ratio and in Fisher's z.

    A parameter on a bound has that for one limit, and NaN for the other.
    """
    count, reach = residual.n_scales, special.ndtri(1 - alpha / 2) * np.array([[-1], [1]])
    ends = np.clip(residual.phi + reach * np.sqrt(np.diag(covariance)), *residual.bounds)
    limits = np.array([residual_values(residual.at(phi)) for phi in ends])
    if residual.size > count + 1:  # each correlation depends on several parameters
        values, errors = residual.correlations, residual_errors(residual, covariance)[count:]
        z = np.arctanh(values) + reach * errors / (1 - values**2)
        limits[:, count:] = np.where(np.isnan(z), values, np.tanh(z))
    limits[~residual.free & (residual.phi != residual.bounds)] = np.nan
    return limits.T
