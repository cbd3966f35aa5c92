"""What `bootstrap` returns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._design import Array
from ..._resampling.intervals import Jackknife, bca_limits, percentile_limits
from ..._resampling.outcomes import BOUNDARY, FAILED, STATUSES, UNCONVERGED, Outcomes
from ..._utils.messages import listing, warn
from ..._utils.options import check_choice, check_fraction
from ..render import Summary, number

_CLASSICAL = ("ML", "REML")


@dataclass(frozen=True, eq=False)
class Plan:
    """How the replicates were made."""

    kind: str
    multipliers: str | None
    method: str  # of the fit
    refit: str  # of the replicates
    fixed_se: Array  # the fit's model-based standard errors
    clusters: str
    jackknife: Jackknife | str  # or the reason why there is none

    @property
    def keeps_outliers(self) -> bool:
        """Whether the refits are swayed by outliers that the fit resists."""
        return self.kind == "wild" and self.method not in _CLASSICAL and self.refit in _CLASSICAL

    @property
    def flaw(self) -> str | None:
        """What is wrong with the scheme itself, if anything. It always concerns the variances."""
        if self.multipliers == "rademacher":
            return (
                "Rademacher multipliers hardly change the variances, so only the intervals of the "
                "fixed effects are valid. Use multipliers='mammen' for the rest."
            )
        if self.multipliers == "mammen" and self.refit not in _CLASSICAL:
            return (
                "Robust refits downweight the clusters that Mammen multipliers enlarge, so the "
                "standard deviations come out too small and the intervals too short. Use "
                "kind='parametric', or multipliers='rademacher' for the fixed effects."
            )
        return None

    @property
    def advice(self) -> str:
        """What to do about replicates that are off centre."""
        is_robust = self.method not in _CLASSICAL
        if self.keeps_outliers:
            return (
                f"Wild samples keep the outliers, which {self.refit} refits do not resist, so they "
                "aim at other values than the robust fit. Use kind='parametric', at best with "
                "refit='robust'."
            )
        options = ["kind='parametric'"] if self.kind == "wild" else []
        if self.refit != self.method:
            options.append(f"refit={'robust' if is_robust else self.method.lower()!r}")
        return f"The replicates are off centre. Use {' or '.join(options) or 'a larger nsim'}."


class BootstrapResults:
    """The replicates of a bootstrap, and the intervals that follow from them.

    The parameters are the fixed effects, then the rows of ``variance_components()`` as standard
    deviations and correlations.

    Attributes
    ----------
    nsim : int
        The number of replicates drawn.
    n_failed : int
        How many refits broke down. They are left out of the intervals.
    n_unconverged : int
        How many did not converge. They are left out too.
    n_boundary : int
        How many have a variance of 0 or a correlation at its limit. They are kept.
    """

    def __init__(self, estimates: pd.Series, outcomes: Outcomes, plan: Plan) -> None:
        self._estimates, self._outcomes, self._plan = estimates, outcomes, plan
        self.nsim, self.n_boundary = len(outcomes.status), outcomes.count(BOUNDARY)
        self.n_failed, self.n_unconverged = outcomes.count(FAILED), outcomes.count(UNCONVERGED)

    @property
    def estimates(self) -> pd.Series:
        """The parameters of the original fit."""
        return self._estimates.copy()

    @property
    def replicates(self) -> pd.DataFrame:
        """A row for each replicate, and a column for each parameter.

        Failed and unconverged rows are NaN, as is a correlation with an effect of variance 0.
        """
        return pd.DataFrame(self._outcomes.values.copy(), columns=self._estimates.index)

    @property
    def status(self) -> pd.Series:
        """How each refit ended: "interior", "boundary", "unconverged" or "failed"."""
        return pd.Series(pd.Categorical(self._outcomes.status, STATUSES), name="status")

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each parameter's replicates."""
        return self.replicates.std()

    def conf_int(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """Compute an interval for each parameter.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"percentile", "bca"}
            Quantiles of the replicates, or their bias-corrected and accelerated version. On
            first use, "bca" refits the model without each cluster, or without each of 100 sets
            of clusters if there are more.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1. There is a warning if an estimate
            lies outside its own interval.
        """
        limits = self._limits(alpha, method)
        for doubt in self._doubts(limits):
            warn(doubt)
        return limits

    def summary(self, alpha: float = 0.05, method: str = "percentile") -> Summary:
        """Tabulate the estimates with their bootstrap standard errors and intervals.

        Parameters
        ----------
        alpha, method
            As in `conf_int`.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            It prints as text, and has ``as_html()``, ``as_latex()`` and ``tables``.
        """
        plan, limits = self._plan, self._limits(alpha, method)
        scheme = f"wild ({plan.multipliers.title()})" if plan.multipliers else plan.kind
        header = [
            ["Scheme:", scheme, "Replicates:", self.nsim],
            ["Fit, refits:", f"{plan.method}, {plan.refit}", "On the boundary:", self.n_boundary],
            ["Clusters:", plan.clusters or "none", "Not converged:", self.n_unconverged],
            ["Intervals:", "BCa" if method == "bca" else method, "Failed:", self.n_failed],
        ]
        table = pd.DataFrame(
            np.column_stack([self._estimates, self.bse, limits]),
            self._estimates.index,
            ["Estimate", "Std.Err.", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"],
        )
        summary = Summary()
        summary.title = "Bootstrap Results"
        summary.add_df(pd.DataFrame(header), index=False, header=False, align="l")
        summary.add_df(table.apply(lambda column: column.map(number)), align="lr")
        for doubt in self._doubts(limits):
            summary.add_text(doubt)
        return summary

    def plot(self, alpha: float = 0.05, method: str = "percentile", fig: Any = None) -> Any:
        """Draw each parameter's replicates, with its estimate and interval.

        Parameters
        ----------
        alpha, method
            As in `conf_int`.
        fig : matplotlib.figure.Figure, optional
            The figure to draw in.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from ..._plots.histograms import plot_bootstrap

        return plot_bootstrap(self.replicates, self.estimates, self._limits(alpha, method), fig)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @cached_property
    def _acceleration(self) -> Array:
        if isinstance(self._plan.jackknife, str):
            raise ValueError(self._plan.jackknife)
        return self._plan.jackknife.acceleration(len(self._estimates))

    def _limits(self, alpha: float, method: str) -> pd.DataFrame:
        alpha, values = check_fraction("alpha", alpha), self._outcomes.values
        if check_choice("method", method, ("percentile", "bca")) == "percentile":
            limits = percentile_limits(values, alpha)
        else:
            limits = bca_limits(values, self._estimates.to_numpy(), self._acceleration, alpha)
        return pd.DataFrame(limits, self._estimates.index)

    def _doubts(self, limits: pd.DataFrame) -> list[str]:
        """Return what a reader of these intervals must know."""
        if not len(self._outcomes.usable):
            return ["No replicate could be fitted, so there are no intervals."]
        plan, cautions, estimates = self._plan, [], self._estimates
        n_fixed = len(plan.fixed_se)
        if plan.keeps_outliers and (wide := self.bse.iloc[:n_fixed] > 3 * plan.fixed_se).any():
            cautions.append(
                f"The replicates of {listing(wide.index[wide])} spread more than three times as "
                f"widely as the fit's standard errors. {plan.advice}"
            )
        if plan.flaw:
            cautions.append(plan.flaw)
            estimates, limits = estimates.iloc[:n_fixed], limits.iloc[:n_fixed]
        slack = 1e-9 * estimates.abs()
        outside = (estimates + slack < limits[0]) | (estimates - slack > limits[1])
        if outside.any():
            names = listing(estimates.index[outside])
            cautions.append(f"The estimate of {names} lies outside its own interval. {plan.advice}")
        if (undefined := limits[0].isna() & estimates.notna()).any():
            cautions.append(
                f"The estimate of {listing(estimates.index[undefined])} lies outside all its "
                f"replicates, so it has no such interval. {plan.advice}"
            )
        return cautions
