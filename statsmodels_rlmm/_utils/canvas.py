"""What the plots share: figures, literal text, shading by weight, thinning and labels."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from . import Array
from .messages import warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": "--", "zorder": 1}
# From weight 0 to 1. Lightness rises throughout, so the order survives printing in grey.
_SHADES = ("#3b0a2a", "#a3123a", "#e0552b", "#e8993f", "#8fb4d1")
_DENSE = 3000  # The most points that are drawn without thinning.
_LOWEST = 100  # How many of the lowest weights are sure to survive it.
_CELLS = 120  # Along each axis: a cell is about as wide as a small marker.
_MOST_PANELS = 36
_LONGEST = 40  # Characters of a label.
_FONT = 8  # Points.
_CHARACTER = 0.66 * _FONT  # Its width, in points.


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install matplotlib"
        ) from error
    return pyplot


def single_axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.4)) -> tuple[Figure, Axes]:
    """Return the caller's axes with their figure, or new ones of `size` inches."""
    plt = pyplot()
    if ax is None:
        return plt.subplots(figsize=size, layout="constrained")
    if not isinstance(ax, plt.Axes):
        raise TypeError(f"ax must be a matplotlib Axes, not {type(ax).__name__}.")
    figure: Any = ax.figure
    return figure, ax


def panels(
    fig: Figure | None, count: int, columns: int = 3, size: tuple[float, float] = (3.5, 3.0)
) -> tuple[Figure, list[Axes]]:
    """Add a grid of `count` axes to the caller's figure, or to a new one with panels of `size`."""
    plt = pyplot()
    from matplotlib.figure import FigureBase

    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    if fig is None:
        inches = (size[0] * columns + 0.8, size[1] * rows + 0.2)
        fig = plt.figure(figsize=inches, layout="constrained")
    elif not isinstance(fig, FigureBase):
        raise TypeError(f"fig must be a matplotlib Figure, not {type(fig).__name__}.")
    grid = fig.add_gridspec(rows, columns)
    return fig, [fig.add_subplot(grid[i]) for i in range(count)]


def panel_count(wanted: int, advice: str) -> int:
    """Limit the number of panels to what one figure can show, with a warning."""
    if wanted > _MOST_PANELS:
        warn(f"Only the first {_MOST_PANELS} of {wanted} panels are drawn. {advice}", UserWarning)
    return min(wanted, _MOST_PANELS)


def literal(label: object, longest: int = _LONGEST) -> str:
    """Write a label so that matplotlib shows it as it is, shortened in the middle if it is long."""
    parts = label if isinstance(label, tuple) else (label,)
    text = ", ".join(str(part).removesuffix(" 00:00:00") for part in parts)
    if len(text) > longest:
        text = f"{text[: longest // 2]}\u2026{text[1 - longest // 2 :]}"
    return text.replace("$", r"\$")


def legend_text(label: object) -> str:
    """Like `literal`, for legends, which hide labels that start with an underscore."""
    text = literal(label)
    return f" {text}" if text.startswith("_") else text


def legend(fig: Figure, handles: list[Any], labels: Iterable[object]) -> None:
    """Add one legend for all panels, below them."""
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    makes_room = isinstance(fig.figure.get_layout_engine(), ConstrainedLayoutEngine)
    place: Any = "outside lower center" if makes_room else "upper center"
    texts = [legend_text(label) for label in labels]
    columns = max(int(fig.bbox.width / fig.dpi * 11 / (max(map(len, texts)) + 6)), 1)
    fig.legend(handles, texts, loc=place, ncols=columns, frameon=False, fontsize="small")


def effect_title(group: str, effect: str, values: Array) -> str:
    return f"{literal(group)}: {literal(effect)}" + ("" if values.any() else " (variance 0)")


def shading() -> dict[str, Any]:
    """Return the keywords that make a collection colour its values as robustness weights."""
    from matplotlib.colors import LinearSegmentedColormap, Normalize

    return {"cmap": LinearSegmentedColormap.from_list("weight", _SHADES), "norm": Normalize(0, 1)}


