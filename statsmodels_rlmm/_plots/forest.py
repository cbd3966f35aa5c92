"""The fixed effects of several models, with their intervals."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._utils import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = 9  # Panels in one column.


def plot_forest(
    estimates: pd.DataFrame, lower: pd.DataFrame, upper: pd.DataFrame, fig: Figure | None = None
) -> Figure:
    """Draw a strip for each effect (row) on its own scale, with a line for each model (column).

    The three frames are laid out alike, with NaN where a model lacks an effect.
    """
    count = canvas.panel_count(len(estimates), "The others are in the table.")
    n_models, columns = estimates.shape[1], -(-count // _ROWS)
    size = (6 if columns == 1 else 4.2, 0.45 + 0.17 * n_models + 0.5 / count)
    fig, axes = canvas.panels(fig, count, columns, size)
    from matplotlib.lines import Line2D

    styles = zip(range(n_models), itertools.cycle("osD^vP"))
    handles = [Line2D([], [], color=f"C{m}", marker=marker) for m, marker in styles]
    for j, ax in enumerate(axes):
        middle, low, high = (table.iloc[j].to_numpy(float) for table in (estimates, lower, upper))
        for m in np.flatnonzero(np.isfinite(middle)):
            ax.plot([low[m], high[m]], [m, m], color=f"C{m}")
            ax.plot(middle[m], m, color=f"C{m}", marker=handles[m].get_marker(), markersize=5)
        # Zero is shown unless it is so far away that the intervals would shrink to dots.
        ends = np.concatenate([middle, low, high])
        ends = ends[np.isfinite(ends)]
        if len(ends) and np.abs(ends).max() <= 3 * np.ptp(ends):
            ax.axvline(0, **canvas.GUIDE)
        ax.set_yticks([(n_models - 1) / 2], [canvas.literal(estimates.index[j])])
        ax.set_ylim(n_models - 0.3, -0.7)
        ax.tick_params(axis="y", length=0)
        ax.tick_params(axis="x", labelsize="small")
        ax.locator_params(axis="x", nbins=6 if columns == 1 else 4)
        ax.spines[["left", "top", "right"]].set_visible(False)
    canvas.legend(fig, handles, estimates.columns)
    return fig
