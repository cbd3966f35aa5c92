"""The bubble plot and the index plot of influence measures."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._design import Array
from .._utils.canvas import GUIDE, label_points, literal, settle, single_axes, thin

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LABELS = 5
_MOST_LABELS = 20


def bubble_plot(
    ax: Axes | None,
    leverage: Array,
    residuals: Array,
    influence: Array,
    labels: pd.Index,
    name: str,
    limit: float,
    size: float | None,
    opacity: float,
) -> Figure:
    rows = _defined(residuals + influence, name)
    figure, ax = single_axes(ax)
    # Rounding error in equal leverages is no spread to plot.
    x, y, influence = leverage[rows].astype(np.float32), residuals[rows], influence[rows]
    shown = thin(x, y, -influence)
    size = float(np.clip(80 / len(x) ** 0.25, 8, 24)) if size is None else size
    areas = 6 + size**2 * influence[shown] / (influence.max() or 1)
    ax.scatter(x[shown], y[shown], areas, alpha=opacity, edgecolors="white", linewidths=0.4)
    for level in (-limit, limit):
        ax.axhline(level, **GUIDE)
    ax.set(xlabel="Leverage", ylabel="Studentized residual", title=f"Influence (area: {name})")
    ax.margins(0.08)
    settle(figure)
    far = _largest(np.abs(y), _LABELS // 2)
    top = pd.unique(np.append(_largest(influence, _LABELS), far[np.abs(y[far]) > limit]))
    label_points(ax, x[top], y[top], labels[rows[top]])
    return figure


def index_plot(
    ax: Axes | None,
    values: Array,
    labels: pd.Index,
    name: str,
    unit: str,
    threshold: float | None,
    title: str | None,
    style: dict[str, Any],
) -> Figure:
    x = _defined(values, name)
    figure, ax = single_axes(ax)
    y = values[x]
    shown = np.sort(thin(x, y, -np.abs(y)))
    defaults = {"s": float(np.clip(400 / np.sqrt(len(x)), 6, 24))}
    ax.scatter(x[shown], y[shown], **{**defaults, **style})
    top = _largest(np.abs(y), _LABELS if threshold is None else _MOST_LABELS)
    if threshold is not None:
        top = top[np.abs(y[top]) > threshold]
        for level in (threshold, -threshold) if y.min() < 0 else (threshold,):
            ax.axhline(level, **GUIDE)
    ax.set(xlabel=f"{literal(unit)} (position)", ylabel=literal(name), title=title)
    ax.locator_params(axis="x", integer=True)
    settle(figure)
    label_points(ax, x[top], y[top], labels[x[top]])
    return figure


def _defined(values: Array, name: str) -> Array:
    positions = np.flatnonzero(np.isfinite(values))
    if not len(positions):
        raise ValueError(f"{name} is undefined throughout: each deletion loses a fixed effect.")
    return positions


def _largest(values: Array, count: int) -> Array:
    return np.argsort(-values, kind="stable")[:count]
