"""Each group's responses along a variable, shaded by the group's robustness weight."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._common import canvas
from .._common.design import Array
from .._common.options import check_choice
from .._fit.record import Fit
from .._solver.ordering import parents
from .._spec.data.values import require_finite
from .._spec.specification import Specification
from .._spec.terms.block_terms import BlockLabels
from .._spec.terms.groupings import Grouping, encode, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_GROUPS = 200
_MOST_LOW = 20  # Of those, how many are chosen for their low weight.
_MOST_STEPS = 60  # Points on one line; longer ones are averaged over intervals of x.
_MOST_TICKS = 20


def plot_groups(fit: Fit, x: Any, group: str | None, n_labels: int, ax: Axes | None) -> Figure:
    spec, y = fit.spec, fit.design.endog
    grouping = _grouping(spec, group)
    column = _default_x(spec, grouping) if x is None else _given_x(spec, x)
    if column.dtype.kind == "f":
        require_finite(column.to_numpy(), "x")
    fig, ax = canvas.single_axes(ax)
    from matplotlib.collections import LineCollection

    weights = _group_weights(fit, grouping)
    shown = _shown_groups(weights, grouping.codes[[y.argmin(), y.argmax()]], n_labels)
    rows = np.isin(grouping.codes, shown)
    places = _place(column, ax)[rows]
    lines = _lines(grouping.codes[rows], places, y[rows])
    own, few = weights[shown], len(shown) <= 50
    collection = LineCollection(
        [lines[g] for g in shown],
        array=own,
        linewidths=(1 if few else 0.5) + (1 - own),
        zorder=1 if few else 3,
        **canvas.shading(),
    )
    ax.add_collection(collection)
    canvas.scatter_by_weight(ax, places, y[rows], fit.row_weights[rows])
    ax.set(xlabel=canvas.literal(column.name), ylabel=canvas.literal(spec.endog_name))
    title = f"One line for each {canvas.literal(grouping.name)}"
    if len(shown) < grouping.n_levels:
        title += f"\n({len(shown)} of {grouping.n_levels:,}, with the lowest weights among them)"
    ax.set_title(title, fontsize="medium")
    low = canvas.lowest(weights, n_labels)
    if len(low):  # Make room for the labels at the ends of the lines.
        left, right = ax.get_xlim()
        ax.set_xlim(left, right + 0.08 * (right - left))
    canvas.weight_bar(fig, [ax])
    canvas.settle(fig)
    ends = np.reshape([lines[g][-1] for g in low], (-1, 2))
    canvas.label_points(ax, ends[:, 0], ends[:, 1], grouping.levels[low])
    return fig


def _grouping(spec: Specification, group: str | None) -> Grouping:
    names = [name for name, grouping in spec.groupings.items() if grouping.n_levels > 1]
    names = names or list(spec.groupings)
    if group is not None:
        return spec.groupings[check_choice("group", group, names)]
    sloped = [name for name in names if any(True for _ in _slopes(spec, name))]
    return spec.groupings[sloped[0] if sloped else spec.top_cluster or names[0]]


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


def _given_x(spec: Specification, x: Any) -> pd.Series:
    if isinstance(x, str) and (spec.table is None or x not in spec.table):
        for column in _matrix_columns(spec):
            if column.name == x:
                return column
    column = spec.align(x, "x")
    return column.rename(x if isinstance(x, str) else getattr(x, "name", None) or "x")


def _default_x(spec: Specification, grouping: Grouping) -> pd.Series:
    for column in _candidates(spec, grouping):
        if parents(grouping.codes, grouping.n_levels, pd.factorize(column)[0]) is None:
            return column
    numbers = pd.Series(grouping.codes).groupby(grouping.codes).cumcount() + 1
    return numbers.rename("Row within the group")


def _candidates(spec: Specification, grouping: Grouping) -> Iterator[pd.Series]:
    """Yield random slopes, then predictors with measurements first, then crossed factors."""
    yield from _slopes(spec, grouping.name)
    predictors = [column for _, column in spec.fixed_frame.dropna(axis=1).items()]
    predictors = predictors or list(_matrix_columns(spec))
    yield from sorted(predictors, key=lambda c: c.dtype.kind not in "ifM" or c.nunique() <= 2)
    for other in spec.groupings.values():
        if parents(other.codes, other.n_levels, grouping.codes) is None:
            yield pd.Series(pd.Categorical.from_codes(other.codes, other.levels), name=other.name)


def _slopes(spec: Specification, group: str) -> Iterator[pd.Series]:
    for labels, term in zip(spec.terms, spec.design.terms, strict=True):
        if not isinstance(labels, BlockLabels) or labels.group != group:
            continue
        if labels.basis is None or spec.variables is None:
            columns = (values for part in term.parts for values in part.values.T)
            named = zip(labels.effects, columns, strict=True)
            yield from (pd.Series(values, name=name) for name, values in named if np.ptp(values))
        else:
            names = (name for e in labels.basis.expressions.values() for name in e.variables)
            variables = ((name, spec.variables[name]) for name in names)
            yield from (v.rename(name) for name, v in variables if v.ndim == 1 and not v.hasnans)


def _matrix_columns(spec: Specification) -> Iterator[pd.Series]:
    for name, values in zip(spec.exog_names, spec.design.exog.T, strict=True):
        yield pd.Series(values, name=name)
    for group in spec.groupings:
        yield from _slopes(spec, group)
