"""The bootstrap distribution of each parameter."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._design import Array
from .._utils import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ESTIMATE: dict[str, Any] = {"color": "black", "linewidth": 1.4}
_LIMIT: dict[str, Any] = {"color": "#a3123a", "linewidth": 1.2, "linestyle": "--"}


def plot_bootstrap(
    replicates: pd.DataFrame, estimates: pd.Series, limits: pd.DataFrame, fig: Figure | None = None
) -> Figure:
    """Draw a histogram for each column of `replicates`.

    `estimates` and `limits` (lower, upper) have a row for each column, in the same order.
    """
    count = canvas.panel_count(replicates.shape[1], "The others are in replicates.")
    fig, axes = canvas.panels(fig, count, 3 if count < 10 else 4, (3.0, 2.2))
    from matplotlib.lines import Line2D

    for j, ax in enumerate(axes):
        marks = np.array([estimates.iloc[j], *limits.iloc[j]], float)
        _histogram(ax, replicates.iloc[:, j].to_numpy(float), marks[np.isfinite(marks)])
        for mark, style in zip(marks, (_ESTIMATE, _LIMIT, _LIMIT), strict=True):
            if np.isfinite(mark):
                ax.axvline(mark, **style)
        ax.set_title(canvas.literal(replicates.columns[j]), fontsize="medium")
        ax.set_yticks([])
        ax.spines[["left", "top", "right"]].set_visible(False)
        ax.locator_params(axis="x", nbins=4)
    handles = [Line2D([], [], **style) for style in (_ESTIMATE, _LIMIT)]
    canvas.legend(fig, handles, ["Estimate", "Confidence limits"])
    return fig


def _histogram(ax: Axes, values: Array, marks: Array) -> None:
    """Draw the bulk of the values, and count those so far out that they would squeeze it."""
    values = values[np.isfinite(values)]
    if not len(values):
        ax.set_xlabel("No replicates", fontsize="small")
        return
    bulk = np.append(np.quantile(values, [0.02, 0.98]), marks)
    reach = 2 * np.ptp(bulk) or np.inf
    near = values[(values >= bulk.min() - reach) & (values <= bulk.max() + reach)]
    if np.ptp(near) > 1e-12 * np.abs(near).max():
        counts, edges = np.histogram(near, int(np.clip(np.sqrt(len(near)), 10, 50)))
        ax.stairs(counts, edges, fill=True, color="#8fb4d1")
    else:
        ax.set_xlabel("The replicates are equal", fontsize="small")
    if len(near) < len(values):
        ax.set_xlabel(f"{len(values) - len(near)} far outside the range shown", fontsize="small")
