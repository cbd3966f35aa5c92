"""Variances, standard deviations and correlations, and the shares of the total variance."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._design import Array, Design
from .._estimator.residual_model.equation import variance_ratios
from .._problem import Problem
from .solution import Solution


def component_values(sigma: Array | float, factors: Sequence[Array]) -> tuple[Array, Array]:
    """Return the (co)variances and the standard deviations or correlations; batches lead.

    The correlation with an effect of variance zero is NaN.
    """
    sigma = np.asarray(sigma)[..., None]
    covariances, others = [], []
    for factor in factors:
        matrix = sigma[..., None] ** 2 * factor @ factor.swapaxes(-1, -2)
        variances = np.diagonal(matrix, axis1=-2, axis2=-1)
        i, j = np.triu_indices(factor.shape[-1], 1)
        deviations = np.sqrt(variances)
        products = deviations[..., i] * deviations[..., j]
        correlations = matrix[..., i, j] / np.where(products > 0, products, np.nan)
        covariances += [variances, matrix[..., i, j]]
        others += [
            deviations,
            np.where(np.abs(correlations) > 1 - 1e-14, np.sign(correlations), correlations),
        ]
    return np.concatenate([*covariances, sigma**2], -1), np.concatenate([*others, sigma], -1)


def component_slopes(fit: Solution) -> Array:
    """Differentiate `component_values` in the Jacobian's parameters: (parameters, 2, rows)."""
    return fit.jacobian.derivative(partial(_in_user_units, problem=fit.problem))


def component_errors(fit: Solution) -> Array:
    """Return the (2, rows) standard errors of `component_values`.

    They are from the sandwich, but with a residual model from the information.
    """
    if fit.estimates.phi is None:
        slopes = component_slopes(fit)
        return np.sqrt(np.abs(np.einsum("aij,ab,bij->ij", slopes, fit.variance_cov, slopes)))

    def values(sigma: float, factors: list[Array], problem: Problem = fit.problem) -> Array:
        return _in_user_units(sigma, factors, problem)

    slopes = fit.df_information.differences(values)[0]
    return np.sqrt(np.square(slopes).sum(0) * variance_ratios(fit.method.norms)[0])


def _in_user_units(sigma: float, factors: list[Array], problem: Problem) -> Array:
    pairs = zip(problem.terms, factors, strict=True)
    return np.array(component_values(sigma, [term.transform @ u for term, u in pairs]))


def is_correlation(factors: Sequence[Array]) -> Array:
    """Say which entries of `component_values` belong to pairs of effects."""
    flags = [np.arange(len(u) * (len(u) + 1) // 2) >= len(u) for u in factors]
    return np.concatenate([*flags, [False]])


def variance_shares(fit: Solution) -> Array:
    """Return the three shares. The random and residual variances are means over the rows."""
    design, estimates = fit.design, fit.estimates
    random = sum(
        np.square(part.values @ factor).sum() / design.nobs
        for term, factor in zip(design.terms, estimates.factors, strict=True)
        for part in term.parts
    )
    fixed = np.var(design.exog @ estimates.fixed / estimates.sigma, ddof=1)
    parts = np.array([fixed, random, residual_share(design)])
    return parts / parts.sum()


def mean_moments(design: Design) -> list[Array]:
    """Return each term's mean of ``z z'`` over the rows."""
    return [
        np.sum([part.values.T @ part.values for part in term.parts], axis=0) / design.nobs
        for term in design.terms
    ]


def residual_share(design: Design) -> float:
    """Return the mean residual variance, over sigma**2."""
    return float(np.mean(design.residual.variances))
