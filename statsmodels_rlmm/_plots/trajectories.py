"""Each group's responses along a variable, shaded by the group's robustness weight."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._design import Array
from .._fit.record import Fit
from .._spec.data.labels import encode
from .._spec.data.table import take
from .._spec.data.values import require_finite
from .._spec.specification import Specification
from .._spec.terms.groupings import Grouping, text
from .._utils import canvas
from .._utils.options import check_choice
from .x_axis import default_x, given_x, is_ordered, slopes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_GROUPS = 200
_MOST_LOW = 20  # Of those, how many are chosen for their low weight.
_MOST_STEPS = 60  # Points on one line; longer ones are averaged over intervals of x.
_MOST_TICKS = 20
_MOST_PANELS = 12
_FEW = 50  # More lines a panel are drawn thin and pale, or they hide the downweighted ones.
_FAINT = 0.2  # The opacity of points of full weight, where they would otherwise hide the lines.
_STANDS_OUT = 0.3  # A line that has lost this much weight gets the full emphasis.
_CURVE_POINTS = 30


def plot_groups(
    fit: Fit,
    x: Any,
    group: str | None,
    by: Any,
    lines: str | None,
    n_labels: int,
    ax: Axes | None,
    fig: Figure | None,
) -> Figure:
    spec, y = fit.spec, fit.design.endog
    grouping = _grouping(spec, group)
    column = default_x(spec, grouping) if x is None else given_x(spec, x)
    if column.dtype.kind == "f":
        require_finite(column.to_numpy(), "x")
    series = spec.residual.series
    is_time = series is not None and column.name == series.clock.expression.name
    lines = lines or ("observed" if is_time or is_ordered(column, grouping) else "fitted")
    title = f"One {'fitted ' * (lines == 'fitted')}line for each {canvas.literal(grouping.name)}"
    panels = _panel_rows(spec, by)
    fig, axes = _axes(len(panels), by is not None, ax, fig)

    weights, labels = _group_weights(fit, grouping), []
    few = grouping.n_levels <= _FEW * len(panels)
    for (name, inside), own in zip(panels.items(), axes, strict=True):
        codes, places = grouping.codes, _place(column, own)
        members = np.unique(codes[inside])
        extremes = codes[inside][[y[inside].argmin(), y[inside].argmax()]]
        shown = members[_shown_groups(weights[members], members.searchsorted(extremes), n_labels)]
        rows = np.flatnonzero(inside & np.isin(codes, shown))
        if lines == "observed":
            paths = _lines(codes[rows], places[rows], y[rows])
        else:
            paths = _fitted_lines(fit, column, codes, places, rows)
        _draw(own, [paths[g] for g in shown], weights[shown], few)
        canvas.scatter_by_weight(own, places[rows], y[rows], fit.row_weights[rows])
        if lines == "fitted" or not few:
            points = own.collections[-1]
            points.set_alpha(1 - (1 - _FAINT) * np.asarray(points.get_array()))
        heading = name or title
        if len(shown) < len(members):
            heading += f"\n({len(shown)} of {len(members):,}, with the lowest weights among them)"
        own.set_title(heading, fontsize="medium")
        own.set(xlabel=canvas.literal(column.name), ylabel=canvas.literal(spec.endog_name))
        low = members[canvas.lowest(weights[members], n_labels)]
        ends = np.reshape([paths[g][-1] for g in low], (-1, 2))
        labels.append((own, ends[:, 0], ends[:, 1], grouping.levels[low]))
    if any(len(each[-1]) for each in labels):  # Make room for them at the ends of the lines.
        left, right = axes[0].get_xlim()
        axes[0].set_xlim(left, right + 0.08 * (right - left))
    if by is not None:
        fig.suptitle(title, fontsize="medium")
        for own in axes:
            own.set_ylabel(own.get_ylabel() if own.get_subplotspec().is_first_col() else "")
    canvas.weight_bar(fig, axes)
    canvas.settle(fig)
    for each in labels:
        canvas.label_points(*each)
    return fig


def _panel_rows(spec: Specification, by: Any) -> dict[str, Array]:
    """Return each panel's title and the mask of its rows."""
    if by is None:
        return {"": np.ones(spec.nobs, bool)}
    column = spec.align(by, "by")
    name = by if isinstance(by, str) else getattr(by, "name", None)
    codes, levels = encode(column, declared_order=True)
    if len(levels) > _MOST_PANELS:
        raise ValueError(
            f"by has {len(levels)} values, but at most {_MOST_PANELS} panels fit. Pass fewer, as "
            "pd.qcut(values, 3) does."
        )
    prefix = "" if name is None else f"{canvas.literal(name)}: "
    return {prefix + canvas.literal(level): codes == k for k, level in enumerate(levels)}


def _axes(count: int, split: bool, ax: Axes | None, fig: Figure | None) -> tuple[Figure, list[Any]]:
    if ax is not None and (split or fig is not None):
        raise ValueError("ax is one panel, so it cannot go with by or fig. Pass fig alone.")
    if not split and fig is None:
        fig, ax = canvas.single_axes(ax)
        return fig, [ax]
    fig, axes = canvas.panels(fig, count, 3, (3.9, 3.6))
    for other in axes[1:]:
        other.sharex(axes[0])
        other.sharey(axes[0])
    return fig, axes


