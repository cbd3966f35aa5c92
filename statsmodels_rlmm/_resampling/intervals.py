"""Percentile and BCa limits, and the jackknife that gives BCa its acceleration."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from .._design import Array
from .._utils.parallel import run_batches
from .outcomes import Outcome, Outcomes
from .refits import Refitter

_MOST_DELETIONS = 100


def percentile_limits(replicates: Array, alpha: float) -> Array:
    """Return the (parameters, 2) limits. Undefined replicates of a parameter are left out."""
    return _quantiles(replicates, np.tile([alpha / 2, 1 - alpha / 2], (replicates.shape[1], 1)))


def bca_limits(replicates: Array, estimates: Array, acceleration: Array, alpha: float) -> Array:
    """Return the quantiles at ``Phi(z0 + (z0 + z) / (1 - a (z0 + z)))``.

    z0 is the normal quantile of the share of replicates below the estimate, with ties counting
    half. The limits are NaN if that share is 0 or 1.
    """
    ties = np.isclose(replicates, estimates, rtol=1e-12, atol=0)
    below = np.where(ties, 0.5, replicates < estimates).sum(0)
    share = below / np.maximum(np.isfinite(replicates).sum(0), 1)
    bias = ndtri(np.where((share > 0) & (share < 1), share, np.nan))[:, None]
    shifted = bias + ndtri([alpha / 2, 1 - alpha / 2])
    levels = ndtr(bias + shifted / np.maximum(1 - acceleration[:, None] * shifted, 1e-8))
    return _quantiles(replicates, levels)


def _quantiles(replicates: Array, levels: Array) -> Array:
    limits = np.full(levels.shape, np.nan)
    for j, column in enumerate(replicates.T):
        defined = column[np.isfinite(column)]
        if len(defined) and np.isfinite(levels[j]).all():
            limits[j] = np.quantile(defined, levels[j])
    return limits


@dataclass(frozen=True, eq=False)
class Jackknife:
    """Refits without each cluster in turn.

    Many clusters are dealt into `_MOST_DELETIONS` sets that are left out whole. Sums over a set
    add up the clusters' second and third cumulants, so the acceleration has the same target.
    """

    refitter: Refitter
    clusters: Array
    n_jobs: int | None
    progress: bool

    def acceleration(self, width: int) -> Array:
        """Return ``sum(d**3) / (6 sum(d**2)**1.5)`` for d, the mean refit minus each refit."""
        count = min(int(self.clusters.max()) + 1, _MOST_DELETIONS)
        refits = run_batches(
            self._refit,
            count,
            n_jobs=self.n_jobs,
            batch=self.refitter.parameter_batch,
            progress=self.progress,
        )
        outcomes = Outcomes.collect(refits, width)
        outcomes.warn_of_loss("jackknife refits")
        values = np.ma.masked_invalid(outcomes.values)
        gaps = (values.mean(0) - values).filled(0)
        lengths = np.linalg.norm(gaps, axis=0)
        return np.sum((gaps / np.where(lengths > 0, lengths, 1)) ** 3, axis=0) / 6

    def _refit(self, numbers: range) -> list[Outcome]:
        subsets = self.clusters % _MOST_DELETIONS != np.array(numbers)[:, None]
        return self.refitter.subset_parameters(subsets)
