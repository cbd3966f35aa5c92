"""The scale and the extent of the bulk of some values, whatever the rest are."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._design import Array
from ...norms._kernel import Kernel
from ..design_weights import continuous_columns

QUARTILE = 0.6745  # of the standard normal
_LOW_SHARE, _FEW = 0.35, 1.5  # the median of the good 70%, and how many more values it takes
_SCALE_STEPS = 6  # enough to climb from the low start to the root on clean data
_REMOTE = 3.0  # standard deviations of a predictor, beyond which a row may be a leverage point
_MOST_REMOTE = 0.4  # the share of the rows that may be set aside for their predictors


def quantile(values: Array, share: float = 0.5) -> float:
    """Return an order statistic, or a tiny number if that is 0 or there is none."""
    rank = int(share * len(values))
    return max(float(np.partition(values, rank)[rank]), 1e-140) if len(values) else 1e-140


def low_scale(squares: Array, ranks: Array | None = None) -> float:
    """Return the scale that is right if 30% of the chi-squared values are remote, or else low."""
    degrees = np.ones(1, int) if ranks is None else ranks.astype(int)
    medians = special.chdtri(np.arange(1, degrees.max(initial=1) + 1), 0.5)[degrees - 1]
    # A low quantile of a few values is too often near 0 by chance, so they start higher.
    share = min(_LOW_SHARE + _FEW / (len(squares) + 1), 0.5)
    return float(np.sqrt(quantile(squares / medians, share)))


def bulk_scale(norm: Kernel, squares: Array, least: float = 0) -> float:
    """Return the lowest root of the norm's scale equation that keeps about half of the values."""
    squares = squares[:: max(len(squares) // 20_000, 1)]
    scale, sizes = max(low_scale(squares), least), np.sqrt(squares)
    for _ in range(_SCALE_STEPS if len(squares) else 0):
        weights = norm.weight(sizes / scale)
        variance = weights @ squares / (norm.kappa(1) * weights.sum())
        scale = max(float(np.sqrt(variance)), least, 1e-140)
    return scale


def central_rows(exog: Array) -> Array:
    """Return the rows that are remote in no continuous predictor."""
    sample, remoteness = slice(None, None, max(len(exog) // 2000, 1)), np.zeros(len(exog))
    part = np.asarray(exog[sample])
    for j in continuous_columns(part):
        column = bulk = part[:, j]
        for _ in range(2):  # the first median and deviation are inflated by the remote rows
            centre = np.partition(bulk, len(bulk) // 2)[len(bulk) // 2]
            reach = _REMOTE * quantile(np.abs(bulk - centre)) / QUARTILE
            bulk = column[np.abs(column - centre) <= reach]
        if reach > 1e-100:
            np.maximum(remoteness, np.abs(exog[:, j] - centre) / reach, out=remoteness)
    return remoteness <= max(1, quantile(remoteness, 1 - _MOST_REMOTE))
