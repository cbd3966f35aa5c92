"""Degrees of freedom by matching the variance of an estimated variance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._common.design import Array


@dataclass(frozen=True, eq=False)
class Satterthwaite:
    """``df = 2 v**2 / (g' A g)`` for a contrast of variance v, with gradient g."""

    fixed_cov: Array
    slopes: Array  # (parameters, p, p): derivatives of `fixed_cov`
    variance_cov: Array  # A, the covariance of those parameters

    def __call__(self, contrasts: Array) -> Array:
        variances = ((contrasts @ self.fixed_cov) * contrasts).sum(-1)
        gradients = ((contrasts @ self.slopes) * contrasts).sum(-1)
        return matched_df(variances, gradients, self.variance_cov)


def matched_df(variances: Array, gradients: Array, variance_cov: Array) -> Array:
    """Return the degrees of freedom of m variances, given their (parameters, m) gradients."""
    relative = gradients / np.maximum(variances, 1e-300)
    return 2 / np.maximum((relative * (variance_cov @ relative)).sum(0), 1e-12)


def joint_df(df_of: Callable[[Array], Array], contrasts: Array, covariance: Array) -> float:
    """Return the denominator degrees of freedom of an F test, after Fai and Cornelius.

    `contrasts` has full row rank, and `covariance` is that of the contrasts.
    """
    df = df_of(np.linalg.eigh(covariance)[1].T @ contrasts)
    expected = float(np.sum(df[df > 2] / (df[df > 2] - 2)))
    if len(df) == 1 or expected <= len(df):
        return float(df.min())
    return 2 * expected / (expected - len(df))
