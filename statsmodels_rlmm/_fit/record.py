"""The record of a finished fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from .._design import Design
from .._estimator.estimates import Estimates, as_fitted, to_working
from .._estimator.method import Method
from .._estimator.starts.ransac import Ransac, RansacRecord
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
        """The model's design, with its residual model at the estimates."""
        self.spec.require_data()
        return self._design

    @cached_property
    def _design(self) -> Design:
        return as_fitted(self.spec.design, self.estimates)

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
