"""Tests of random effects, referred to responses drawn from the small model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._anova.deviance import DevianceTest
from ..._anova.nesting import RandomPart
from ..._anova.score import ScoreTest, added_term, has_one_factor
from ..._common.messages import show, warn
from ..._common.parallel import replicate
from ..._estimator.estimates import Estimates
from ..._fit.components import component_names
from ..._fit.record import Fit
from ..._resampling.outcomes import BOUNDARY, FAILED, UNCONVERGED, Outcomes
from ..._resampling.refits import Refitter
from ..._resampling.schemes import Parametric
from ..bootstrap import warn_if_unconverged
from .anova_table import AnovaTable

# a smaller difference in quasi-deviance counts as 0
_SUSPECT_WEIGHT = 0.5
_TRIMMED_WEIGHT = 0.65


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
    elif top is None or not has_one_factor(large.design, large.spec.groupings[top].codes):
        reason = "one grouping factor, not nested or crossed ones"
    elif index is None:
        reason = "a large model that adds one uncorrelated effect, such as (0 + x | g)"
    if reason or top is None or index is None:
        raise ValueError(f"The score test needs {reason}. Use test='bootstrap'.")
    warn_if_unconverged(small)
    grouping, endog = large.spec.groupings[top], small.design.endog
    direction = large.design.terms[index].parts[0].values[:, 0]
    null = Parametric(small.design, small.estimates)
    test = ScoreTest(_refitter(small), null, grouping.codes, direction)
    statistic = test.statistic(endog, small.estimates)
    table = _calibrate(test, statistic, _added_names(small, large, 1), 1, run)
    contributions = test.contributions(endog, small.estimates)
    table.contributions = pd.Series(contributions, grouping.levels.rename(top), name="contribution")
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


def warn_of_outlying_groups(fit: Fit) -> None:
    term = int(np.argmin([weights.min() for weights in fit.block_weights]))
    weights, labels = fit.block_weights[term], fit.spec.terms[term]
    if weights.min() < _SUSPECT_WEIGHT:
        warn(
            f"The small fit downweights {labels.group} {show(labels.levels[weights.argmin()])} to "
            f"{weights.min():.2f}. Outlying groups distort the null distribution of the bootstrap "
            "test. Use null='robust' or test='score'."
        )


def trimmed_estimates(fit: Fit) -> Estimates:
    """Refit without the clusters that hold a downweighted random effect, if that can be done.

    In a crossed design, the rows that meet such an effect are left out.
    """
    design, top = fit.design, fit.spec.top_cluster
    clusters = fit.spec.groupings[top].codes if top else np.arange(design.nobs)
    trimmed = np.zeros(clusters.max() + 1, bool)
    for term, weights in zip(design.terms, fit.block_weights, strict=True):
        for blocks in term.row_blocks():
            trimmed[clusters[(blocks >= 0) & (weights[blocks] < _TRIMMED_WEIGHT)]] = True
    if not trimmed.any():
        return fit.estimates
    reason = "more than half of the clusters are downweighted"
    if trimmed.mean() <= 0.5:
        reason = "the model cannot be fitted without the downweighted clusters"
        estimates = _refitter(fit).subset_estimates(~trimmed[clusters])
        if estimates and estimates.converged:
            return estimates
    warn(f"null='robust' draws from the untrimmed fit, because {reason}.")
    return fit.estimates
