"""Predicted means of the model's rows or of new ones, with their variances."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._common.design import Array
from .._common.messages import listing, warn
from .._inference.prediction_error import Targets, effect_variance, error_variance, working_factors
from .._inference.satterthwaite import matched_df
from .._spec.data.table import Table, is_table
from .._spec.data.values import numbers
from .._spec.new_data.new_columns import new_columns
from .._spec.new_data.new_rows import NewRows, without_series
from .._spec.terms.matrix_components import MatrixComponent
from .covariance import Covariance, choose_sandwich
from .record import Fit


class Prediction:
    """The rows to predict, at the population level or with their groups' effects."""

    def __init__(
        self, fit: Fit, exog: Any, include_re: bool, transform: bool, groups: Any, exog_re: Any
    ) -> None:
        spec = fit.spec
        self.fit, self.include_re = fit, include_re
        if exog is None and (groups is not None or exog_re is not None):
            raise ValueError("groups and exog_re describe new rows, so they need exog.")
        if groups is not None and not include_re:
            raise ValueError("groups has no effect unless include_re=True.")
        if exog is None:
            self.rows = _own_rows(fit, include_re)
        else:
            exog = without_series(exog, spec.fixed)
            if not transform and spec.fixed.basis is not None and is_table(exog):
                raise ValueError("With transform=False, exog must be an array of the columns.")
            self.rows = spec.new_rows(exog, include_re, groups=groups, exog_re=exog_re)
            self._check_estimable()
        self._exog, self._exog_re, self.n = exog, exog_re, len(self.rows.exog)

    @cached_property
    def mean(self) -> Array:
        rows = self.rows
        mean = rows.exog @ self.fit.estimates.fixed
        if rows.offset is not None:
            mean += rows.offset
        return mean + rows.random_part(self.fit.effects) if self.include_re else mean

    def mean_variance(
        self, covariance: Covariance, use_t: bool, method: str
    ) -> tuple[Array, Array | None]:
        """Return the variance of each mean's error and, under `use_t`, its degrees of freedom."""
        fit, contrasts = self.fit, self._targets.exog
        if method == "robustlmm" and covariance.sandwich is None:
            covariance = Covariance(fit, choose_sandwich(fit.spec, "cluster", None))
        calibrated = self.include_re and method == "calibrated" and self.n > 0
        if calibrated:
            sigma, factors = fit.estimates.sigma, working_factors(fit)
            variance, contrasts = error_variance(fit, self._targets, sigma, factors)
            variance += _forms(contrasts, covariance.matrix - fit.estimates.fixed_cov)
        else:
            variance = _forms(contrasts, covariance.matrix)
            if self.include_re and self.n:
                variance += effect_variance(fit, self._targets)
        if self.include_re:
            variance += self._unknown_variance(fit.covariances)
        df = None
        if use_t and calibrated and covariance.sandwich is None:
            df = matched_df(variance, fit.jacobian.derivative(self._variance_at), fit.variance_cov)
        elif use_t:
            df = np.full(self.n, np.inf)
            varies = contrasts.any(axis=1)
            if varies.any():
                df[varies] = covariance.df(contrasts[varies])
        return np.where(self.rows.missing, np.nan, np.maximum(variance, 0)), df

    def noise_variance(self, weights: Any) -> Array:
        """Return the variance of a new observation about the mean that is predicted."""
        variance = self.fit.estimates.sigma**2 / self._weights(weights)
        if self.include_re:
            return variance
        return variance + self._unknown_variance(self.fit.covariances)

    @cached_property
    def _targets(self) -> Targets:
        rows = self.rows
        return Targets(np.where(rows.missing[:, None], 0, rows.exog), rows.terms or ())

    def _variance_at(self, sigma: float, factors: list[Array]) -> Array:
        pairs = zip(self.fit.problem.terms, factors, strict=True)
        roots = [sigma * term.transform @ u for term, u in pairs]
        unknown = self._unknown_variance([root @ root.T for root in roots])
        return error_variance(self.fit, self._targets, sigma, factors)[0] + unknown

    def _unknown_variance(self, covariances: Sequence[Array]) -> Array:
        """Return ``z' Sigma z``, summed over the effects that the prediction takes as zero."""
        total = np.zeros(self.n)
        for (parts, gaps, moments), covariance in zip(self._unknown, covariances, strict=True):
            own = sum(_forms(values, covariance) for values in parts)
            total += np.where(gaps, np.sum(moments * covariance), own)
        return total

    @cached_property
    def _unknown(self) -> list[tuple[list[Array], Array, Array]]:
        """For each term: the z of unpredicted effects, the rows that lack it, and the mean zz'."""
        result = []
        for t, labels in enumerate(self.fit.spec.terms):
            gaps = np.zeros(self.n, bool)
            if self.rows.terms is not None:
                parts = [values * (block < 0)[:, None] for block, values in self.rows.terms[t]]
                if isinstance(labels, MatrixComponent) and self._exog is not None:
                    # A new group has no columns of its own.
                    gaps = ~np.any([(b >= 0) | z.any(axis=1) for b, z in self.rows.terms[t]], 0)
            elif self._exog is None:
                parts = [part.values for part in self.fit.design.terms[t].parts]
            else:
                parts = new_columns(labels, self._exog, self._exog_re, self.n) or []
                gaps = np.isnan(np.hstack(parts)).any(axis=1) if parts else ~gaps
            gaps = gaps & ~self.rows.missing
            result.append((parts, gaps, self._mean_moments(t) if gaps.any() else np.zeros(1)))
        return result

    def _mean_moments(self, index: int) -> Array:
        """Average zz' over the model's rows, and warn unless every row has the same variance."""
        parts, labels = self.fit.design.terms[index].parts, self.fit.spec.terms[index]
        variances = np.sum([_forms(p.values, self.fit.covariances[index]) for p in parts], axis=0)
        if np.ptp(variances) > 1e-9 * variances.max():
            warn(
                f"The new data do not determine the columns {listing(labels.columns)} of the "
                f"random term {labels.group!r} in every row. The intervals use the average "
                "variance of that term over the model's rows."
            )
        return np.sum([part.values.T @ part.values for part in parts], axis=0) / len(variances)

    def _weights(self, weights: Any) -> Array:
        if weights is None:
            own = self.fit.design.weights if self._exog is None else None
            return np.ones(self.n) if own is None else own
        if not isinstance(weights, str) and np.ndim(weights) == 0:
            weights = np.full(self.n, weights)
        elif self._exog is None:
            weights = self.fit.spec.align(weights, "weights")
        else:
            table = Table(self._exog if is_table(self._exog) else {"": self.rows.exog})
            weights = table.per_row(weights, "weights")
        weights = numbers(weights, "weights")
        if weights.ndim != 1 or np.any(weights <= 0):
            raise ValueError("weights must hold one positive number for each row.")
        return weights

    def _check_estimable(self) -> None:
        fixed, rows = self.fit.spec.fixed, self.rows
        if fixed.dropped and rows.full_exog is not None:
            bad = np.flatnonzero(~fixed.estimable(rows.full_exog) & ~rows.missing)
            if len(bad):
                labels = bad if rows.index is None else rows.index[bad]
                warn(
                    f"The data do not determine the mean of the rows {listing(labels)}. Their "
                    f"predictions take the effects of {listing(fixed.dropped)} as zero."
                )


def _own_rows(fit: Fit, include_re: bool) -> NewRows:
    design, terms = fit.design, None
    if include_re:
        terms = tuple(
            tuple(zip(term.row_blocks(), (part.values for part in term.parts), strict=True))
            for term in design.terms
        )
    index: pd.Index | None = fit.spec.row_labels if fit.spec.is_pandas else None
    return NewRows(design.exog, None, design.offset, index, np.zeros(design.nobs, bool), terms)


def _forms(rows: Array, matrix: Array) -> Array:
    return np.einsum("ij,ij->i", rows @ matrix, rows)
