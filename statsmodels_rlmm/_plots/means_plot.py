"""Marginal means or slopes, with their intervals."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._utils import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_BARS = 10  # Values of a covariate; more are drawn as a curve with a band.
_MOST_TICKS = 30  # Labelled levels; more would overlap.
_ROOM = 60  # Characters of level names that fit side by side.


def plot_means(table: pd.DataFrame, levels: pd.Index, label: str, ax: Axes | None) -> Figure:
    """Draw a summary frame along the index level of `levels`, with a line for each of the rest."""
    fig, ax = canvas.single_axes(ax)
    others = [name for name in table.index.names if name != levels.name]
    lines = [("", table)]
    if others:
        lines = list(table.groupby(level=others if others[1:] else others[0], sort=False))
    is_number = levels.dtype.kind in "if"
    is_curve = is_number and len(levels) > _MOST_BARS
    places = levels.to_numpy(float) if is_number else np.arange(len(levels), dtype=float)
    gap = np.diff(np.sort(places)).min() if len(places) > 1 else 1
    shifts = gap * min(0.08, 0.5 / len(lines)) * (np.arange(len(lines)) - (len(lines) - 1) / 2)
    for (name, rows), shift, marker in zip(lines, shifts, itertools.cycle("osD^vP")):
        x = places[levels.get_indexer(rows.index.get_level_values(levels.name))]
        order = np.argsort(x)
        middle, low, high = rows[["estimate", "ci_lower", "ci_upper"]].to_numpy()[order].T
        x, text = x[order], canvas.legend_text(name)
        if is_curve:
            (line,) = ax.plot(x, middle, label=text)
            ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        else:
            style = "-" if others or is_number else "none"
            reach = [middle - low, high - middle]
            ax.errorbar(x + shift, middle, reach, marker=marker, ls=style, capsize=3, label=text)
    if not is_curve:
        step = -(-len(levels) // _MOST_TICKS)
        texts = [f"{v:g}" if is_number else canvas.literal(v, 20) for v in levels[::step]]
        crowded = len(texts) * (max(map(len, texts)) + 1) > _ROOM
        slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        ax.set_xticks(places[::step], texts, **(slant if crowded else {}))
        ax.set_xlim(places.min() - gap / 2, places.max() + gap / 2)
    ax.set(xlabel=canvas.literal(levels.name or ""), ylabel=canvas.literal(label, 60))
    ax.spines[["top", "right"]].set_visible(False)
    if others:
        title = canvas.literal(tuple(others))
        ax.legend(title=title, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return fig
