"""The autocorrelation and the spread of the residuals, against what the model expects."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from .._design import Array
from .._fit.record import Fit
from .._inference.within_residuals import WithinResiduals
from .._postestimation.timeline import Timeline
from .._spec.data.labels import encode
from .._spec.terms.groupings import Grouping
from .._utils import canvas
from .._utils.canvas import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LAGS, _MOST_VALUES, _MOST_TICKS, _MOST_GROUPS = 10, 40, 8, 300
_RANGE: dict[str, Any] = {"color": "0.82", "zorder": 1}
_POINT: dict[str, Any] = {"color": "C0", "marker": "o", "markersize": 4, "linestyle": "none"}


def plot_assumptions(
    fit: Fit, timeline: Timeline | None, by: pd.Series | None, fig: Figure | None
) -> Figure:
    residuals = WithinResiduals(fit)
    if residuals.df < 1:
        raise ValueError(
            "The effects fit the rows of each group exactly, so no residuals are left."
        )
    panels: list[Callable[[Axes], None]] = []
    if timeline and timeline.series and timeline.ranks is not None:
        panels.append(partial(_autocorrelation, residuals, timeline.series, timeline.ranks))
    if by is not None:
        panels.append(partial(_spread_along, residuals, by, None))
    else:
        along = timeline.column if timeline else pd.Series(fit.fitted, name="Fitted value")
        panels.append(
            partial(_spread_along, residuals, along, timeline.ranks if timeline else None)
        )
        units = [unit for unit in fit.spec.units.values() if unit.n_levels > 1]
        panels += [partial(_spread_by_group, residuals, unit, fit.fitted) for unit in units]
    fig, axes = canvas.panels(fig, len(panels), 2 if len(panels) == 4 else 3)
    for draw, ax in zip(panels, axes, strict=True):
        draw(ax)
    from matplotlib.lines import Line2D

    handles = [Line2D([], [], **_POINT), Line2D([], [], linewidth=5, **_RANGE)]
    canvas.legend(fig, handles, ["Residuals within groups", "95% range under the model"])
    return fig


def _autocorrelation(residuals: WithinResiduals, series: Grouping, ranks: Array, ax: Axes) -> None:
    lags = range(1, min(np.bincount(series.codes).max(), _MOST_LAGS + 1))
    for lag, test in zip(lags, residuals.autocorrelations(series.codes, ranks, lags), strict=True):
        if test:
            reach = special.ndtri(0.975) * test.deviation
            ax.vlines(lag, test.expected - reach, test.expected + reach, linewidth=7, **_RANGE)
            ax.plot(lag, test.observed, **_POINT)
    ax.axhline(0, **canvas.GUIDE)
    ax.set(xlabel="Lag", ylabel="Correlation", xticks=list(lags), xlim=(0.4, len(lags) + 0.6))
    ax.set_title("Autocorrelation", fontsize="medium")


def _spread_along(
    residuals: WithinResiduals, column: pd.Series, ranks: Array | None, ax: Axes
) -> None:
    """Draw a point for each value, or for each of some classes of equal size."""
    codes = encode(column, declared_order=True)[0] if ranks is None else ranks
    values = column.iloc[np.unique(codes, return_index=True)[1]]
    if column.dtype.kind in "iufM":
        if len(values) > _MOST_VALUES:
            rows = np.bincount(codes)
            count = np.clip(len(codes) // 20, 4, _MOST_VALUES // 2)
            classes = (np.cumsum(rows) - rows) * count // len(codes)
            codes = np.unique(classes, return_inverse=True)[1][codes]
        places = column.groupby(codes).median().to_numpy()
    else:
        places, step = np.arange(len(values)), -(-len(values) // _MOST_TICKS)
        labels = [literal(value, 12) for value in values.iloc[::step]]
        slant: dict[str, Any] = (
            {"rotation": 40, "ha": "right"} if sum(map(len, labels)) > 24 else {}
        )
        ax.set_xticks(places[::step], labels, **slant)
        ax.set_xlim(-0.6, len(values) - 0.4)
    _spread(residuals, codes, places, ax)
    if column.dtype.kind == "M":
        ax.tick_params(axis="x", labelrotation=40)
    ax.set_xlabel(literal(column.name))
    ax.set_title(f"Spread by {literal(column.name)}", fontsize="medium")


def _spread_by_group(residuals: WithinResiduals, unit: Grouping, fitted: Array, ax: Axes) -> None:
    _spread(residuals, unit.codes, np.bincount(unit.codes, fitted) / np.bincount(unit.codes), ax)
    ax.set_xlabel("Mean fitted value")
    ax.set_title(f"Spread by {literal(unit.name)}", fontsize="medium")


def _spread(residuals: WithinResiduals, codes: Array, places: Array, ax: Axes) -> None:
    """Draw each level's standard deviation, with the range of a chi-squared variable."""
    df, squares = (
        np.bincount(codes[residuals.rows], each, len(places))
        for each in (residuals.shares, np.square(residuals.observed))
    )
    shown = np.flatnonzero((df > 0.9) & (squares > 1e-6 * df))  # a logarithmic axis has no 0
    shown = shown[np.argsort(places[shown], kind="stable")][:: len(shown) // _MOST_GROUPS + 1]
    df, places = df[shown], places[shown]
    low, high = (np.sqrt(special.chdtri(df, tail) / df) for tail in (0.975, 0.025))
    ax.vlines(places, low, high, linewidth=np.clip(100 / max(len(df), 1), 1.5, 7), **_RANGE)
    (points,) = ax.plot(places, np.sqrt(squares[shown] / df), **_POINT)
    points.set_markersize(4 if len(df) <= 60 else 2)
    ax.axhline(1, **canvas.GUIDE)
    ax.set_yscale("log", base=2)
    ax.set_ylim(min(ax.get_ylim()[0], 0.45), max(ax.get_ylim()[1], 2.2))
    ax.yaxis.set_major_formatter("{x:.3g}")
    ax.set_ylabel("Relative standard deviation")
