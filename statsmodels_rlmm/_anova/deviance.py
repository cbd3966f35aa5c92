"""The quasi-deviance of two nested fits, and the fit from which its null distribution is drawn."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._design import Array
from .._estimator.estimates import Estimates, fitted
from .._fit import Fit
from .._resampling.outcomes import Outcome
from .._resampling.refits import Generators, Refitter, status_of
from .._resampling.schemes import Parametric
from .._spec.errors import show, warn

_ROUNDING = 0.01  # a smaller difference in quasi-deviance counts as 0
_SUSPECT_WEIGHT = 0.5
_TRIMMED_WEIGHT = 0.65


@dataclass(frozen=True, eq=False)
class DevianceTest:
    """Compares ``2 sum(rho(r / sigma))`` of two fits, both at the small fit's sigma."""

    small: Refitter
    large: Refitter
    null: Parametric

    def statistic(self, endog: Array, small: Estimates, large: Estimates) -> float:
        totals = []
        for refitter, estimates in ((self.small, small), (self.large, large)):
            residuals = refitter.problem.weigh(endog - fitted(refitter.problem.design, estimates))
            totals.append(2 * self.small.method.norms.e.rho(residuals / small.sigma).sum())
        difference = float(totals[0] - totals[1])
        return difference if difference >= _ROUNDING else 0.0

    def __call__(self, generators: Generators) -> list[Outcome]:
        """Return the statistic of one null response for each generator."""
        responses = self.null.draw(generators)
        fits = (refitter.estimates(responses, generators) for refitter in (self.small, self.large))
        return [
            (
                status_of(small, large),
                self.statistic(y, small, large) if small and large else np.nan,
            )
            for y, small, large in zip(responses, *fits, strict=True)
        ]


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
    clusters = fit.spec.factors[top].codes if top else np.arange(design.nobs)
    trimmed = np.zeros(clusters.max() + 1, bool)
    for term, weights in zip(design.terms, fit.block_weights, strict=True):
        for blocks in term.row_blocks():
            trimmed[clusters[(blocks >= 0) & (weights[blocks] < _TRIMMED_WEIGHT)]] = True
    if not trimmed.any():
        return fit.estimates
    reason = "more than half of the clusters are downweighted"
    if trimmed.mean() <= 0.5:
        reason = "the model cannot be fitted without the downweighted clusters"
        estimates = Refitter(fit.problem, fit.method, fit.start).subset_estimates(
            ~trimmed[clusters]
        )
        if estimates and estimates.converged:
            return estimates
    warn(f"null='robust' draws from the untrimmed fit, because {reason}.")
    return fit.estimates
