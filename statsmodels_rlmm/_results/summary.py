"""The tables of `summary()`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._design import Array
from .._design.correlation import AutoRegressive
from .._fit.components import best_neighbours, residual_intervals
from .._fit.covariance import Sandwich
from .._fit.record import Fit
from .._fit.running import convergence_warnings, method_notes
from .._inference.residual_limits import residual_values
from .._spec.residual.clock import Clock
from .._spec.terms.block_terms import BlockLabels
from ..norms._settings import SETTINGS, NormSet, resolve_norms
from .render import Summary, decimals, near_one

if TYPE_CHECKING:
    from .results import RobustMixedLMResults

_STRUCTURES = {"cs": "compound symmetry", "ar1": "AR(1)", "diag": "diagonal"}
_FULL_WEIGHT = 0.999
OWN_NORMS = "own norms"
MODEL_BASED = "model-based"  # "nonrobust" would seem to deny that the fit is robust


def summarise(
    results: RobustMixedLMResults,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    xname_re: Sequence[str] | None = None,
) -> Summary:
    fit, summary = results._whole, Summary()
    kind = "Linear Mixed Model" if fit.spec.terms else "Linear Model"
    summary.title = title or f"{'' if fit.method.classical else 'Robust '}{kind} Results"
    summary.add_df(
        _header(results, yname or results.model.endog_names), index=False, header=False, align="l"
    )
    summary.add_df(_coefficients(results, xname or results.model.exog_names, alpha), align="l.")
    summary.add_df(_variances(results, xname_re), index=False, align="ll..l")
    if fit.residual.size:
        summary.add_df(_residual_model(results._fit, alpha), index=False, align="ll...")
    if not fit.method.classical:
        columns = ["Weights of", "Count", "Below 1", "Below 0.5", "Lowest"]
        summary.add_df(
            pd.DataFrame(results._weight_rows, columns=columns), index=False, align="lrrrl"
        )
        norms = pd.DataFrame(norm_rows(fit), columns=["Norms of", "Effects", "Variances"])
        summary.add_df(norms, index=False, align="l")
    for note in _notes(results):
        summary.add_text(note)
    return summary


def weight_rows(fit: Fit) -> list[list[str]]:
    """Count the downweighted rows and groups, and name the lowest."""
    entries = [("Rows", fit.row_weights, fit.spec.row_labels)]
    for group, frame in fit.spec.labels.by_group(fit.block_weights).items():
        entries.append((group, frame.to_numpy().min(axis=1), frame.index))
    if fit.method.design_weights is not None:
        entries.append(("Design (Mallows)", fit.method.design_weights, fit.spec.row_labels))
    return [
        [name, *map(str, (len(w), np.sum(w < _FULL_WEIGHT), np.sum(w < 0.5))), _lowest(w, labels)]
        for name, w, labels in entries
    ]


def norm_rows(fit: Fit) -> list[tuple[str, str, str]]:
    """Name the norms of the residuals and of each group."""
    norms = fit.method.norms
    terms = zip(fit.spec.terms, norms.b, norms.sigma_b, strict=True)
    rows = [("Residual", norms.e, norms.sigma_e), *((t.group, b, v) for t, b, v in terms)]
    return list(dict.fromkeys((name, b.label, v.label) for name, b, v in rows))


def setting_label(fit: Fit) -> str:
    """Name the setting of a robust fit, unless the user has replaced some of its norms."""
    norms, terms = fit.method.norms, fit.spec.terms
    groups, dims = [t.group for t in terms], [len(t.columns) for t in terms]
    counts = [fit.spec.nobs, *(len(t.levels) for t in terms)]
    for setting in [norms.setting] if norms.setting else SETTINGS:  # early files do not name it
        defaults = resolve_norms(setting, None, None, None, None, groups, dims, counts)
        if _labels(defaults) == _labels(norms):
            return setting
    return OWN_NORMS if norms.setting in ("", "RSEn") else f"{norms.setting} with {OWN_NORMS}"


def _labels(norms: NormSet) -> list[str]:
    return [norm.label for norm in (norms.e, norms.sigma_e, *norms.b, *norms.sigma_b)]


def covariance_label(sandwich: Sandwich | None) -> str:
    return f"cluster ({sandwich.correction})" if sandwich else MODEL_BASED


def _lowest(weights: Array, labels: pd.Index) -> str:
    low = np.flatnonzero(weights < _FULL_WEIGHT)
    low = low[np.argsort(weights[low], kind="stable")[:3]]
    return ", ".join(
        f"{label} ({w:.2f})" for label, w in zip(labels[low].tolist(), weights[low], strict=True)
    )


def _header(results: RobustMixedLMResults, yname: str) -> pd.DataFrame:
    fit, sandwich = results._whole, results._covariance.sandwich
    left: list[tuple[str, Any]] = [
        ("Dependent Variable", yname),
        ("No. Observations", results.nobs),
    ]
    left += [(f"No. Groups ({name})", count) for name, count in results.ngroups.items()]
    if fit.spec.n_dropped:
        left.append(("Dropped (missing)", fit.spec.n_dropped))
    if fit.spec.n_zero_weight:
        left.append(("Dropped (zero weight)", fit.spec.n_zero_weight))
    accurate = results.method == "DAStau" and fit.method.integration == "accurate"
    variants = ["accurate"] * accurate + ["size_obr"] * fit.method.size_obr
    right = [("Method", ", ".join([results.method, *variants]))]
    if not fit.method.classical:
        right.append(("Setting", setting_label(fit)))
    right.append(("Converged", "Yes" if results.converged else "No"))
    right.append(("Covariance Type", covariance_label(sandwich)))
    if results.use_t:
        right.append(("Degrees of Freedom", results._covariance.df_label))
    if fit.estimates.llf is not None:
        right.append(("Log-Likelihood", f"{results.llf:.4f}"))
    if fit.ransac:
        right.append(("Start", f"RANSAC, {fit.ransac.n_draws} draws"))
    halves = [pd.DataFrame([(f"{k}:", str(v)) for k, v in half]) for half in (left, right)]
    return pd.concat(halves, axis=1, ignore_index=True).fillna("")


def _coefficients(
    results: RobustMixedLMResults, names: Sequence[str], alpha: float
) -> pd.DataFrame:
    if len(names) != results.k_fe:
        raise ValueError(f"xname needs {results.k_fe} names, not {len(names)}.")
    letter, limits = "t" if results.use_t else "z", results.conf_int(alpha)
    cells = decimals(np.concatenate([results.params, results.bse, *limits.T]))
    estimates, errors, lower, upper = np.reshape(cells, (4, -1)).tolist()
    columns = {"Coef.": estimates, "Std.Err.": errors}
    if results.use_t:
        columns["df"] = map("{:.1f}".format, results._coefficient_df)
    columns[letter] = map("{:.3f}".format, results.tvalues)
    columns[f"P>|{letter}|"] = map("{:.3f}".format, results.pvalues)
    columns[f"[{alpha / 2:g}"] = lower
    columns[f"{1 - alpha / 2:g}]"] = upper
    return pd.DataFrame({name: list(cells) for name, cells in columns.items()}, list(names))


def _variances(results: RobustMixedLMResults, names: Sequence[str] | None) -> pd.DataFrame:
    fit, rows = results._fit, list[list[Any]]()
    count = sum(len(labels.columns) for labels in fit.spec.terms)
    if names is not None and len(names) != count:
        raise ValueError(f"xname_re needs {count} names, not {len(names)}.")
    given = iter(names or ())
    terms = zip(fit.spec.terms, fit.spec.design.terms, fit.covariances, strict=True)
    for labels, term, covariance in terms:
        deviations = np.sqrt(np.diag(covariance))
        products = np.outer(deviations, deviations)
        correlations = covariance / np.where(products > 0, products, np.nan)
        effects = [next(given, name) for name in labels.columns]
        cells = [" ".join(map(_correlation, row[:i])) for i, row in enumerate(correlations)]
        if term.structure != "unstructured":
            j = best_neighbours(covariance)
            cells = [_correlation(correlations[j, j + 1])] + [""] * (term.dim - 1)
            effects = [f"{effects[0]} to {effects[-1]}"] if term.equal_variances else effects
        for i, name in enumerate(effects):
            rows.append(
                ["" if i else labels.group, name, covariance[i, i], deviations[i], cells[i]]
            )
    rows.append(["Residual", "", results.scale, np.sqrt(results.scale), ""])
    table = pd.DataFrame(rows, columns=["Group", "Effect", "Variance", "Std.Dev.", "Corr."])
    for name in ("Variance", "Std.Dev."):
        table[name] = decimals(table[name])
    return table if (table["Corr."] != "").any() else table.drop(columns="Corr.")


def _correlation(value: float) -> str:
    return "     ." if np.isnan(value) else f"{value:6.3f}"


def _residual_model(fit: Fit, alpha: float) -> pd.DataFrame:
    labels = fit.spec.residual
    kinds = {"Ratio of Std.Dev.": labels.scale_names, "Correlation": labels.correlation_names}
    rows = [("" if i else kind, name) for kind, own in kinds.items() for i, name in enumerate(own)]
    table = pd.DataFrame(rows, columns=["Residual", "Parameter"])
    values = np.column_stack([residual_values(fit.residual), residual_intervals(fit, alpha)])
    table[["Estimate", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]] = list(map(near_one, values))
    return table


def _residual_notes(fit: Fit) -> list[str]:
    labels, notes = fit.spec.residual, []
    if series := labels.series:
        notes.append(
            f"The errors have the correlation {series.text}{_gap_note(fit, series.clock)}."
        )
    if labels.scale_names:
        notes.append(
            "The residual Std.Dev. is that at the reference levels and at covariates of 0. A ratio "
            "multiplies it, once for each unit of its column."
        )
    return notes


def _gap_note(fit: Fit, clock: Clock) -> str:
    """Say what the rho of ``ar1`` refers to. In seconds, for example, it would print as 1."""
    residual = fit.residual
    shape = residual.series and residual.series.correlation
    if not isinstance(shape, AutoRegressive):
        return ""
    unit = "level" if clock.levels is not None else clock.unit or "unit"
    note = f"; rho is that at a gap of one {unit}"
    if residual.phi[-1] == 0 and not shape.signed:
        return (
            f"{note}. At these gaps it cannot be negative; if the times are equally spaced, "
            f"C({clock.expression.code}) as the time allows that"
        )
    if shape.typical_gap == 1 or residual.phi[-1] < 0:
        return note
    typical = shape.between(residual.phi[-1:], np.zeros(1), np.array([shape.typical_gap]))[0]
    return f"{note}. At the median gap, {shape.typical_gap:.4g}, it is {typical:.3f}"


def _notes(results: RobustMixedLMResults) -> list[str]:
    fit = results._whole
    notes = [f"Warning: {doubt}" for doubt in convergence_warnings(fit)]
    notes += results._gross_error_notes + method_notes(fit)
    if results.singular:
        notes.append("The fit is singular: a variance is 0, or a correlation is at its limit.")
    for labels, term in zip(fit.spec.terms, fit.spec.design.terms, strict=True):
        if isinstance(labels, BlockLabels) and len(labels.effects) > 1 and labels.structure != "us":
            variances = "equal" if term.equal_variances or labels.pooled else "unequal"
            notes.append(
                f"The covariance of {labels.group} has the structure {labels.structure} "
                f"({_STRUCTURES[labels.structure]}), with {variances} variances."
            )
    notes += _residual_notes(fit)
    if fit.spec.dropped_columns:
        notes.append(f"Dropped as aliased: {', '.join(fit.spec.dropped_columns)}.")
    covariance = results._covariance
    notes += covariance.error_notes()
    if covariance.sandwich:
        notes.append(covariance.sandwich.description)
    if note := covariance.few_slopes_note() if results.use_t else covariance.few_groups_note():
        notes.append(note)
    return notes