def weight_bar(fig: Figure, axes: Axes | list[Axes]) -> None:
    """Add the key to `shading` beside the axes."""
    from matplotlib.cm import ScalarMappable

    rows = axes[0].get_gridspec().nrows if isinstance(axes, list) else 1  # type: ignore[union-attr]
    key = ScalarMappable(**shading())
    fig.colorbar(key, ax=axes, label="Robustness weight", shrink=1 / rows, aspect=25, pad=0.02)


def thin(x: Array, y: Array, weights: Array) -> Array:
    """Choose the points to draw, in order of falling weight, so that the lowest end up on top.

    Of many points, each cell of a fine grid keeps one, so the picture only loses points that
    others hide. The extremes and the lowest weights always stay.
    """
    order = np.argsort(weights, kind="stable")
    if len(order) <= _DENSE:
        return order[::-1]
    keep = np.zeros(len(order), bool)
    keep[np.unique(_cells(x) * _CELLS + _cells(y), return_index=True)[1]] = True
    keep[lowest(weights, _LOWEST)] = True
    keep[[x.argmin(), x.argmax(), y.argmin(), y.argmax()]] = True
    return order[keep[order]][::-1]


def _cells(values: Array) -> Array:
    shares = (values - values.min()) / (np.ptp(values) or 1)
    return np.minimum(shares * _CELLS, _CELLS - 1).astype(np.intp)


def scatter_by_weight(ax: Axes, x: Array, y: Array, weights: Array) -> None:
    shown = thin(x, y, weights)
    size = float(np.clip(400 / np.sqrt(len(x)), 6, 24))
    ax.scatter(x[shown], y[shown], size, weights[shown], linewidths=0, zorder=2, **shading())


def lowest(weights: Array, count: int) -> Array:
    """Return the positions of up to `count` of the lowest weights that are clearly below 1."""
    order = np.argsort(weights, kind="stable")[:count]
    return order[weights[order] < 0.95]


def settle(fig: Figure) -> None:
    """Lay the figure out, so that `label_points` sees where the axes will be."""
    engine = fig.figure.get_layout_engine()
    if engine is not None:
        engine.execute(fig.figure)


def label_points(ax: Axes, x: Array, y: Array, labels: Iterable[object]) -> None:
    """Label points, the most important first. Call it last, after `settle`.

    Each label takes the nearest place inside the axes that is free of the other labels and of
    their points. A label without such a place is left out.
    """
    from matplotlib.transforms import Bbox

    ax.autoscale_view()
    to_points = ax.figure.dpi_scale_trans.inverted()
    frame = Bbox(72 * to_points.transform(ax.bbox.get_points()))
    anchors = 72 * to_points.transform(ax.transData.transform(np.column_stack([x, y])))
    taken = [Bbox([anchor - 1.5, anchor + 1.5]) for anchor in anchors]
    longest = int(np.clip(0.55 * frame.width / _CHARACTER, 8, _LONGEST))  # fits on some side
    sides = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)])
    for point, anchor, label in zip(zip(x, y, strict=True), anchors, labels, strict=True):
        text = literal(label, longest)
        half = np.array([_CHARACTER * len(text) / 2 + 1, 0.6 * _FONT])
        for gap, side in itertools.product((3, 12, 24), sides):
            shift = side * (half + gap)
            box = Bbox([anchor + shift - half, anchor + shift + half])
            inside = frame.contains(*box.min) and frame.contains(*box.max)
            if inside and not box.count_overlaps(taken):
                taken.append(box)
                line = {"arrowstyle": "-", "color": "0.5", "lw": 0.5, "shrinkA": 0, "shrinkB": 2}
                ax.annotate(
                    text,
                    point,
                    tuple(shift),
                    textcoords="offset points",
                    arrowprops=line if gap > 3 else None,
                    ha="center",
                    va="center",
                    fontsize=_FONT,
                    bbox={"facecolor": ax.get_facecolor(), "alpha": 0.6, "pad": 0, "lw": 0},
                ).set_in_layout(False)
                break
