"""A finished fit, with the costly things that follow from it computed on first use."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ._design import Array, Design
from ._estimator.estimates import Estimates, fitted
from ._estimator.linearisation import Lineariser
from ._estimator.method import Method
from ._estimator.problem import Problem
from ._estimator.ransac import Ransac, RansacRecord
from ._estimator.weights import block_weight
from ._inference.clusters import cluster_covariance, design_clusterings, effective_counts
from ._inference.effects_jacobian import EffectsJacobian
from ._inference.jacobian import Jacobian
from ._inference.satterthwaite import Satterthwaite
from ._spec.errors import listing, warn
from ._spec.specification import Specification

_FEWEST_CLUSTERS = 4


@dataclass(frozen=True, eq=False)
class Fit:
    """The model, the method and the estimates. Results that differ in covariance share one."""

    spec: Specification
    method: Method
    estimates: Estimates
    ransac: RansacRecord | None = None
    start: Ransac | str | None = None  # for refits: RANSAC's options, "robust", or None for REML

    def keep(self, **known: object) -> Fit:
        """Fill in cached properties whose values are at hand."""
        vars(self).update(known)
        return self

    @property
    def design(self) -> Design:
        self.spec.require_data()
        return self.spec.design

    @cached_property
    def problem(self) -> Problem:
        return Problem(self.design)

    @cached_property
    def lineariser(self) -> Lineariser:
        return Lineariser(self.problem, self.method)

    @cached_property
    def effects_jacobian(self) -> EffectsJacobian:
        return EffectsJacobian(self.problem, self.method, self.estimates)

    @cached_property
    def jacobian(self) -> Jacobian:
        return Jacobian(self.effects_jacobian, self.lineariser)

    @cached_property
    def variance_cov(self) -> Array:
        """The sandwich covariance of the Jacobian's variance parameters."""
        influence, clusterings = self.jacobian.variance_influence, design_clusterings(self.design)
        if len(clusterings) == 1:
            if (count := int(clusterings[0].max()) + 1) < _FEWEST_CLUSTERS:
                warn(
                    f"Satterthwaite's degrees of freedom and the standard errors of variances rest "
                    f"on the spread between the top clusters, and {count} are too few to trust "
                    "them. Make that factor a fixed effect, or use the parametric bootstrap."
                )
            return cluster_covariance(influence, clusterings)

        # Zeroing a multiway sandwich's negative eigenvalues depends on the parametrisation. As in
        # robustlmm it is sigma and the entries of U, in the user's units if those are moderate.
        def natural(sigma: float, factors: list[Array]) -> Array:
            pairs = zip(self.problem.terms, factors, strict=True)
            return np.hstack([sigma, *((term.transform @ u).ravel() for term, u in pairs)])

        slopes = self.jacobian.derivative(natural).T
        sizes = np.abs(slopes).max(axis=1, keepdims=True) + 1e-300
        slopes *= np.clip(sizes, 1e-3, 1e3) / sizes
        back = np.linalg.pinv(slopes)
        return back @ cluster_covariance(slopes @ influence, clusterings) @ back.T

    def warn_of_narrow_base(self, codes: Array, method: str, remedy: str) -> None:
        """Warn of fixed effects that rest on so few clusters that their residuals say nothing."""
        counts = effective_counts(self.effects_jacobian.fixed_variance_parts(), codes)
        if names := [self.spec.exog_names[j] for j in np.flatnonzero(counts < 3)]:
            warn(
                f"In effect, fewer than three clusters determine {listing(names)}, so {method} "
                f"gives intervals that are far too short there. Use {remedy}."
            )

    @cached_property
    def satterthwaite(self) -> Satterthwaite:
        slopes = self.jacobian.fixed_cov_slopes
        return Satterthwaite(self.estimates.fixed_cov, slopes, self.variance_cov)

    @cached_property
    def fitted(self) -> Array:
        return fitted(self.design, self.estimates)

    @cached_property
    def standardised(self) -> Array:
        """The residuals times the root of their prior weights, over sigma."""
        weights = 1 if self.design.weights is None else np.sqrt(self.design.weights)
        return (self.design.endog - self.fitted) * weights / self.estimates.sigma

    @cached_property
    def row_weights(self) -> Array:
        return self.method.norms.e.weight(self.standardised)

    @cached_property
    def block_weights(self) -> list[Array]:
        """For each term, the robustness weight of each block."""
        return [
            block_weight(norm, np.square(own / self.estimates.sigma).sum(0), len(own))[0]
            for norm, own in zip(self.method.norms.b, self.estimates.spherical, strict=True)
        ]

    @property
    def effects(self) -> list[Array]:
        """For each term, the (blocks, dim) predicted effects."""
        return [self.estimates.effects(t) for t in range(len(self.spec.terms))]

    @property
    def covariances(self) -> list[Array]:
        """For each term, the covariance of a block in the units of the data."""
        return [self.estimates.sigma**2 * u @ u.T for u in self.estimates.factors]
