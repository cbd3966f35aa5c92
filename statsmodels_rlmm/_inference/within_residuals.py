"""Tests of serial correlation and of unequal variances, on the residuals within the groups.

These are the least-squares residuals of the whitened model with its random effects taken as fixed.
Their distribution depends on the design alone, whatever the variances are and whoever estimated
them. So normal draws, put through the same projection, give each statistic's mean and variance
under the model, the negative correlation in short groups included. Gross errors are left out
first, since each would spread over its group and look like both faults.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special, stats

from .._design import Array, Residual
from .._design.correlation import AutoRegressive
from .._design.series import Series, time_order
from .._solver import Factorization, blocks, cross_products, selected_inverse
from .solution import Solution

_AS_FIXED = (
    30.0  # a random effect of this many sigma is hardly shrunk, and the system stays regular
)
_PASSES = 4  # each leaves a thousandth of a group's mean, which gross errors can make huge
_LEAST_SHARE = 0.05  # of a row's error in its residual; with less, it shows only the other rows
_GROSS = 4.0  # standard deviations; at 3, a stratum with twice the sigma would lose its evidence
# Shares of the largest residual in its group, and in all. A smaller one may be that one's echo, so
# it waits for the next round.
_NEAR_ECHO, _FAR_ECHO, _ROUNDS = 0.7, 0.1, 20
_DRAWS, _DRAWN_VALUES = (20, 300), 1_000_000  # large data need few, since a fault must be large too
_MOST_RHO = 0.9  # of the draws; an estimate from one scoring step can exceed 1
_BALANCED = 0.02  # a tenth of the usual mean statistic: the residuals cannot tell the levels apart
_SCORE_SLOPE = np.sqrt(2 / np.pi)  # of a half-normal score's mean in log sigma


@dataclass(frozen=True)
class Autocorrelation:
    """The correlation of residuals at one lag, and its mean and deviation under the model."""

    observed: float
    expected: float
    deviation: float
    pvalue: float
    rho: float  # the errors' correlation at this lag, by one scoring step from 0


@dataclass(frozen=True)
class Spread:
    """How much the size of the residuals depends on one variable."""

    pvalue: float
    log_sd: float  # the standard deviation of log sigma over the rows that this implies
    log_sd_of_ranks: float  # the same from the scores: smaller, but hardly raised by heavy tails
    evidence: float  # chi-squared less log n for each degree of freedom, as in the BIC


class WithinResiduals:
    """The residuals of a fit within its groups, without gross errors.

    Attributes
    ----------
    rows : ndarray
        The rows that have one.
    observed : ndarray
        Their residuals, over the root mean square of the errors.
    shares : ndarray
        Their variances under the model.
    """

    def __init__(self, solution: Solution) -> None:
        self._problem, design = solution.problem, solution.design
        # Draws go to rows by their values, so the order of the data changes nothing.
        self._ranks = np.argsort(np.lexsort((solution.fitted, design.endog)))
        parts = (part for term in design.terms for part in term.parts)
        finest = max(parts, key=lambda part: part.n_levels, default=None)
        groups = finest.codes if finest else np.arange(design.nobs)
        values, kept = solution.standardised, np.ones(design.nobs, bool)
        for _ in range(_ROUNDS):
            self._keep(kept)
            for _ in range(_PASSES):
                values = self._project(values)
            if not len(gross := self._gross_errors(values[self.rows], groups[self.rows])):
                break
            kept[self.rows[gross]] = False
        self.observed = self._scaled(values[None])[0]

    @property
    def df(self) -> float:
        """The degrees of freedom; none if the groups fit exactly."""
        return float(self.shares.sum()) if self.observed.any() else 0.0

    @property
    def studentised(self) -> Array:
        return self.observed / np.sqrt(self.shares)

    def autocorrelations(
        self, codes: Array, times: Array, lags: Sequence[int]
    ) -> list[Autocorrelation | None]:
        """Correlate rows that lie some places apart in their series; None if that says nothing."""
        order, places = time_order(codes, times), np.full(len(codes), -1)
        places[self.rows] = np.arange(len(self.rows))
        places, codes, pairs = places[order], codes[order], []
        for lag in lags:
            first, second = places[:-lag], places[lag:]
            is_pair = (codes[:-lag] == codes[lag:]) & (first >= 0) & (second >= 0)
            pairs.append((first[is_pair], second[is_pair]))

        def sums(values: Array) -> Array:
            products = (values[:, first] * values[:, second] for first, second in pairs)
            return np.array([(each.sum(1), np.square(each).sum(1)) for each in products]).T

        (totals, squares), null = sums(self.observed[None])[0], self._simulate(sums)
        results: list[Autocorrelation | None] = []
        for k, (first, second) in enumerate(pairs):
            mean, information = null[:, 0, k].mean(), null[:, 0, k].var(ddof=1)
            if information < 1:  # as in pairs, whose residuals are opposite whatever the errors
                results.append(None)
                continue
            # Unequal variances make the products vary more, and must not pass for a correlation.
            deviation = np.sqrt(information * max(squares[k] / null[:, 1, k].mean(), 1))
            pvalue = 2 * special.stdtr(len(null) - 1, -abs(totals[k] - mean) / deviation)
            size, unit = (
                max(np.sqrt(each[first].sum() * each[second].sum()), 1e-300)
                for each in (np.square(self.observed), self.shares)
            )
            correlations = totals[k] / size, mean / unit, deviation / unit
            results.append(Autocorrelation(*correlations, pvalue, (totals[k] - mean) / information))
        return results

    def spreads(
        self, variables: Sequence[Array], serial: Residual | None = None
    ) -> list[Spread | None]:
        """Test each variable: a factor's integer codes, or numbers, whose ranks make a trend.

        The absolute residuals are replaced by their half-normal scores, as in Fligner and Killeen's
        test (1976). With `serial`, the errors under the model are correlated, which would otherwise
        pass for variances that differ by group.
        """
        count = len(self.rows)
        table = special.ndtri(0.5 + np.arange(1, count + 1) / (2 * count + 2))
        tests = [(_Trend if v.dtype.kind == "f" else _Strata)(v[self.rows]) for v in variables]

        def scores(values: Array) -> Array:
            result, order = np.empty(values.shape), np.argsort(np.square(values) / self.shares)
            np.put_along_axis(result, order, table[None], axis=1)
            return np.ascontiguousarray(result.T)

        def explained(values: Array) -> Array:
            own = scores(values)
            return np.array([test.explained(own) for test in tests]).T

        totals, null = explained(self.observed[None])[0], self._simulate(explained, serial)
        sizes = np.abs(self.studentised)[:, None] / np.sqrt(np.square(self.studentised).mean())
        results: list[Spread | None] = []
        for test, total, drawn in zip(tests, totals, null.T, strict=True):
            if (mean := drawn.mean()) < _BALANCED:
                results.append(None)
                continue
            df = min(2 * mean**2 / drawn.var(ddof=1), test.most_df)  # Satterthwaite's
            pvalue = special.fdtrc(df, df * len(drawn), max(total, 0) / mean)
            excess = np.maximum([test.explained(sizes)[0] - mean, total - mean], 0)
            log_sd, of_ranks = np.sqrt(excess / count)
            evidence = (total / mean - np.log(count)) * test.df
            results.append(Spread(pvalue, log_sd, of_ranks, evidence))
        return results

    def _keep(self, kept: Array) -> None:
        layout, self._weights = self._problem.layout, kept.astype(float)
        self._factors = [_AS_FIXED * np.eye(term.dim) for term in self._problem.terms]
        # Gross errors may be all the rows that determine a fixed effect.
        gram = cross_products(layout, np.maximum(self._weights, 1e-9))
        self._system = Factorization(layout, gram, self._problem.by_part(self._factors))
        shares = 1 - selected_inverse(self._system).row_forms()
        self.rows = np.flatnonzero(kept & (shares > _LEAST_SHARE))
        self.shares = shares[self.rows]

    def _project(self, values: Array) -> Array:
        layout, factors = self._problem.layout, self._problem.by_part(self._factors)
        unknowns = self._system.solve(self._problem.score(self._factors, self._weights * values))
        return values - layout.fitted(layout.scale(factors, unknowns))

    def _gross_errors(self, values: Array, groups: Array) -> Array:
        if not len(values):
            return np.empty(0, np.intp)
        sizes, largest = np.abs(values) / np.sqrt(self.shares), np.zeros(groups.max() + 1)
        np.maximum.at(largest, groups, sizes)
        scale = np.quantile(sizes, 0.75) / special.ndtri(0.875)
        cut = max(_GROSS * scale, _FAR_ECHO * sizes.max())
        return np.flatnonzero((sizes > cut) & (sizes >= _NEAR_ECHO * largest[groups]))

    def _scaled(self, values: Array) -> Array:
        values = values[:, self.rows]
        squares = np.square(values).sum(1, keepdims=True)
        return values * np.sqrt(self.shares.sum() / np.maximum(squares, 1e-300))

    def _simulate(
        self, statistic: Callable[[Array], Array], serial: Residual | None = None
    ) -> Array:
        """Return the statistic of each draw from the model."""
        rng, n = np.random.default_rng(0), len(self._ranks)
        results = []
        for part in blocks.chunks(int(np.clip(_DRAWN_VALUES // n, *_DRAWS)), max(n // 8, 1)):
            errors = rng.standard_normal((part.stop - part.start, n))[:, self._ranks]
            errors = serial.colour(errors) if serial else errors
            results.append(statistic(self._scaled(self._project(errors))))
        return np.concatenate(results)


def autoregression(codes: Array, times: Array, rho: float) -> Residual:
    """Return errors with about the correlation `rho` between the neighbours in each series."""
    places = np.argsort(time_order(codes, times)).astype(float)
    series = Series(codes, places, AutoRegressive(1.0, 1.0, True))
    return Residual(series=series, parameters=np.arctanh([np.clip(rho, -_MOST_RHO, _MOST_RHO)]))


class _Strata:
    """A factor. Its levels' root mean squares have more power than their means."""

    def __init__(self, labels: Array) -> None:
        _, codes, self._counts = np.unique(labels, return_inverse=True, return_counts=True)
        self._adder = sparse.csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))
        self.df = len(self._counts) - 1
        self.most_df = 2 * self.df - 1  # the scores' total is fixed, so the statistic varies less

    def explained(self, scores: Array) -> Array:
        """Sum the squared change in log sigma over the rows, for (n, draws) scores."""
        sums = self._adder @ np.square(scores)
        return sums.sum(0) - np.square(np.sqrt(self._counts) @ np.sqrt(sums)) / len(scores)


class _Trend:
    """The ranks of a number."""

    df = most_df = 1

    def __init__(self, values: Array) -> None:
        ranks = stats.rankdata(values) - (len(values) + 1) / 2
        self._ranks = ranks / (np.linalg.norm(ranks) or 1)

    def explained(self, scores: Array) -> Array:
        return np.square(self._ranks @ scores / _SCORE_SLOPE)
