"""Pictures of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..._plots import assumption_plots, caterpillar, residual_plots, trajectories
from ..._postestimation.timeline import find_timeline, kept_column
from ..._utils.options import check_choice, check_count, check_fraction
from ..base import BaseResults
from ..comparison.comparison import compare

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PlotMethods(BaseResults):
    """Pictures of a fit. They need matplotlib."""

    def plot_diagnostics(
        self,
        which: str | Sequence[str] | None = None,
        *,
        n_labels: int = 3,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot the residuals and the random effects, shaded by robustness weight.

        Parameters
        ----------
        which : str or list of str, optional
            The panels: "residuals" against fitted values, their normal quantiles "residual_qq",
            those of each random effect "effect_qq", and "effect_pairs". The default is all.
        n_labels : int
            How many of the lowest weights to label in each panel, by row label or by level.
        fig : matplotlib.figure.Figure, optional
            The figure to draw in. The default is a new one.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        Notes
        -----
        The residuals are `resid_normalized`: divided by `residual_sd`, and free of correlation.
        Beyond 3000 points, those hidden by others are left out, but never the 100 lowest weights.
        A group with more than four effects shows only the pairs of neighbouring effects.
        """
        which = residual_plots.KINDS if which is None else which
        kinds = list(which) if isinstance(which, list | tuple) and which else [which]
        chosen = [check_choice("which", kind, residual_plots.KINDS) for kind in kinds]
        return residual_plots.plot_diagnostics(self._whole, chosen, _label_count(n_labels), fig)

    def plot_assumptions(
        self, time: Any = None, by: Any = None, *, fig: Figure | None = None
    ) -> Figure:
        """Plot the autocorrelation of the residuals, and their spread by time and by group.

        Parameters
        ----------
        time : str or array_like, optional
            As in `check_assumptions`. Without any time there is no autocorrelation, and the spread
            is drawn by the fitted value.
        by : str or array_like, optional
            A column name, or a value for each row, by which to draw the spread instead.
        fig : matplotlib.figure.Figure, optional
            The figure to draw in. The default is a new one.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. Grey bars show where 95% of the points lie if the model is right.

        Notes
        -----
        The residuals are those of `check_assumptions`: within the groups, after any residual model,
        and without gross errors. Of more than 300 groups, an even sample is drawn.
        """
        fit = self._fit
        fit.spec.require_data()
        column = None if by is None else kept_column(fit, by, "by")
        return assumption_plots.plot_assumptions(fit, find_timeline(fit, time), column, fig)

    def plot_ranef(
        self,
        group: str | None = None,
        effect: str | None = None,
        *,
        alpha: float = 0.05,
        n_labels: int = 3,
        ax: Axes | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot the random effects in order of size, with intervals (a caterpillar plot).

        Parameters
        ----------
        group : str, optional
            A key of `ranef`. The default is all.
        effect : str, optional
            A column of `ranef`. The default is all.
        alpha : float
            One minus the level of the intervals, which are normal ones for the prediction error.
        n_labels : int
            How many of the lowest weights to label, where the levels are too many to name all.
        ax : matplotlib.axes.Axes, optional
            The axes to draw in. They take the first of the chosen effects.
        fig : matplotlib.figure.Figure, optional
            The figure to draw in, with a panel for each effect. The default is a new one.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        alpha, n_labels = check_fraction("alpha", alpha), _label_count(n_labels)
        return caterpillar.plot_ranef(self._whole, group, effect, alpha, n_labels, ax, fig)

    def plot_groups(
        self,
        x: Any = None,
        group: str | None = None,
        *,
        by: Any = None,
        lines: str | None = None,
        n_labels: int = 3,
        ax: Axes | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot each group's responses along a variable, shaded by robustness weight.

        A line has the lowest weight of its group's effects, and a point the weight of its row.

        Parameters
        ----------
        x : str or array_like, optional
            A column name, or a value for each row: numbers, dates or labels. The default is the
            first of these to vary within the groups: a variable with a random slope, time, a
            predictor, a crossed factor, the position of the row in its group.
        group : str, optional
            A key of `ngroups`. The default is the series of a `corr_formula`, the first with a
            random slope, or the outermost.
        by : str or array_like, optional
            A column name, or a label for each row, such as the treatment. Each value gets a panel.
        lines : {"observed", "fitted"}, optional
            Join each group's responses, or draw its fitted mean. By default the responses are
            joined if `x` is time, has labels, or takes the same values in most groups.
        n_labels : int
            How many of the groups with the lowest weights to label.
        ax : matplotlib.axes.Axes, optional
            The axes to draw in, without `by`.
        fig : matplotlib.figure.Figure, optional
            The figure to draw in. The default is a new one.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        Notes
        -----
        An observed line passes through the group's mean at each value of `x`, or in each of 30
        intervals if a group has more than 60 values. A fitted line averages over the group's other
        predictors. A panel has at most 200 groups: those with the lowest weights, those with the
        extreme responses, and an even sample of the rest.
        """
        lines = None if lines is None else check_choice("lines", lines, ("observed", "fitted"))
        return trajectories.plot_groups(
            self._whole, x, group, by, lines, _label_count(n_labels), ax, fig
        )

    def plot_event_study(self, term: str, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Plot the coefficients of one factor on a common axis, with the reference level at 0.

        Parameters
        ----------
        term : str
            The factor, such as ``"period"`` for ``C(period, Treatment(-1))``, or its interaction,
            such as ``"treated:year"``.
        alpha : float
            One minus the confidence level.
        ax : matplotlib.axes.Axes, optional
            The axes to draw in. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        See Also
        --------
        Comparison.plot_event_study : Several fits in one figure.
        """
        return compare(self).plot_event_study(term, alpha=alpha, ax=ax)


def _label_count(value: Any) -> int:
    return 0 if value == 0 else check_count("n_labels, unless it is 0,", value)
