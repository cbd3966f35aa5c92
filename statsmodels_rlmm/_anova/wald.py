"""Wald tests of fixed effects, with the covariance and distribution that the results use."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._design import Array
from .._fit import Fit
from .._inference.covariance import Covariance
from .._model import RobustMixedLM
from .._results.results import wrap_results
from .nesting import restrictions
from .table import AnovaTable


def by_term(results: Any, fit: Fit) -> AnovaTable:
    identity = np.eye(len(fit.estimates.fixed))
    terms = {name: identity[span] for name, span in fit.spec.fixed.term_slices.items()}
    return _table(results, fit, terms)


def nested(results: Any, small: Fit, large: Fit) -> AnovaTable:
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
    return _table(results, large, {name: contrasts})


def _table(results: Any, fit: Fit, hypotheses: dict[str, Array]) -> AnovaTable:
    if not hasattr(results, "df_satterthwaite"):  # MixedLM's tests include the variances
        results = wrap_results(RobustMixedLM._from_spec(fit.spec), Covariance(fit, None), False)
    rows = []
    for contrasts in hypotheses.values():
        test = results.wald_test(contrasts)
        df = [int(test.df_num), test.df_denom] if results.use_t else [int(test.df_denom)]
        rows.append([test.statistic, *df, float(test.pvalue)])
    columns = ["statistic", "df", *["df_denom"] * results.use_t, "pvalue"]
    table = AnovaTable(rows, list(hypotheses), columns)
    table.distribution = "F" if results.use_t else "chi2"
    return table
