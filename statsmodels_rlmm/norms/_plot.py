"""The functions of robust norms, side by side."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np
from statsmodels.robust.norms import RobustNorm

from .._utils import canvas
from ._base import positive, require_norm
from ._kernel import kernel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_norms(*norms: RobustNorm, limit: float = 6.0, fig: Figure | None = None) -> Figure:
    """Plot the loss, the influence function and the robustness weight of norms.

    Parameters
    ----------
    *norms : RobustNorm
        One or more norms, from this module or from statsmodels. Each is scaled to have weight 1
        at 0, as it is in a fit.
    limit : float
        The largest standardised residual to show.
    fig : matplotlib.figure.Figure, optional
        The figure to draw in. The default is a new one.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, with a panel for each function and a line for each norm.
    """
    if not norms:
        raise TypeError("plot_norms needs at least one norm, as in plot_norms(SmoothHuber()).")
    for norm in norms:
        require_norm("Each argument", norm)
    x = positive("limit", limit) * np.linspace(-1, 1, 801)
    kernels = [kernel(norm) for norm in norms]
    fig, axes = canvas.panels(fig, 3, size=(3.0, 3.0))
    for own, style in zip(kernels, itertools.cycle(["-", "--", "-.", ":"])):
        for ax, function in zip(axes, (own.rho, own.psi, own.weight), strict=True):
            ax.plot(x, function(x), linestyle=style)
    titles = "Loss \u03c1(x)", "Influence \u03c8(x)", "Weight \u03c8(x) / x"
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title, fontsize="medium")
        ax.set_xlabel("Standardised residual x")
        ax.grid(color="0.92")
    canvas.legend(fig, list(axes[0].lines), [own.label for own in kernels])
    return fig
