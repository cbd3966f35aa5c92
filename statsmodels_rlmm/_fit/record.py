"""The record of a finished fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._common.design import Array, Design
from .._common.messages import listing, warn
from .._estimator.estimates import Estimates
from .._estimator.method import Method
from .._estimator.starts.ransac import Ransac, RansacRecord
from .._inference.cluster_sums import effective_counts
from .._inference.solution import Solution
from .._spec.specification import Specification


@dataclass(frozen=True, eq=False)
class Fit(Solution):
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

    def warn_of_narrow_base(self, codes: Array, method: str, remedy: str) -> None:
        """Warn of fixed effects that rest on so few clusters that their residuals say nothing."""
        counts = effective_counts(self.effects_jacobian.fixed_variance_parts(), codes)
        if names := [self.spec.exog_names[j] for j in np.flatnonzero(counts < 3)]:
            warn(
                f"In effect, fewer than three clusters determine {listing(names)}, so {method} "
                f"gives intervals that are far too short there. Use {remedy}."
            )
