"""Tests of random effects, referred to responses drawn from the small model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._estimator.estimates import Estimates
from ..._fit.record import Fit
from ..._fit.running import run as run_fit
from ..._resampling.outcomes import BOUNDARY, FAILED, UNCONVERGED, Outcomes
from ..._resampling.refits import Refitter
from ..._resampling.schemes import Parametric
from ..._utils.messages import show, warn
from ..._utils.parallel import replicate
from ..._variance_tests.nesting import RandomPart
from ..._variance_tests.quasi_deviance import DevianceTest
from ..._variance_tests.score import ScoreTest, added_term, has_one_factor
from ..simulation.bootstrap import warn_if_unconverged
from .anova_table import AnovaTable

_SUSPECT_WEIGHT = 0.5  # a normal effect gets less with a chance below 1%
_TRIMMED_WEIGHT = 0.65  # robustlmm's
_BETTER = "results.test_random_effects() holds its level."


def on_common_rows(small: Fit, large: Fit) -> tuple[Fit, Fit]:
    """Return both fits on the rows that the large one kept.

    Its model holds under either hypothesis, while the small one may reject the evidence against it.
    """
    rows = large.kept_rows
    if np.array_equal(small.kept_rows, rows):
        small = small.without_rejected()
    elif not rows.all():
        small = run_fit(small.spec.take(rows), small.method.take(rows), small.start).whole
    return small, large.without_rejected()


def bootstrap_test(
    small: Fit, large: Fit, name: str, df: int, null: str, run: dict[str, Any]
) -> AnovaTable:
    one, two = small.method, large.method
    named = {method.name for method in (one, two) if not method.automatic}
    unlike = len(named) > 1 or one.classical != two.classical
    if unlike or (one.norms.e, one.norms.sigma_e) != (two.norms.e, two.norms.sigma_e):
        raise ValueError(
            f"The bootstrap test needs fits with the same method, rho_e and rho_sigma_e, but has "
            f"{one.name} with {one.norms.e.label} and {two.name} with {two.norms.e.label}."
        )
    if null == "robust" and one.classical:
        raise ValueError(f"null='robust' has no effect on {one.name} fits; use robust ones.")
    notes, common = [], next(iter(named), "DASscore")
    if {one.name, two.name} != {common}:
        small, large = (_by_method(fit, common) for fit in (small, large))
        notes.append(f"Fits by method='auto' were refitted by {common}, to compare like with like.")
    warn_if_unconverged(small)
    warn_if_unconverged(large)
    if null != "robust" and (outlier := _outlying_group(small)):
        warn(
            f"{outlier} Outlying groups distort the null distribution of the bootstrap test. Use "
            "null='robust', or results.test_random_effects()."
        )
    source = trimmed_estimates(small) if null == "robust" else small.estimates
    test = DevianceTest(_refitter(small), _refitter(large), Parametric(small.design, source))
    statistic = test.statistic(small.design.endog, small.estimates, large.estimates)
    if not small.method.has_scores:
        notes.append(
            f"{common} estimates a small variance as 0, so this test rejects too rarely: about "
            f"1% of true null hypotheses at the 5% level. {_BETTER}"
        )
        if not statistic:
            warn(notes[-1])
    title = f"Parametric bootstrap test ({common}), quasi-deviance statistic"
    return _calibrate(test, statistic, name, df, run)._described("bootstrap", title, *notes)


def score_test(
    small: Fit, large: Fit, parts: tuple[RandomPart, RandomPart], name: str, run: dict[str, Any]
) -> AnovaTable:
    top, index = large.spec.top_cluster, added_term(*parts, large.design)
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
    notes = []
    if (outlier := _outlying_group(small)) and not test.is_centred:
        notes.append(
            f"{outlier} The tested variable is not centred, so a shifted group looks like one "
            f"with another slope, and the score test rejects too often. {_BETTER}"
        )
        warn(notes[-1])
    title = f"Robust score test ({small.method.name}), self-normalised statistic"
    table = _calibrate(test, statistic, name, 1, run)._described("bootstrap", title, *notes)
    contributions = test.contributions(endog, small.estimates)
    table.contributions = pd.Series(contributions, grouping.levels.rename(top), name="contribution")
    return table


def _refitter(fit: Fit) -> Refitter:
    return Refitter(fit.problem, replace(fit.method, automatic=False), fit.start)


def _by_method(fit: Fit, name: str) -> Fit:
    if fit.method.name == name:
        return fit
    integration = "accurate" if name == "DASscore" else "hermite"
    method = replace(fit.method, name=name, integration=integration, automatic=False)
    return run_fit(fit.spec, method, fit.start).whole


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
    table.replicates = replicates
    table.n_boundary, table.n_failed = outcomes.count(BOUNDARY), outcomes.count(FAILED)
    table.n_unconverged = outcomes.count(UNCONVERGED)
    return table


def _outlying_group(fit: Fit) -> str:
    """Name the group of the lowest weight, if that is suspect."""
    term = int(np.argmin([weights.min() for weights in fit.block_weights]))
    weights, labels = fit.block_weights[term], fit.spec.terms[term]
    if weights.min() >= _SUSPECT_WEIGHT:
        return ""
    level = show(labels.levels[weights.argmin()])
    return f"The small fit downweights {labels.group} {level} to {weights.min():.2f}."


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
