"""What `anova` returns."""

from __future__ import annotations

import pandas as pd

from ..._common.design import Array


class AnovaTable(pd.DataFrame):
    """A DataFrame with a row for each test.

    The columns are ``statistic``, ``df`` (the number of parameters tested) and ``pvalue``. F tests
    add ``df_denom``. Tests of a variance add ``nsim``, the number of usable replicates.

    Attributes
    ----------
    distribution : str
        What the statistic is referred to: "chi2", "F" or "bootstrap".
    replicates : ndarray or None
        For a test of a variance, the statistics of the responses drawn under the null hypothesis.
    contributions : Series or None
        For the score test, each cluster's share of the score. Large ones drive a rejection.
    n_failed, n_unconverged : int
        How many replicates broke down, and how many did not converge. Both are left out.
    n_boundary : int
        How many replicates have a fit on the boundary. They are kept, and are common here.
    """

    distribution: str
    replicates: Array | None = None
    contributions: pd.Series | None = None
    n_failed = n_unconverged = n_boundary = 0

    _metadata = [  # noqa: RUF012
        "distribution",
        "replicates",
        "contributions",
        "n_failed",
        "n_unconverged",
        "n_boundary",
    ]
