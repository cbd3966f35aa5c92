"""Predicted means of the model's rows or of new ones, with their variances."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from .._design import Array
from .._fit.covariance import Covariance, choose_sandwich
from .._fit.record import Fit
from .._inference.prediction_error import Targets, effect_variance, error_variance, working_factors
from .._inference.satterthwaite import Linear
from .._spec.data.table import Table, is_table
from .._spec.data.values import numbers
from .._spec.new_data.new_columns import new_columns, new_scales, new_series
from .._spec.new_data.new_rows import NewPart, NewRows, without_series
from .._spec.specification import Specification
from .._spec.terms.block_terms import BlockLabels
from .._spec.terms.matrix_components import MatrixComponent
from .._utils.messages import listing, warn
from .._utils.options import check_choice, check_flag
from .forecast import forecast_rows

_IN_SPAN = 1e-8  # the share of a fixed column's length that rounding may leave outside the span


class Prediction:
    """The rows to predict, with the effects of the terms that are `included`."""

    def __init__(
        self,
        fit: Fit,
        rows: NewRows,
        included: Sequence[bool],
        exog: Any = None,
        exog_re: Any = None,
    ) -> None:
        self.fit, self.rows, self.n = fit, rows, len(rows.exog)
        self._included, self.include_re = included, any(included)
        self._exog, self._exog_re = exog, exog_re
        self._shares: Array | float = 1.0  # of the errors' variances, which a forecast reduces

    @classmethod
    def of(
        cls, fit: Fit, exog: Any, include_re: Any, transform: bool, groups: Any, exog_re: Any
    ) -> Prediction:
        """Read the arguments of `predict`."""
        spec, included = fit.whole.spec, _included_terms(fit.spec, include_re)
        transform = check_flag("transform", transform)
        if exog is None and (groups is not None or exog_re is not None):
            raise ValueError("groups and exog_re describe new rows, so they need exog.")
        if groups is not None and not any(included) and spec.terms:
            raise ValueError("groups has no effect unless include_re=True.")
        if exog is None:
            return cls(fit, _own_rows(fit.whole, included), included)
        # New data need not hold the columns of the other terms, nor of a formula that is skipped.
        labels = replace(spec.labels, terms=tuple(compress(spec.terms, included)))
        fixed = spec.fixed if transform else replace(spec.fixed, basis=None)
        exog = without_series(exog, fixed)
        if fixed.basis is not spec.fixed.basis:
            _require_matrix(exog, spec)
            spec = replace(spec, formula=None)
        spec = replace(spec, labels=labels, fixed=fixed)
        rows = spec.new_rows(exog, any(included), groups=groups, exog_re=exog_re)
        if rows.terms is not None:
            built = iter(rows.terms)
            rows = replace(rows, terms=tuple(next(built) if each else () for each in included))
        prediction = cls(fit, rows, included, exog, exog_re)
        prediction._check_estimable()
        return prediction

    def forecast(self, weights: Any) -> Prediction:
        """Add to each row what the other rows of its series predict of its error."""
        whole, labels = self.fit.whole, self.fit.whole.spec.residual.series
        if labels is None:
            raise ValueError("forecast=True needs a model with a corr_formula.")
        series = whole.design.residual.series
        assert series is not None
        codes, times = labels.grouping.codes, series.times
        if self._exog is not None:
            codes, times = new_series(labels, self._exog, self.n)
        sizes = np.sqrt(self._relative_variances(self._weights(weights)))
        missing = self.rows.missing | np.isnan(times) | (np.isnan(sizes) & (codes >= 0))
        known = np.where(missing, -1, codes), np.nan_to_num(times), sizes
        rows, shares = forecast_rows(self.fit, self.rows, *known)
        rows = replace(rows, exog=np.where(missing[:, None], np.nan, rows.exog), missing=missing)
        other = Prediction(self.fit, rows, self._included, self._exog, self._exog_re)
        other._shares = shares
        vars(other)["_unknown"] = self._unknown
        return other

    @cached_property
    def mean(self) -> Array:
        rows = self.rows
        mean = rows.exog @ self.fit.estimates.fixed
        if rows.offset is not None:
            mean += rows.offset
        return mean + rows.random_part(self.fit.whole.effects) if self.include_re else mean

    def mean_variance(
        self, covariance: Covariance, use_t: bool, method: str
    ) -> tuple[Array, Array | None]:
        """Return the variance of each mean's error and, under `use_t`, its degrees of freedom."""
        fit, contrasts = self.fit, self._targets.exog
        if method == "robustlmm" and covariance.sandwich is None:
            covariance = Covariance(fit, choose_sandwich(fit.whole.spec, "cluster", None))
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
            variance, df = covariance.error_df(variance, self._variance_at)
        elif use_t:
            df = np.full(self.n, np.inf)
            varies = contrasts.any(axis=1)
            if varies.any():
                df[varies] = covariance.df(contrasts[varies])
        return np.where(self.rows.missing, np.nan, np.maximum(variance, 0)), df

    def noise_function(self, weights: Any) -> tuple[Linear, Array]:
        """Return what gives the variance of a new observation about the mean that is predicted.

        Also its (rows, delta) slopes in the coefficients of `sigma_formula`.
        """
        own = self._shares * self._relative_variances(self._weights(weights))
        slopes = 2 * self.fit.estimates.sigma**2 * own[:, None] * np.nan_to_num(self._scale_exog)
        return lambda scale, terms: scale * own + self._unknown_variance(terms, False), slopes

    @cached_property
    def _scale_exog(self) -> Array:
        """The rows of `sigma_formula`, NaN where the new data do not determine them."""
        labels, own = self.fit.spec.residual, self.fit.whole.spec.design.residual.scale_exog
        if own is None:
            return np.empty((self.n, 0))
        return own if self._exog is None else new_scales(labels, self._exog, self.n)

    def _relative_variances(self, weights: Array) -> Array:
        """Return the variances of the rows' errors, over sigma**2."""
        delta = self.fit.residual.delta
        variances = np.exp(2 * self._scale_exog @ delta)
        if np.any(np.isnan(variances) & ~self.rows.missing):
            basis = self.fit.spec.residual.basis
            assert basis is not None
            names = dict.fromkeys(n for e in basis.expressions.values() for n in e.variables)
            warn(
                f"Sigma depends on {listing(names)}, which some new rows lack or have an unseen "
                "level of. Their prediction intervals and forecasts are NaN."
            )
        return variances / weights

    @cached_property
    def _targets(self) -> Targets:
        """The rows, to which a group that has no kept row is an unseen one."""
        rows, terms = self.rows, self.rows.terms or ()
        if self.fit.source and terms:
            places = [np.where(kept, np.cumsum(kept) - 1, -1) for kept in self.fit.kept_blocks]
            terms = tuple(
                tuple((np.append(place, -1)[block], z) for block, z in parts)
                for parts, place in zip(terms, places, strict=True)
            )
        return Targets(np.where(rows.missing[:, None], 0, rows.exog), terms)

    def _variance_at(self, sigma: float, factors: list[Array], problem: Any = None) -> Array:
        """`problem` is the design at other parameters of the residual model."""
        fit = self.fit if problem is None else replace(self.fit).keep(problem=problem)
        pairs = zip(fit.problem.terms, factors, strict=True)
        roots = [sigma * term.transform @ u for term, u in pairs]
        unknown = self._unknown_variance([root @ root.T for root in roots])
        return error_variance(fit, self._targets, sigma, factors, split=False)[0] + unknown

    def _unknown_variance(self, covariances: Sequence[Array], included: bool = True) -> Array:
        """Return ``z' Sigma z`` of the effects taken as zero, in the included terms or the rest."""
        total = np.zeros(self.n)
        for t, (parts, gaps, moments) in enumerate(self._unknown):
            if self._included[t] == included:
                own = sum(_forms(values, covariances[t]) for values in parts)
                total += np.where(gaps, np.sum(moments * covariances[t]), own)
        return total

    @cached_property
    def _unknown(self) -> list[tuple[list[Array], Array, Array]]:
        """For each term: the z of unpredicted effects, the rows that lack it, and the mean zz'."""
        result = []
        for t, labels in enumerate(self.fit.spec.terms):
            gaps = np.zeros(self.n, bool)
            if self.rows.terms is not None and self._included[t]:
                parts = [values * (block < 0)[:, None] for block, values in self._targets.terms[t]]
                if isinstance(labels, MatrixComponent) and self._exog is not None:
                    # A new group has no columns of its own.
                    gaps = ~np.any([(b >= 0) | z.any(axis=1) for b, z in self.rows.terms[t]], 0)
            elif self._exog is None:
                parts = [part.values for part in self.fit.whole.design.terms[t].parts]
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
            own = self.fit.whole.design.residual.weights if self._exog is None else None
            return np.ones(self.n) if own is None else own
        if not isinstance(weights, str) and np.ndim(weights) == 0:
            weights = np.full(self.n, weights)
        elif self._exog is None:
            weights = self.fit.whole.spec.align(weights, "weights")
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


