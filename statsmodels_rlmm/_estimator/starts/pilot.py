"""A start for large data: the fit of a few per cent of the independent clusters."""

from __future__ import annotations

import numpy as np

from ..._design import Array
from ..._problem import Problem

_FEWEST_ROWS = 60_000  # with fewer, the pilot's fixed costs are more than it saves
_PILOT_ROWS, _PILOT_SHARE = 5_000, 0.03  # the pilot has at least so many rows, and this share
_PILOT_CLUSTERS = 100  # with fewer, its variances are no better a start than REML's
_STRETCH = 20  # rows; without random terms, such stretches of a series stand in for clusters
PILOT_TOL = 3e-3  # a fraction of the pilot's sampling error


def pilot_rows(problem: Problem) -> Array | None:
    """Return the mask of evenly spaced top clusters, or None if a pilot would not pay."""
    layout, series = problem.layout, problem.design.residual.series
    if layout.nobs < _FEWEST_ROWS or layout.n_crossed:
        return None
    if layout.stages:
        clusters = layout.stages[-1].codes
    else:
        clusters = np.empty(layout.nobs, np.intp)
        clusters[series.in_time if series else slice(None)] = np.arange(layout.nobs) // _STRETCH
    count, share = int(clusters.max()) + 1, max(_PILOT_SHARE, _PILOT_ROWS / layout.nobs)
    # Steps of the golden ratio are even, but fall in with no period of the design.
    chosen = np.arange(count) * (np.sqrt(5) - 1) / 2 % 1 < share
    return chosen[clusters] if chosen.sum() >= _PILOT_CLUSTERS else None
