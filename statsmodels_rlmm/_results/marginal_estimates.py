"""Tables of marginal means or slopes, and of their pairwise differences."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from .._common.design import Array
from .._common.messages import listing, warn
from .._common.options import check_choice, check_fraction
from .._fit.covariance import Covariance
from .._fit.reference_grid import MAX_ENTRIES
from .._inference.multiplicity import METHODS, adjust


class MarginalEstimates:
    """Marginal means or slopes, as `marginal_means` and `marginal_slopes` return them."""

    def __init__(
        self,
        covariance: Covariance,
        use_t: bool,
        rows: Array,
        families: pd.Index | None,
        members: pd.Index,
        index: pd.Index,
        offset: float = 0,
    ) -> None:
        self._covariance, self._use_t, self._rows, self._offset = covariance, use_t, rows, offset
        self._families, self._members, self._index = families, members, index
        if len(unknown := index[~covariance.fit.spec.fixed.estimable(rows)]):
            warn(
                f"The data do not determine the estimates for {listing(unknown)}, which are NaN. "
                "Some combination of levels is absent, or predictors are aliased."
            )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the estimates, with unadjusted tests of zero and confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The columns ``estimate``, ``std_err``, ``df``, ``statistic``, ``pvalue``,
            ``ci_lower`` and ``ci_upper``. ``df`` is infinite unless the results have `use_t`.
            What the data do not determine is NaN.
        """
        estimate, error, df, statistic = self._test(self._rows, self._offset)
        critical = stats.t.isf(check_fraction("alpha", alpha) / 2, df)
        pvalue = 2 * stats.t.sf(np.abs(statistic), df)
        return _table(estimate, error, df, statistic, pvalue, critical).set_axis(self._index.copy())

    def pairwise(self, method: str = "tukey", alpha: float = 0.05) -> pd.DataFrame:
        """Compare every pair, the earlier minus the later.

        Means are compared, and adjusted, within each combination of `by`. Slopes are compared
        across them.

        Parameters
        ----------
        method : str
            The adjustment for multiplicity: "tukey", "none", or a method of
            `statsmodels.stats.multitest.multipletests` such as "holm" or "fdr_bh".
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The columns of `summary_frame`, with adjusted p-values and simultaneous intervals.
            Stepwise methods have no intervals of their own, and get Bonferroni's.
        """
        check_choice("method", method, METHODS)
        check_fraction("alpha", alpha)
        count, width = len(self._members), self._rows.shape[1]
        if count < 2:
            raise ValueError(
                "There is only one estimate to compare. Name a factor (for slopes, in by), or give "
                "a covariate several values with at."
            )
        if len(self._rows) * (count - 1) // 2 * width > MAX_ENTRIES:
            raise ValueError(f"{count:,} estimates have too many pairs. Choose fewer with at.")
        first, second = np.triu_indices(count, 1)
        tables = []
        for rows in self._rows.reshape(-1, count, width):
            estimate, error, df, statistic = self._test(rows[first] - rows[second])
            pvalue, critical = np.full((2, len(first)), np.nan)
            if (known := np.isfinite(statistic)).any():
                n_means = len(np.union1d(first[known], second[known]))
                pvalue[known], critical[known] = adjust(
                    statistic[known], df[known], n_means, method, alpha
                )
            tables.append(_table(estimate, error, df, statistic, pvalue, critical))
        names = [" ".join(map(str, m)) if isinstance(m, tuple) else str(m) for m in self._members]
        labels = [f"{names[i]} - {names[j]}" for i, j in zip(first, second, strict=True)]
        tables = [table.set_axis(pd.Index(labels, name="contrast")) for table in tables]
        if self._families is None:
            return tables[0]
        return pd.concat(tables, keys=self._families, names=self._families.names)

    def _test(self, rows: Array, offset: float = 0) -> tuple[Array, Array, Array, Array]:
        """Return the estimates, standard errors, degrees of freedom and statistics."""
        covariance, fit = self._covariance, self._covariance.fit
        known, contrasts = fit.spec.fixed.estimable(rows), rows[:, fit.spec.fixed.kept]
        estimate = np.where(known, contrasts @ fit.estimates.fixed + offset, np.nan)
        variance = np.maximum(((contrasts @ covariance.matrix) * contrasts).sum(1), 0)
        error, df = np.where(known, np.sqrt(variance), np.nan), np.full(len(rows), np.nan)
        if (varies := error > 0).any():
            df[varies] = covariance.df(contrasts[varies]) if self._use_t else np.inf
        return estimate, error, df, estimate / np.where(varies, error, np.nan)

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _repr_html_(self) -> str:
        return self.summary_frame()._repr_html_()


def _table(
    estimate: Array, error: Array, df: Array, statistic: Array, pvalue: Array, critical: Array
) -> pd.DataFrame:
    reach = np.where(error == 0, 0, critical * error)
    tests = {"df": df, "statistic": statistic, "pvalue": pvalue}
    limits = {"ci_lower": estimate - reach, "ci_upper": estimate + reach}
    return pd.DataFrame({"estimate": estimate, "std_err": error, **tests, **limits})
