"""The coefficients of one factor on a common axis, for one or several fits."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._design import Array
from .._utils import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_TICKS = 16
_WIDEST_GAP = 10  # typical gaps; a wider one leads to a code, such as -1000 for "never treated"


def plot_event_study(
    tables: Mapping[str, pd.DataFrame], x_name: str, y_name: str, ax: Axes | None
) -> Figure:
    """Draw each fit's `estimate` and `margin` by level. Levels without a margin are references."""
    fig, ax = canvas.single_axes(ax)
    places = _places(pd.Index(dict.fromkeys(itertools.chain(*(t.index for t in tables.values())))))
    distinct = places.drop_duplicates()
    gap = float(np.diff(distinct).min()) if len(distinct) > 1 else 1.0
    shifts = (np.arange(len(tables)) - (len(tables) - 1) / 2) * gap * min(0.15, 0.6 / len(tables))
    for k, ((head, table), marker) in enumerate(zip(tables.items(), itertools.cycle("osD^vP"))):
        table = table.loc[places.index.intersection(table.index, sort=False)]
        x, y = places[table.index].to_numpy() + shifts[k], table["estimate"].to_numpy()
        margins, colour = table["margin"].to_numpy(), f"C{k}"
        free = ~np.isnan(margins)
        ax.vlines(x[free], (y - margins)[free], (y + margins)[free], colour)
        ax.plot(x, y, marker, color=colour, markersize=5, label=canvas.legend_text(head))
        ax.scatter(x[~free], y[~free], 9, "white", marker=marker, linewidths=0, zorder=3)
    ax.axhline(0, **canvas.GUIDE)
    ticks = distinct.iloc[:: -(-len(distinct) // _MOST_TICKS)]
    labels = [canvas.literal(label.removesuffix(".0"), 16) for label in ticks.index]
    slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if sum(map(len, labels)) > 50 else {}
    ax.set_xticks(ticks.to_numpy(), labels, **slant)
    ax.set(xlabel=canvas.literal(x_name), ylabel=y_name)
    if len(tables) > 1:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize="small")
    return fig


def _places(levels: pd.Index) -> pd.Series:
    """Put numbers at their values, even if they are text. Other levels follow in their order."""
    values = pd.to_numeric(levels.to_series(), errors="coerce").sort_values(kind="stable")
    gaps: Array = np.diff(values.unique())
    if np.isfinite(values).all() and len(gaps) and gaps.max() <= _WIDEST_GAP * np.median(gaps):
        return values
    # Pooled ends, such as "<=-5" and "5+", stand where their numbers do.
    numbers = levels.str.extract(r"(-?\d+\.?\d*)", expand=False).astype(float)
    if values.notna().any() or levels.str.replace(r"[-+\d.]", "", regex=True).nunique() == 1:
        beyond = levels.str.contains(r">|\+$") * 1.0 - levels.str.contains("<")
        levels = levels[np.lexsort((beyond, numbers))]
    return pd.Series(np.arange(len(levels), dtype=float), levels)
