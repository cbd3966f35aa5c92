"""Finds the level of the fixed factors that lost the largest share of its rows.

Near a half, that level's coefficient could as well have followed the rejected rows. Continuous
predictors do not count, since a few leverage points can hold most of their spread.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..._common.design import Array, Design
from .absent import Rejection

_CODES, _SAMPLE = 3, 2000  # a column that codes a factor has so few values in so many rows


def largest_share(design: Design, rejection: Rejection) -> tuple[float, Array]:
    """Return that share, and the columns whose coefficients give the level's mean."""
    exog = design.exog
    sample = np.sort(exog[np.random.default_rng(0).permutation(len(exog))[:_SAMPLE]], axis=0)
    coded = np.count_nonzero(np.diff(sample, axis=0), axis=0) < _CODES
    found = [_share(exog, rejection.single_rows(design), coded)]
    for term, blocks in zip(design.terms, rejection.blocks, strict=True):
        # No coefficient that varies within a rejected group can explain that group.
        block = term.row_blocks()[0]
        lost = np.append(blocks, False)[block]
        rows = np.flatnonzero(lost)[np.argsort(block[lost], kind="stable")][:_SAMPLE]
        varies = np.diff(exog[rows], axis=0)[np.diff(block[rows]) == 0].any(0)
        found.append(_share(exog, lost, coded & ~varies))
    return max(found, key=lambda each: each[0])


def _share(exog: Array, lost: Array, chosen: Array) -> tuple[float, Array]:
    """Maximise the share of the `lost` rows in the squares of a sum of the `chosen` columns."""
    columns = np.flatnonzero(chosen)
    if not (len(columns) and lost.any()):
        return 0.0, columns
    part, whole = exog[lost][:, columns], exog[:, columns]
    shares, sums = linalg.eigh(part.T @ part, whole.T @ whole)
    sizes = np.abs(sums[:, -1])
    return float(shares[-1]), columns[sizes > sizes.max() / 2]
