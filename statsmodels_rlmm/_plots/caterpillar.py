"""Random effects in order of size, with their intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._design import Array
from .._fit.record import Fit
from .._inference.prediction_error import effect_errors
from .._spec.terms.effect_labels import no_random_effects
from .._utils import canvas
from .._utils.options import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NAMED = 40  # The most levels that are all named on the axis.


def plot_ranef(
    fit: Fit,
    group: str | None,
    effect: str | None,
    alpha: float,
    n_labels: int,
    ax: Axes | None,
    fig: Figure | None,
) -> Figure:
    fit.spec.require_data()
    if not fit.spec.terms:
        raise ValueError(no_random_effects("plot_ranef"))
    if ax is not None and fig is not None:
        raise ValueError("Pass ax or fig, not both.")
    by_group = fit.spec.labels.by_group
    effects, weights = by_group(fit.effects), by_group(fit.block_weights)
    chosen = _choose(effects, group, effect)
    errors = by_group(effect_errors(fit))
    if ax is None:
        chosen = chosen[: canvas.panel_count(len(chosen), "Choose some with group or effect.")]
        named = max(len(effects[g]) if len(effects[g]) <= _NAMED else 15 for g, _ in chosen)
        fig, axes = canvas.panels(fig, len(chosen), 4, (3.5, max(2.6, 1 + 0.16 * named)))
    else:
        fig, ax = canvas.single_axes(ax)
        chosen, axes = chosen[:1], [ax]
    unnamed = []
    for (name, column), own in zip(chosen, axes, strict=True):
        order = np.argsort(effects[name][column].to_numpy(), kind="stable")
        values, error, weight = (
            table[name][column].to_numpy()[order] for table in (effects, errors, weights)
        )
        levels = effects[name].index[order]
        _draw(own, values, ndtri(1 - alpha / 2) * error, weight, levels)
        own.set_title(canvas.effect_title(name, column, values), fontsize="medium")
        own.set_xlabel(f"Effect, with {100 * (1 - alpha):g}% interval")
        if len(levels) > _NAMED:
            low = canvas.lowest(weight, n_labels)
            unnamed.append((own, values[low], low + 1, levels[low]))
    canvas.weight_bar(fig, axes)
    canvas.settle(fig)
    for points in unnamed:
        canvas.label_points(*points)
    return fig


def _choose(
    effects: dict[str, pd.DataFrame], group: str | None, effect: str | None
) -> list[tuple[str, str]]:
    groups = list(effects) if group is None else [check_choice("group", group, list(effects))]
    pairs = [(name, column) for name in groups for column in effects[name].columns]
    if effect is not None:
        check_choice("effect", effect, list(dict.fromkeys(column for _, column in pairs)))
    return [(name, column) for name, column in pairs if effect in (None, column)]


def _draw(ax: Axes, values: Array, margins: Array, weights: Array, levels: pd.Index) -> None:
    ranks, few = np.arange(1, len(values) + 1), len(values) <= _NAMED
    shown = canvas.thin(values, ranks, weights)
    lower, upper = (values - margins)[shown], (values + margins)[shown]
    ax.hlines(ranks[shown], lower, upper, "0.55" if few else "0.8", lw=1 if few else 0.6, zorder=1)
    ax.axvline(0, **canvas.GUIDE)
    canvas.scatter_by_weight(ax, values, ranks, weights)
    ax.locator_params(axis="x", nbins=5)
    if not (values.any() or margins.any()):
        ax.set_xlim(-1, 1)
    if few:
        ax.set_yticks(ranks, [canvas.literal(level, 24) for level in levels], fontsize="small")
        ax.set_ylim(0.3, len(values) + 0.7)
    else:
        ax.set_ylabel("Rank")
