"""Degrees of freedom by matching the variance of an estimated variance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from .._design import Array
from .._likelihood.information import Information

# A variance that is linear in sigma**2 and in the terms' covariances.
Linear = Callable[[float, Sequence[Array]], Array]


class Df(Protocol):
    """The degrees of freedom that go with a covariance of the fixed effects."""

    def __call__(self, contrasts: Array) -> Array:
        """Return those of each row of `contrasts`."""

    def joint(self, contrasts: Array, covariance: Array) -> tuple[float, float]:
        """Return the factor of an F statistic, and its denominator degrees of freedom.

        `contrasts` has full row rank, and `covariance` is that of the contrasts.
        """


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


@dataclass(frozen=True, eq=False)
class ModelDf:
    """Satterthwaite's, with A from the information. Its fields are part of the saved format."""

    transform: Array  # the user's fixed effects are this times the working ones
    fixed_cov: Array  # the classical covariance, in working coordinates
    slopes: Array  # (parameters, p, p): its derivatives along parameters whose A is the identity
    scale_slopes: Array  # those of sigma**2
    covariance_slopes: tuple[Array, ...]  # and of each term's covariance, in the user's units
    most: int  # the degrees of freedom that there would be without random effects
    # (parameters, size): the slopes of a residual model's parameters
    phi_slopes: Array | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, information: Information) -> ModelDf:
        sample = information.sample
        covariances = information.fixed_cov.copy(), information.fixed_cov_slopes()
        variances = (
            information.scale_slopes,
            information.covariance_slopes(),
        )
        transform, phi = sample.problem.fixed_transform, information.phi_slopes
        return cls(transform, *covariances, *variances, int(sample.dof), phi_slopes=phi)

    def __call__(self, contrasts: Array) -> Array:
        working = contrasts @ self.transform
        gradients = np.array([((working @ slope) * working).sum(-1) for slope in self.slopes])
        return bounded_df(((working @ self.fixed_cov) * working).sum(-1), gradients, self.most)

    def joint(self, contrasts: Array, covariance: Array) -> tuple[float, float]:
        """Match the mean of F, after Fai and Cornelius. Up to 2 df the mean is infinite."""
        df = self(_principal(contrasts, covariance))
        if df.min() <= 2:
            return 1.0, float(min(df.max(), 2))
        return 1.0, float(2 + 1 / np.mean(1 / (df - 2)))

    def with_residual(
        self, variance: Array, df: Array, noise: Array, noise_of: Linear, by_delta: Array
    ) -> Array:
        """Return the df of `variance` plus `noise`, taking their errors as fully correlated.

        `by_delta` are the noise's (rows, delta) slopes in the coefficients of log sigma.
        """
        changes = zip(self.scale_slopes, *self.covariance_slopes, strict=True)
        slopes = np.array([noise_of(scale, covariances) for scale, *covariances in changes])
        if self.phi_slopes is not None:
            slopes += self.phi_slopes[:, : by_delta.shape[1]] @ by_delta.T
        error = variance * np.sqrt(2 / df) + np.linalg.norm(slopes, axis=0)
        return bounded_df(variance + noise, error[None], self.most)


@dataclass(frozen=True, eq=False)
class ContrastDf:
    """Any degrees of freedom of single contrasts, with robustlmm's rule for F tests."""

    function: Callable[[Array], Array]

    def __call__(self, contrasts: Array) -> Array:
        return self.function(contrasts)

    def joint(self, contrasts: Array, covariance: Array) -> tuple[float, float]:
        """Match the mean of F, leaving out the directions in which it is infinite."""
        df = self(_principal(contrasts, covariance))
        expected = float(np.sum(df[df > 2] / (df[df > 2] - 2)))
        if len(df) == 1 or expected <= len(df):
            return 1.0, float(df.min())
        return 1.0, 2 * expected / (expected - len(df))


def matched_df(variances: Array, gradients: Array, variance_cov: Array) -> Array:
    """Return the degrees of freedom of m variances, given their (parameters, m) gradients."""
    relative = gradients / np.maximum(variances, 1e-300)
    return 2 / np.maximum((relative * (variance_cov @ relative)).sum(0), 1e-12)


def bounded_df(variances: Array, slopes: Array, most: int) -> Array:
    """Return `matched_df` for slopes along an `Information.inverse_root`.

    A variance that is a positive quadratic form has between 1 and `most` degrees of freedom. The
    linear approximation goes lower where the data hardly identify it, and t then has no bounds.
    """
    return np.clip(matched_df(variances, slopes, np.eye(len(slopes))), 1, max(most, 1))


def _principal(contrasts: Array, covariance: Array) -> Array:
    """Turn contrasts into uncorrelated ones."""
    return np.linalg.eigh(covariance)[1].T @ contrasts
