"""The labelled diagnostics of a RANSAC start."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._estimator.starts.ransac import SUSPECT_CORRELATION, RansacRecord


@dataclass(frozen=True, eq=False)
class RansacDiagnostics:
    """What the RANSAC start found, as given by ``results.ransac``.

    Attributes
    ----------
    n_draws : int
        The number of subsamples in the last search.
    n_tries : int
        The number of searches. There is more than one if zero weights left the fixed effects
        undetermined.
    consensus : DataFrame
        A row for each start: its robust ``start_scale``, the final ``resid_scale``, the largest
        absolute correlation of the random effects, and whether the fit is ``interior`` (that
        correlation is below 0.99), ``converged``, of ``full_rank`` and ``chosen``.
    start_params : Series
        The fixed effects of the chosen start.
    basin_radius : float
        ``c sigma / (2 max |x_i|)`` for a norm that rejects residuals beyond c, and otherwise
        infinite. Within this distance of the start, the rows that fit it well keep their weight.
    basin_distance : float
        The distance from `start_params` to the estimates.
    left_basin : bool
        Whether the population-level fitted value of such a row moved by more than
        ``c sigma / 2``, which is what the radius guards against.
    """

    n_draws: int
    n_tries: int
    consensus: pd.DataFrame
    start_params: pd.Series
    basin_radius: float
    basin_distance: float
    left_basin: bool

    @classmethod
    def _from_record(cls, record: RansacRecord, names: list[str]) -> RansacDiagnostics:
        columns = {
            "start_scale": record.start_scale,
            "resid_scale": record.resid_scale,
            "max_abs_corr": record.max_abs_corr,
            "interior": record.max_abs_corr <= SUSPECT_CORRELATION,
            "converged": record.converged,
            "full_rank": record.full_rank,
            "chosen": np.arange(len(record.converged)) == record.chosen,
        }
        return cls(
            record.n_draws,
            record.n_tries,
            pd.DataFrame(columns).rename_axis("start"),
            pd.Series(record.start_params.copy(), names),
            record.basin_radius,
            record.basin_distance,
            record.left_basin,
        )
