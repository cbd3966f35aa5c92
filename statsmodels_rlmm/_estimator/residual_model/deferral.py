"""Finds the isolated outliers, which go last in their series so that they spoil no successor.

A wrong value gives its successor a large innovation too. Predicted without it, the successor is
ordinary again. After a lasting shock the reverse holds, and that row stays in its place.
"""

from __future__ import annotations

import numpy as np

from ..._design import Array, Residual
from ..._problem import Problem
from ..estimates import Estimates, fitted
from ..method import Method

_OUTLYING = 3.0  # an innovation, in standard deviations
_MOST_PASSES = 4  # each takes the first untried row of every run of outliers


def isolated_outliers(residual: Residual, innovations: Array, scales: Array) -> Array:
    """Return the mask of the rows to defer, with those that already are.

    `scales` are the standard deviations of the `innovations`.
    """
    assert residual.series is not None
    series = residual.series
    deferred = np.zeros(len(scales), bool) if series.deferred is None else series.deferred.copy()
    suspects = (np.abs(innovations) > _OUTLYING * scales) & ~deferred
    near = suspects.copy()
    if series.correlation.is_markov:
        near[series.in_time] = _within_reach(suspects[series.in_time], deferred[series.in_time])
    else:
        near = (np.bincount(series.codes, suspects) > 0)[series.codes]
    if (rows := np.flatnonzero(near)).size:
        errors = residual.colour(innovations)[rows]
        deferred[rows] = _defer(residual.take(rows), errors, suspects[rows], deferred[rows])
    return deferred


def spoilt_successors(problem: Problem, method: Method, fit: Estimates) -> Array:
    """Return the mask of the rejected rows that are remote only if a worse one predicts them.

    Deferred along with that row, they would go on being predicted from it.
    """
    assert fit.rejection is not None
    design, cut = problem.design, method.norms.e.rejection_point * fit.sigma
    residual, single = design.residual.at(fit.phi), fit.rejection.single_rows(design)
    if residual.series is None:
        return np.zeros_like(single)
    errors, codes = design.endog - fitted(design, fit), residual.series.codes
    sizes, worst = np.abs(errors) / np.sqrt(residual.variances), np.zeros(codes.max() + 1)
    np.maximum.at(worst, codes[single], sizes[single])
    trial = single & (sizes < cut) & (sizes < worst[codes])
    return trial & (np.abs(residual.at(fit.phi, fit.rejection.rows & ~trial).whiten(errors)) < cut)


def _within_reach(suspects: Array, deferred: Array) -> Array:
    """Mark the suspects of a Markov chain, and the kept rows on either side of each."""
    near, kept = np.zeros_like(suspects), suspects[~deferred]
    near[~deferred] = np.convolve(kept, np.ones(3))[1:-1] > 0
    return near


def _defer(residual: Residual, errors: Array, suspects: Array, deferred: Array) -> Array:
    assert residual.series is not None
    series, phi = residual.series, residual.phi
    for _ in range(_MOST_PASSES):
        kept = series.in_time[~deferred[series.in_time]]
        follows = np.diff(series.codes[kept]) == 0
        rows, successors = kept[:-1][follows], kept[1:][follows]
        trial = suspects.copy()
        trial[successors[suspects[rows]]] = False
        if not trial.any():
            break
        before, after = (
            np.abs(residual.at(phi, mask).whiten(errors)[successors])
            for mask in (deferred, deferred | trial)
        )
        moves = trial[rows] & (after < before)
        deferred[rows[moves]] = True
        suspects = suspects & ~trial
        # A successor that was large only because of the outlier is cleared.
        suspects[successors[moves & (after < before / 2)]] = False
    return deferred
