"""The names and the table of the standard deviations and correlations."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._inference.component_values import component_slopes, component_values
from .._spec.specification import Specification
from .record import Fit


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


def component_name(group: str, one: str = "", two: str = "", kind: str | None = None) -> str:
    """Name a parameter of one or two effects; by default a standard deviation or correlation."""
    kind, effects = kind or ("corr" if two else "sd"), f"{one}, {two}" if two else one
    return f"{kind}({effects} | {group})" if one else f"{kind}({group})"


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
