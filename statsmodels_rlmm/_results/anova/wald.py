"""Wald tests of fixed effects, with the covariance and distribution that the results use."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._anova.nesting import restrictions
from ..._common.design import Array
from ..._fit.covariance import Covariance
from ..._fit.record import Fit
from ..hypotheses import joint_test
from .anova_table import AnovaTable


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
    is_ours = hasattr(results, "_covariance")
    covariance = results._covariance if is_ours else Covariance(fit, None)
    use_t = is_ours and results.use_t
    rows = []
    for contrasts in hypotheses.values():
        gap = contrasts @ fit.estimates.fixed
        test = joint_test(contrasts, gap, covariance.matrix, covariance.df if use_t else None)
        df = [int(test.df_num), test.df_denom] if use_t else [int(test.df_denom)]
        rows.append([test.statistic, *df, float(test.pvalue)])
    columns = ["statistic", "df", *["df_denom"] * use_t, "pvalue"]
    table = AnovaTable(rows, list(hypotheses), columns)
    table.distribution = "F" if use_t else "chi2"
    return table
