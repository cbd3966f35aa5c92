"""The record of a finished fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._common.design import Array, Design
from .._common.messages import listing, warn
from .._estimator.estimates import Estimates, to_working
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

    @property
    def reliability(self) -> dict[str, float]:
        """For each group name, the least reliability of its terms."""
        values = self.estimates.reliability
        if values is None:
            factors = to_working(self.problem, self.estimates).factors
            values = tuple(each.reliability for each in self.lineariser.at(factors).terms)
        least: dict[str, float] = {}
        for labels, value in zip(self.spec.terms, values, strict=True):
            least[labels.group] = min(value, least.get(labels.group, 1.0))
        return least

    def warn_of_narrow_base(self, codes: Array, method: str, remedy: str) -> None:
        """Warn of fixed effects that rest on so few clusters that their residuals say nothing."""
        counts = effective_counts(self.effects_jacobian.fixed_variance_parts(), codes)
        if names := [self.spec.exog_names[j] for j in np.flatnonzero(counts < 3)]:
            warn(
                f"In effect, fewer than three clusters determine {listing(names)}, so {method} "
                f"gives intervals that are far too short there. Use {remedy}."
            )
