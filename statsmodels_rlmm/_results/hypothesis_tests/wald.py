"""Wald tests of fixed effects, with the covariance and distribution that the results use."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._design import Array
from ..._fit.covariance import Covariance
from ..._fit.record import Fit
from ..._postestimation.term_hypotheses import TermHypotheses, held_values
from ..._utils.messages import listing, show
from ..._variance_tests.nesting import restrictions
from .anova_table import AnovaTable
from .hypotheses import joint_test

_CENTRED = 0.02  # standard deviations: a covariate centred before some rows were dropped


def as_coded(results: Any, fit: Fit) -> AnovaTable:
    title = "Wald tests of the coefficients as coded"
    return _table(results, fit, _coefficients(fit), title, *_held_notes(fit, None))


def by_type(results: Any, fit: Fit, kind: int) -> AnovaTable:
    fixed, notes = fit.spec.fixed, _held_notes(fit, kind)
    if fixed.basis is None:
        terms = _coefficients(fit)
        if fixed.constant_column is not None:
            del terms[fixed.names[fixed.constant_column]]
        notes.append("The model has no formula, so each column counts as a term.")
    else:
        hypotheses = TermHypotheses(fit.spec)
        rows = hypotheses.type_2 if kind == 2 else hypotheses.type_3
        terms = {name: rows(name) for name in hypotheses.names}
        if kind == 3 and hypotheses.has_empty_cells:
            notes.append(
                "With empty cells or aliased columns, Type III hypotheses compare only what the "
                "data determine, and are hard to interpret. Prefer typ=2."
            )
    if lost := [name for name, rows in terms.items() if not len(rows)]:
        notes.append(f"The other terms leave nothing to test of {listing(lost)}.")
    return _table(results, fit, terms, f"Type {'I' * kind} Wald tests", *notes)


def nested(results: Any, small: Fit, large: Fit) -> AnovaTable:
    name, contrasts = added_effects(small, large)
    return _table(results, large, {name: contrasts}, "Wald test of the added fixed effects")


def added_effects(small: Fit, large: Fit) -> tuple[str, Array]:
    """Return a name for the fixed effects that the large model adds, and their contrasts."""
    contrasts, pivots = restrictions(small.problem, large.problem)
    name = "large vs small"
    if np.count_nonzero(contrasts) == len(pivots):
        columns = np.arange(contrasts.shape[1])
        spans = large.spec.fixed.term_slices.items()
        terms = {
            term: columns[span] for term, span in spans if np.isin(columns[span], pivots).any()
        }
        is_whole = sum(map(len, terms.values())) == len(pivots)
        name = ", ".join(terms if is_whole else (large.spec.exog_names[j] for j in pivots))
    return name, contrasts


def _coefficients(fit: Fit) -> dict[str, Array]:
    identity = np.eye(len(fit.estimates.fixed))
    return {name: identity[span] for name, span in fit.spec.fixed.term_slices.items()}


def _held_notes(fit: Fit, kind: int | None) -> list[str]:
    """Say which terms are tested at one value of a predictor that they interact with."""
    basis = fit.spec.fixed.basis
    places: dict[str, str] = {}
    held = held_values(basis, kind) if basis else []
    held = [each for each in held if each[2] or not _is_centred(fit, each[1])]
    for term, code, is_level in held:
        place = f"the reference level of {show(code)}" if is_level else f"{code} = 0"
        places[term] = f"{places[term]} and {place}" if term in places else place
    notes = [f"{show(term)} is tested at {place}." for term, place in places.items()]
    if any(is_level for *_, is_level in held):
        notes.append("Use typ=2 or typ=3 for tests that do not depend on the coding.")
    if not all(is_level for *_, is_level in held):
        notes.append("Centre a covariate to test at its mean.")
    return [" ".join(notes)] if notes else []


def _is_centred(fit: Fit, code: str) -> bool:
    span = fit.spec.fixed.term_slices.get(code)
    if span is None or not fit.spec.has_data:
        return False
    columns = np.asarray(fit.design.exog[:, span])
    return bool((np.abs(columns.mean(0)) <= _CENTRED * columns.std(0)).all())


def _table(
    results: Any, fit: Fit, hypotheses: dict[str, Array], title: str, *notes: str
) -> AnovaTable:
    is_ours = hasattr(results, "_covariance")
    covariance = results._covariance if is_ours else Covariance(fit, None)
    use_t = is_ours and results.use_t
    rows = []
    for contrasts in hypotheses.values():
        if not len(contrasts):
            rows.append([np.nan, 0, *[np.nan] * use_t, np.nan])
            continue
        gap = contrasts @ fit.estimates.fixed
        test = joint_test(contrasts, gap, covariance.matrix, covariance.df if use_t else None)
        df = [int(test.df_num), test.df_denom] if use_t else [int(test.df_denom)]
        rows.append([test.statistic, *df, float(test.pvalue)])
    columns = ["statistic", "df", *["df_denom"] * use_t, "pvalue"]
    table = AnovaTable(rows, list(hypotheses), columns)
    if is_ours:
        tested = np.vstack([np.zeros(len(covariance.matrix)), *hypotheses.values()]).any(axis=0)
        notes += (*covariance.error_notes(np.asarray(tested)),)
    if covariance.sandwich:
        notes += (covariance.sandwich.description,)
    if not use_t:
        return table._described("chi2", f"{title}, chi-squared statistics", *notes)
    return table._described("F", f"{title}, F statistics ({covariance.df_label} df)", *notes)