def _included_terms(spec: Specification, include_re: Any) -> list[bool]:
    groups = [labels.group for labels in spec.terms]
    if not (isinstance(include_re, str) or pd.api.types.is_list_like(include_re)):
        return [check_flag("include_re, unless it names groups,", include_re)] * len(groups)
    names = [include_re] if isinstance(include_re, str) else list(include_re)
    for name in names:
        check_choice(
            "include_re is True or False, or names groups; each", name, list(dict.fromkeys(groups))
        )
    return [group in names for group in groups]


def _require_matrix(exog: Any, spec: Specification) -> None:
    """Refuse the formula's raw variables, which could pass for its columns by position."""
    if is_table(exog):
        given = set(map(str, Table(exog).columns))
        if given.intersection(spec.fixed.variables) and not given.issuperset(spec.exog_names):
            raise ValueError(
                "With transform=False, exog must be an array or frame of the fixed-effect "
                f"columns {listing(spec.exog_names)}, not the formula's variables."
            )


def _own_rows(fit: Fit, included: Sequence[bool]) -> NewRows:
    design, terms = fit.design, None
    if any(included):
        terms = tuple(
            tuple(zip(term.row_blocks(), (p.values for p in term.parts), strict=True))
            if own
            else ()
            for term, own in zip(design.terms, included, strict=True)
        )
    index: pd.Index | None = fit.spec.row_labels if fit.spec.is_pandas else None
    return NewRows(design.exog, None, design.offset, index, np.zeros(design.nobs, bool), terms)


