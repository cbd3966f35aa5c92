"""A start for large data: the fit of a few per cent of the independent clusters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._design import Array
from ..._problem import CollinearError, Problem, ZeroScaleError
from ..estimates import Estimates
from ..method import Method

_FEWEST_ROWS = 60_000  # with fewer, the pilot's fixed costs are more than it saves
_PILOT_ROWS, _PILOT_SHARE = 5_000, 0.03  # the pilot has at least so many rows, and this share
_PILOT_CLUSTERS = 100  # with fewer, its variances are no better a start than REML's
_STRETCH = 20  # rows; without random terms, such stretches of a series stand in for clusters
_PILOT_TOL = 1e-3  # a fraction of the pilot's sampling error


def pilot(
    problem: Problem, method: Method, fit: Callable[[Problem, Method], Estimates]
) -> Estimates | None:
    """Return the pilot's estimates, without its random effects; None if there is none to use."""
    if (rows := _pilot_rows(problem)) is None:
        return None
    try:
        found = fit(Problem(problem.design.take(rows)), replace(method.take(rows), tol=_PILOT_TOL))
    except (CollinearError, ZeroScaleError, np.linalg.LinAlgError):
        return None
    return replace(found, spherical=()) if found.converged else None


def _pilot_rows(problem: Problem) -> Array | None:
    """Return the mask of evenly spaced top clusters, or None if a pilot would not pay."""
    layout, series = problem.layout, problem.design.residual.series
    if layout.nobs < _FEWEST_ROWS or layout.n_linked:  # crossed factors, or many dummies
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
