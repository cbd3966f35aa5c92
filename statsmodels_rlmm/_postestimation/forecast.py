"""Forecasts: the part of a new row's error that the other rows of its series predict.

With weights a on those rows, the forecast is ``a'y + (x - X'a)'beta + (z - Z'a)'b``. That is a
prediction for other x and z, so its variance follows as for any row (Goldberger 1962).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._design import Array
from .._design.correlation import are_whole
from .._design.series import Series
from .._fit.record import Fit
from .._solver import blocks
from .._spec.new_data.new_rows import NewRows


def forecast_rows(
    fit: Fit, rows: NewRows, codes: Array, times: Array, sizes: Array
) -> tuple[NewRows, Array]:
    """Return the rows that give the forecasts, and the share of each error's variance that stays.

    `codes` are the rows' series in the whole data, or -1. `sizes` are their errors' standard
    deviations over sigma.
    """
    design, whole, series = fit.design, fit.whole, fit.design.residual.series
    assert series is not None and whole.spec.residual.series is not None
    kept = np.flatnonzero(fit.kept_rows)
    series = replace(series, codes=whole.spec.residual.series.grouping.codes[kept])
    sources = _sources(series, codes, times)
    slopes, shares = _regressions(series, fit.residual.phi[fit.residual.n_scales :], sources, times)
    slopes *= sizes[:, None] / (np.sqrt(design.residual.variances) * np.ones(len(kept)))[sources]
    used, shape = np.nonzero(sources >= 0), (len(codes), len(kept))
    weights = sparse.csr_array((slopes[used], (used[0], sources[used])), shape)

    # A series lies within one level of each term, so one of its rows gives the blocks of all.
    first, terms = sources.max(axis=1), []
    for own, term, of_whole in zip(rows.terms or (), design.terms, whole.design.terms, strict=True):
        met = (np.where(first < 0, -1, each[kept[first]]) for each in of_whole.row_blocks())
        pairs = zip(met, term.parts, strict=True)
        terms.append((*own, *((b, -(weights @ p.values) * (b >= 0)[:, None]) for b, p in pairs)))
    known = weights @ (_cleaned(fit, series) - (0 if design.offset is None else design.offset))
    exog = weights @ getattr(design.exog, "stored", design.exog)
    return replace(
        rows,
        exog=np.asarray(rows.exog) - (exog.toarray() if sparse.issparse(exog) else exog),
        offset=known + (0 if rows.offset is None else rows.offset),
        terms=tuple(terms),
    ), shares


def _sources(series: Series, codes: Array, times: Array) -> Array:
    """Return the (rows, slots) rows of the data that predict each new one, or -1.

    They are the other visits or, for a Markov chain, the nearest row on either side.
    """
    order = series.in_time
    ranks = np.unique(np.append(series.times, times), return_inverse=True)[1]
    keys = np.append(series.codes, codes) * np.int64(ranks.max() + 1) + ranks
    old, new = keys[order], keys[len(order) :]
    before, after = np.searchsorted(old, new) - 1, np.searchsorted(old, new, "right")
    reach = np.arange(1 if series.correlation.is_markov else int(series.times.max()) + 1)
    places = np.hstack([before[:, None] - reach, after[:, None] + reach])
    rows = np.append(order, -1)[np.clip(places, -1, len(order))]
    rows[(series.codes[rows] != codes[:, None])] = -1
    return np.sort(rows, axis=1)[:, -max(len(reach), 2) :]


def _regressions(
    series: Series, parameters: Array, sources: Array, times: Array
) -> tuple[Array, Array]:
    """Regress each new error on its sources, at unit variances; return slopes and what is left."""
    correlation, width = series.correlation, sources.shape[1]
    slopes, shares = np.zeros(sources.shape), np.ones(len(times))
    for rows in blocks.chunks(len(times), width**2):
        used, seen = sources[rows] >= 0, series.times[sources[rows]]
        gaps = (seen - times[rows, None])[used]
        if correlation.is_markov and parameters[0] < 0 and not are_whole(gaps):
            raise ValueError("rho is negative, so a forecast needs whole steps of time.")
        among = correlation.between(parameters, seen[:, :, None], seen[:, None])
        among = np.where(used[:, :, None] & used[:, None], among, np.eye(width))
        towards = used * correlation.between(parameters, seen, times[rows, None])
        slopes[rows] = np.linalg.solve(among, towards[..., None])[..., 0]
        shares[rows] -= np.sum(slopes[rows] * towards, axis=1)
    return slopes, np.maximum(shares, 0)


def _cleaned(fit: Fit, series: Series) -> Array:
    """Pull in the outliers that no later row confirms: isolated ones, and the last of a series."""
    order, doubtful = series.in_time, np.zeros(len(series.codes), bool)
    doubtful[order[np.diff(series.codes[order], append=-1) != 0]] = True
    if series.deferred is not None:
        doubtful |= series.deferred
    excess = doubtful * (1 - fit.row_weights) * fit.standardised
    return fit.design.endog - fit.estimates.sigma * fit.design.residual.colour(excess)
