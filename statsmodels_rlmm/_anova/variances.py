"""Tests of random effects, referred to responses drawn from the small model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._fit import Fit
from .._inference.components import component_names
from .._parallel import replicate
from .._resampling.bootstrap import warn_if_unconverged
from .._resampling.outcomes import BOUNDARY, FAILED, UNCONVERGED, Outcomes
from .._resampling.refits import Refitter
from .._resampling.schemes import Parametric
from .deviance import DevianceTest, trimmed_estimates, warn_of_outlying_groups
from .nesting import RandomPart
from .score import ScoreTest, added_term, has_one_factor
from .table import AnovaTable


def bootstrap_test(small: Fit, large: Fit, df: int, null: str, run: dict[str, Any]) -> AnovaTable:
    one, two = small.method, large.method
    if one.name != two.name or (one.norms.e, one.norms.sigma_e) != (two.norms.e, two.norms.sigma_e):
        raise ValueError(
            f"The bootstrap test needs fits with the same method, rho_e and rho_sigma_e, but has "
            f"{one.name} with {one.norms.e.label} and {two.name} with {two.norms.e.label}."
        )
    if null == "robust" and one.classical:
        raise ValueError(f"null='robust' has no effect on {one.name} fits; use robust ones.")
    warn_if_unconverged(small)
    warn_if_unconverged(large)
    if null != "robust":
        warn_of_outlying_groups(small)
    source = trimmed_estimates(small) if null == "robust" else small.estimates
    test = DevianceTest(_refitter(small), _refitter(large), Parametric(small.design, source))
    statistic = test.statistic(small.design.endog, small.estimates, large.estimates)
    return _calibrate(test, statistic, _added_names(small, large, df), df, run)


def score_test(
    small: Fit, large: Fit, parts: tuple[RandomPart, RandomPart], run: dict[str, Any]
) -> AnovaTable:
    top, index = large.spec.top_cluster, added_term(*parts)
    reason = None
    if len(small.estimates.fixed) != len(large.estimates.fixed):
        reason = "the same fixed effects in both models"
    elif top is None or not has_one_factor(large.design, large.spec.factors[top].codes):
        reason = "one grouping factor, not nested or crossed ones"
    elif index is None:
        reason = "a large model that adds one uncorrelated effect, such as (0 + x | g)"
    if reason or top is None or index is None:
        raise ValueError(f"The score test needs {reason}. Use test='bootstrap'.")
    warn_if_unconverged(small)
    factor, endog = large.spec.factors[top], small.design.endog
    direction = large.design.terms[index].parts[0].values[:, 0]
    null = Parametric(small.design, small.estimates)
    test = ScoreTest(_refitter(small), null, factor.codes, direction)
    statistic = test.statistic(endog, small.estimates)
    table = _calibrate(test, statistic, _added_names(small, large, 1), 1, run)
    contributions = test.contributions(endog, small.estimates)
    table.contributions = pd.Series(contributions, factor.levels.rename(top), name="contribution")
    return table


def _refitter(fit: Fit) -> Refitter:
    return Refitter(fit.problem, fit.method, fit.start)


def _added_names(small: Fit, large: Fit, df: int) -> str:
    old, new = (fit.spec.exog_names + component_names(fit.spec) for fit in (small, large))
    added = [name for name in new if name not in old]
    return ", ".join(added) if len(added) == df else "large vs small"


def _calibrate(
    test: DevianceTest | ScoreTest, statistic: float, name: str, df: int, run: dict[str, Any]
) -> AnovaTable:
    outcomes = Outcomes.collect(replicate(test, batch=test.small.batch, **run), 1)
    outcomes.warn_of_loss()
    replicates = outcomes.usable[:, 0]
    count = len(replicates)
    row = {
        "statistic": statistic,
        "df": df,
        "pvalue": (1 + np.sum(replicates >= statistic)) / (1 + count) if count else np.nan,
        "nsim": count,
    }
    table = AnovaTable([row], [name])
    table.distribution, table.replicates = "bootstrap", replicates
    table.n_boundary, table.n_failed = outcomes.count(BOUNDARY), outcomes.count(FAILED)
    table.n_unconverged = outcomes.count(UNCONVERGED)
    return table