def _forms(rows: Array, matrix: Array) -> Array:
    return np.einsum("ij,ij->i", rows @ matrix, rows)


def coefficient_rows(fit: Fit, group: str) -> NewRows:
    """Return a row for each level and random effect, whose prediction is that coefficient.

    The fixed columns that are combinations of the group's random columns, ``X = ZB``, add
    ``B beta`` to its effects. So the two parts may code a factor, or centre a slope, differently.
    """
    frame, exog = fit.spec.labels.by_group(fit.effects)[group], fit.design.exog
    effects = list(_effects(fit, group))
    columns = np.column_stack([values for *_, values in effects])
    sizes = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    shares = np.linalg.lstsq(columns / sizes, exog, rcond=None)[0] / sizes[:, None]
    outside = np.linalg.norm(exog - columns @ shares, axis=0)
    shares[:, outside > _IN_SPAN * np.linalg.norm(exog, axis=0)] = 0

    index = pd.MultiIndex.from_product([frame.index.to_flat_index(), frame.columns])
    terms: list[list[NewPart]] = [[] for _ in fit.spec.terms]
    for j, (t, blocks, unit, _) in enumerate(effects):
        own = np.tile(np.arange(len(effects)) == j, len(frame))
        terms[t].append((np.where(own, np.repeat(blocks, len(effects)), -1), np.outer(own, unit)))
    fixed, missing = np.tile(shares, (len(frame), 1)), np.zeros(len(index), bool)
    index = index.set_names([group, "effect"])
    return NewRows(fixed, None, None, index, missing, tuple(map(tuple, terms)))


def _effects(fit: Fit, group: str) -> Iterator[tuple[int, Array, Array, Array]]:
    """Yield each effect's term, each level's block, its place in a block, and its column of Z."""
    for t, (labels, term) in enumerate(zip(fit.spec.terms, fit.design.terms, strict=True)):
        if labels.group != group:
            continue
        blocks, units = np.arange(term.n_blocks), np.eye(term.dim)
        if isinstance(labels, BlockLabels) and labels.pooled:
            for own, part in zip(np.split(blocks, len(term.parts)), term.parts, strict=True):
                yield t, own, units[0], part.values[:, 0]
        elif len(term.parts) == 1:
            for unit, values in zip(units, term.parts[0].values.T, strict=True):
                yield t, blocks, unit, values
        else:  # a variance component of several columns has no one fixed counterpart
            yield t, blocks, units[0], np.zeros(fit.design.nobs)
