"""The record of a finished fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._design import Array, Design, Residual
from .._estimator.estimates import Estimates, as_fitted, to_working
from .._estimator.method import Method
from .._estimator.starts.ransac import Ransac, RansacRecord
from .._inference.solution import Solution
from .._spec.specification import Specification


@dataclass(frozen=True, eq=False)
class Fit(Solution):
    """The model, the method and the estimates. Results that differ in covariance share one.

    What RSEmm rejected is absent from the fit that results hold, in its rows and in its levels. So
    code that follows a fit need not know of rejections. Only what reports on single rows or groups,
    or takes a value for each row from the user, asks for the fit of the `whole` data.
    """

    spec: Specification
    method: Method
    estimates: Estimates
    ransac: RansacRecord | None = None
    start: Ransac | str | None = None  # for refits: RANSAC's options, "robust", or None for REML
    source: Fit | None = None  # the fit of all the rows, if this one has only those that it kept

    @property
    def whole(self) -> Fit:
        """The same fit with the rejected rows and groups in it."""
        return self.source or self

    @property
    def kept_rows(self) -> Array:
        """The mask of the rows of the whole data that were not rejected."""
        nobs, rejection = self.whole.design.nobs, self.whole.estimates.rejection
        return ~rejection.rows if rejection else np.ones(nobs, bool)

    @cached_property
    def kept_blocks(self) -> list[Array]:
        """For each term of the whole data, the mask of the blocks that have a kept row."""
        return [term.count_rows(self.kept_rows) > 0 for term in self.whole.design.terms]

    def without_rejected(self) -> Fit:
        """Return these estimates as a fit of the kept rows, whose equations they solve."""
        old = self.estimates
        if not (old.rejection and old.rejection.rows.any()):
            return self
        rows, pairs = self.kept_rows, zip(old.spherical, self.kept_blocks, strict=True)
        estimates = replace(
            old,
            spherical=tuple(effects[:, kept] for effects, kept in pairs),
            reliability=None,
            rejection=None,
            deferred=None if old.deferred is None else old.deferred[rows],
        )
        return Fit(self.spec.take(rows), self.method.take(rows), estimates, None, self.start, self)

    def without_data(self) -> Fit:
        """Discard everything that has an entry for each row."""
        rejection = self.estimates.rejection
        rejection = rejection and replace(rejection, rows=np.zeros(0, bool))
        return replace(
            self,
            spec=self.spec.without_data(),
            method=replace(self.method, design_weights=None),
            estimates=replace(self.estimates, rejection=rejection, deferred=None),
            source=self.source and self.source.without_data(),
        )

    def keep(self, **known: object) -> Fit:
        """Fill in cached properties whose values are at hand."""
        vars(self).update(known)
        return self

    @property
    def design(self) -> Design:
        """The model's design, with its residual model at the estimates."""
        self.spec.require_data()
        return self._design

    @property
    def residual(self) -> Residual:
        """The residual model at the estimates, for its parameters. They outlast the data."""
        return self.spec.design.residual.at(self.estimates.phi)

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
