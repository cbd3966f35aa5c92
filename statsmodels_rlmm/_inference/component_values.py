"""Variances, standard deviations and correlations, in the order of `variance_components()`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._common.design import Array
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

    def values(sigma: float, factors: list[Array]) -> Array:
        pairs = zip(fit.problem.terms, factors, strict=True)
        return np.array(component_values(sigma, [term.transform @ u for term, u in pairs]))

    return fit.jacobian.derivative(values)


def is_correlation(factors: Sequence[Array]) -> Array:
    """Say which entries of `component_values` belong to pairs of effects."""
    flags = [np.arange(len(u) * (len(u) + 1) // 2) >= len(u) for u in factors]
    return np.concatenate([*flags, [False]])
