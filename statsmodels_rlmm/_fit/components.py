"""The names and the table of the standard deviations and correlations."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._design import Array
from .._inference.component_values import component_errors, component_values
from .._inference.residual_limits import residual_errors, residual_limits, residual_values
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
    kind, effects = kind or ("corr" if two else "sd"), ", ".join(filter(None, [one, two]))
    return f"{kind}({effects} | {group})" if effects else f"{kind}({group})"


def residual_names(spec: Specification) -> list[str]:
    """Name the residual model's ratios ``exp(delta)``, and then its correlations."""
    ratios = [component_name("Residual", name, kind="ratio") for name in spec.residual.scale_names]
    correlations = spec.residual.correlation_names
    return ratios + [component_name("Residual", name, kind="corr") for name in correlations]


def residual_intervals(fit: Fit, alpha: float) -> Array:
    """Return the (size, 2) limits of those. The iterative solver has no information for them."""
    if not fit.residual.size or fit.method.solver == "iterative":
        return np.full((fit.residual.size, 2), np.nan)
    return residual_limits(fit.residual, fit.residual_cov, alpha)


def best_neighbours(covariance: Array) -> int:
    """Return the j for which effects j and j + 1 show the rho of a ``cs`` or ``ar1`` term.

    Any would do, unless a variance is 0.
    """
    variances = np.diag(covariance)
    return int(np.argmax(variances[1:] * variances[:-1]))


def parameter_rows(fit: Fit) -> tuple[Array, pd.DataFrame]:
    """Return `component_labels` with one row for each parameter, and their places among all.

    A ``cs`` or ``ar1`` term has one correlation, "rho", and may have one variance, "all".
    """
    table, start = component_labels(fit.spec), 0
    kept = np.ones(len(table), bool)
    for term, covariance in zip(fit.spec.design.terms, fit.covariances, strict=True):
        first, second = np.triu_indices(term.dim, 1)
        pairs = start + term.dim + np.arange(len(first))
        if term.structure != "unstructured":
            rho = pairs[second == first + 1][best_neighbours(covariance)]
            kept[pairs] = pairs == rho
            table.loc[rho, ["name1", "name2"]] = "", "rho"
            if term.equal_variances:
                kept[start + 1 : start + term.dim], table.loc[start, "name1"] = False, "all"
        start += term.dim + len(pairs)
    return np.flatnonzero(kept), table[kept]


def component_table(fit: Fit, std_err: bool, compact: bool = False) -> pd.DataFrame:
    table = component_labels(fit.spec)
    covariances, others = component_values(fit.estimates.sigma, fit.estimates.factors)
    table["cov"], table["sd_corr"] = covariances, others
    if std_err:
        errors = component_errors(fit)
        errors[:, covariances == 0] = np.nan
        errors[1, (table["name2"] != "").to_numpy() & (np.abs(others) > 1 - 1e-12)] = np.nan
        table["cov_se"], table["sd_corr_se"] = errors
    if compact:
        places, labels = parameter_rows(fit)
        table = table.iloc[places].assign(**labels).reset_index(drop=True)
    if not fit.residual.size:
        return table
    return pd.concat([table, _residual_table(fit, std_err)], ignore_index=True)


def _residual_table(fit: Fit, std_err: bool) -> pd.DataFrame:
    labels = fit.spec.residual
    rows = [("Residual ratio", name, "") for name in labels.scale_names]
    rows += [("Residual corr", name, "") for name in labels.correlation_names]
    table = pd.DataFrame(rows, columns=["group", "name1", "name2"])
    table["sd_corr"] = residual_values(fit.residual)
    if std_err:
        table["sd_corr_se"] = residual_errors(fit.residual, fit.residual_cov)
    return table