def _draw(ax: Axes, paths: list[Array], weights: Array, few: bool) -> None:
    """Draw lines in the given order. The lower a weight, the wider and more solid its line."""
    from matplotlib.collections import LineCollection

    emphasis = np.minimum((1 - weights) / _STANDS_OUT, 1)
    width, alpha = (1, 0.8) if few else (0.7, 0.5)
    collection = LineCollection(
        paths, array=weights, linewidths=width + 1.2 * emphasis, zorder=3, **canvas.shading()
    )
    collection.set_alpha(alpha + (1 - alpha) * emphasis)
    ax.add_collection(collection)


def _grouping(spec: Specification, group: str | None) -> Grouping:
    units = spec.units
    names = [name for name, grouping in units.items() if grouping.n_levels > 1] or list(units)
    if not names:
        raise ValueError("plot_groups needs a grouping factor, or the series of a corr_formula.")
    if group is not None:
        return units[check_choice("group", group, names)]
    if spec.residual.series and spec.residual.series.grouping.name in names:
        return units[spec.residual.series.grouping.name]
    sloped = [name for name in names if any(True for _ in slopes(spec, name))]
    return units[sloped[0] if sloped else spec.top_cluster or names[0]]


def _group_weights(fit: Fit, grouping: Grouping) -> Array:
    """Give each level the lowest weight of its own effects, or else of the effects within it."""
    own = [t for t, labels in enumerate(fit.spec.terms) if labels.group == grouping.name]
    weights = np.ones(grouping.n_levels)
    for t in own or range(len(fit.spec.terms)):
        for blocks in fit.design.terms[t].row_blocks():
            np.minimum.at(weights, grouping.codes, np.append(fit.block_weights[t], 1)[blocks])
    return weights


def _shown_groups(weights: Array, extremes: Array, n_labels: int) -> Array:
    """Choose the groups to draw, in order of falling weight; the others are sampled evenly."""
    order = np.argsort(weights, kind="stable")
    keep = np.zeros(len(order), bool)
    keep[order[: max(_MOST_LOW, n_labels)]] = keep[extremes] = True
    rest = order[~keep[order]]
    count = min(len(rest), max(_MOST_GROUPS - int(keep.sum()), 0))
    keep[rest[np.linspace(0, len(rest) - 1, count).round().astype(int)]] = True
    return order[keep[order]][::-1]


def _lines(codes: Array, x: Array, y: Array) -> dict[int, Array]:
    """Return each group's (points, 2) line through its mean response at each x."""
    frame = pd.DataFrame({"group": codes, "step": x, "x": x, "y": y})
    if frame.groupby("group")["x"].nunique().max() > _MOST_STEPS:
        frame["step"] = pd.cut(x, _MOST_STEPS // 2, labels=False)
    means = frame.groupby(["group", "step"]).mean()
    return {code: line.to_numpy() for code, line in means.groupby("group")}


def _fitted_lines(
    fit: Fit, column: pd.Series, codes: Array, places: Array, rows: Array
) -> dict[int, Array]:
    """Return each group's fitted mean along x, over the range that its `rows` cover."""
    codes, x, fitted = codes[rows], places[rows], fit.fitted[rows]
    if column.dtype.kind not in "iuf":
        return _lines(codes, x, fitted)
    by_group = pd.Series(x).groupby(codes)
    low, high = by_group.transform("min"), by_group.transform("max")
    grid = np.linspace(low, high, _CURVE_POINTS)
    means = _predicted_along(fit, column, rows, grid)
    if means is None:  # x is no variable of a formula: regress the fitted values on it
        centre = by_group.transform("mean").to_numpy()
        moments = pd.DataFrame({"xy": (x - centre) * fitted, "xx": (x - centre) ** 2})
        moments = moments.groupby(codes).transform("sum")
        means = fitted + (grid - centre) * (moments.xy / moments.xx).fillna(0).to_numpy()
    xs, ys = (pd.DataFrame(values.T).groupby(codes).mean() for values in (grid, means))
    return dict(zip(xs.index, np.stack([xs, ys], axis=-1), strict=True))


def _predicted_along(fit: Fit, column: pd.Series, rows: Array, grid: Array) -> Array | None:
    """Predict the rows with x set to each row of `grid`; None if the model cannot."""
    spec, name = fit.spec, str(column.name)
    variables, groups = spec.variables or {}, spec.labels.groups
    if name not in variables or not np.array_equal(variables[name], column):
        return None
    data = {key: take(values, rows) for key, values in variables.items()}
    labels = groups.levels[groups.codes[rows]] if groups else None
    means = []
    for values in grid:
        try:
            new = spec.new_rows({**data, name: values}, True, groups=labels, use_offset=False)
        except ValueError:  # x is a factor there, or its terms have no meaning for new rows
            return None
        means.append(new.exog @ fit.estimates.fixed + new.random_part(fit.effects))
    return np.array(means) + (0 if fit.design.offset is None else fit.design.offset[rows])


def _place(column: pd.Series, ax: Axes) -> Array:
    """Turn values into positions on the x axis, and mark it to suit their type."""
    if column.dtype.kind == "M":
        from matplotlib import dates

        locator = dates.AutoDateLocator()
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        return np.asarray(dates.date2num(pd.DatetimeIndex(column).tz_localize(None).to_numpy()))
    if column.dtype.kind in "iuf":
        values = column.to_numpy(float)
        ax.locator_params(axis="x", integer=bool(np.all(values == values.round())))
        return values
    codes, levels = encode(column, declared_order=True)
    ticks = np.arange(0, len(levels), -(-len(levels) // _MOST_TICKS))
    names = [canvas.literal(level) for level in text(levels[ticks])]
    slanted = len(names) * max(map(len, names)) > 50
    ax.set_xticks(ticks, names, rotation=45 * slanted, ha="right" if slanted else "center")
    return codes.astype(float)
