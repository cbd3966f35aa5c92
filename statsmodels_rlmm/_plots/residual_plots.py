"""Residuals and random effects, shaded by robustness weight."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._design import Array
from .._fit.record import Fit
from .._spec.terms.effect_labels import no_random_effects
from .._utils import canvas
from .._utils.canvas import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

KINDS = ("residuals", "residual_qq", "effect_qq", "effect_pairs")
_ALL_PAIRS = 4  # Groups with more effects than this show only the pairs of neighbours.


@dataclass(frozen=True, eq=False)
class _Panel:
    title: str
    x_name: str
    y_name: str
    x: Array
    y: Array
    weights: Array
    labels: pd.Index
    guide: tuple[float, float] | None  # intercept and slope of a reference line

    def draw(self, ax: Axes) -> None:
        canvas.scatter_by_weight(ax, self.x, self.y, self.weights)
        if self.guide is not None:
            centre, (intercept, slope) = float(np.median(self.x)), self.guide
            ax.axline((centre, intercept + slope * centre), slope=slope, **canvas.GUIDE)
        ax.set(xlabel=self.x_name, ylabel=self.y_name)
        ax.set_title(self.title, fontsize="medium")
        ax.locator_params(nbins=5)
        ax.margins(0.08)
        for values, set_limits in ((self.x, ax.set_xlim), (self.y, ax.set_ylim)):
            if not values.any():
                set_limits(-1, 1)


def plot_diagnostics(fit: Fit, kinds: Sequence[str], n_labels: int, fig: Figure | None) -> Figure:
    fit.spec.require_data()
    makers = dict(zip(KINDS, (_residuals, _residual_qq, _effect_qq, _effect_pairs), strict=True))
    panels = [panel for kind in kinds for panel in makers[kind](fit)]
    if not panels:
        if not fit.spec.terms:
            raise ValueError(no_random_effects(repr(kinds[0])))
        raise ValueError("There are no pairs to plot: each group has one random effect.")
    panels = panels[: canvas.panel_count(len(panels), "Choose some with which.")]
    fig, axes = canvas.panels(fig, len(panels), 3 if len(panels) < 10 else 4)
    for panel, ax in zip(panels, axes, strict=True):
        panel.draw(ax)
    canvas.weight_bar(fig, axes)
    canvas.settle(fig)
    for panel, ax in zip(panels, axes, strict=True):
        low = canvas.lowest(panel.weights, n_labels)
        canvas.label_points(ax, panel.x[low], panel.y[low], panel.labels[low])
    return fig


def _residual_name(fit: Fit) -> str:
    return "Normalised residual" if fit.spec.residual.series else "Standardised residual"


def _residuals(fit: Fit) -> Iterator[_Panel]:
    names = "Residuals against fitted values", "Fitted value", _residual_name(fit)
    yield _Panel(*names, fit.fitted, fit.standardised, fit.row_weights, fit.spec.row_labels, (0, 0))


def _residual_qq(fit: Fit) -> Iterator[_Panel]:
    names = "Residuals", _residual_name(fit)
    yield _quantiles(*names, fit.standardised, fit.row_weights, fit.spec.row_labels)


def _by_group(fit: Fit) -> Iterator[tuple[str, pd.DataFrame, Array]]:
    weights = fit.spec.labels.by_group(fit.block_weights)
    for group, effects in fit.spec.labels.by_group(fit.effects).items():
        yield group, effects, weights[group].to_numpy()


def _effect_qq(fit: Fit) -> Iterator[_Panel]:
    for group, effects, weights in _by_group(fit):
        for name, values, own in zip(effects.columns, effects.to_numpy().T, weights.T, strict=True):
            title = canvas.effect_title(group, name, values)
            yield _quantiles(title, "Random effect", values, own, effects.index)


def _effect_pairs(fit: Fit) -> Iterator[_Panel]:
    for group, effects, weights in _by_group(fit):
        values, columns = effects.to_numpy(), range(effects.shape[1])
        few = len(columns) <= _ALL_PAIRS
        for i, j in itertools.combinations(columns, 2) if few else itertools.pairwise(columns):
            yield _Panel(
                f"Random effects of {literal(group)}",
                literal(effects.columns[i]),
                literal(effects.columns[j]),
                values[:, i],
                values[:, j],
                np.minimum(weights[:, i], weights[:, j]),
                effects.index,
                None,
            )


def _quantiles(title: str, name: str, values: Array, weights: Array, labels: pd.Index) -> _Panel:
    """Set values against normal quantiles, with a line through the quartiles."""
    normal = np.empty(len(values))
    normal[np.argsort(values, kind="stable")] = ndtri((np.arange(len(values)) + 0.5) / len(values))
    low, high = np.quantile(values, [0.25, 0.75], method="hazen")
    guide = (low + high) / 2, (high - low) / (2 * ndtri(0.75))
    return _Panel(title, "Normal quantile", name, normal, values, weights, labels, guide)
