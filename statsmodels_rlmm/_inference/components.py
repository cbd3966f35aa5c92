"""Variances, standard deviations and correlations, in the order of `variance_components()`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._design import Array
from .._spec.specification import Specification

if TYPE_CHECKING:
    from .._fit import Fit


def component_labels(spec: Specification) -> pd.DataFrame:
    """Name each term's variances, then its covariances, and last the residual variance."""
    rows = []
    for term in spec.terms:
        rows += [(term.group, name, "") for name in term.columns]
        pairs = zip(*np.triu_indices(len(term.columns), 1), strict=True)
        rows += [(term.group, term.columns[i], term.columns[j]) for i, j in pairs]
    return pd.DataFrame([*rows, ("Residual", "", "")], columns=["group", "name1", "name2"])


def component_names(spec: Specification) -> list[str]:
    """Return one label for each standard deviation and correlation."""
    return [component_name(*row) for row in component_labels(spec).itertuples(index=False)]


def component_name(group: str, one: str, two: str) -> str:
    if two:
        return f"corr({one}, {two} | {group})"
    return f"sd({one} | {group})" if one else f"sd({group})"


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


def component_slopes(fit: Fit) -> Array:
    """Differentiate `component_values` in the Jacobian's parameters: (parameters, 2, rows)."""

    def values(sigma: float, factors: list[Array]) -> Array:
        pairs = zip(fit.problem.terms, factors, strict=True)
        return np.array(component_values(sigma, [term.transform @ u for term, u in pairs]))

    return fit.jacobian.derivative(values)


def component_table(fit: Fit, std_err: bool) -> pd.DataFrame:
    table = component_labels(fit.spec)
    covariances, others = component_values(fit.estimates.sigma, fit.estimates.factors)
    table["cov"], table["sd_corr"] = covariances, others
    if std_err:
        slopes = component_slopes(fit)
        errors = np.sqrt(np.abs(np.einsum("aij,ab,bij->ij", slopes, fit.variance_cov, slopes)))
        errors[:, covariances == 0] = np.nan
        errors[1, (table["name2"] != "").to_numpy() & (np.abs(others) > 1 - 1e-12)] = np.nan
        table["cov_se"], table["sd_corr_se"] = errors
    return table
