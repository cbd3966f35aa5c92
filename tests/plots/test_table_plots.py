import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from statsmodels.robust.norms import HuberT

from statsmodels_rlmm import norms
from statsmodels_rlmm._plots.forest import plot_forest
from statsmodels_rlmm._plots.histograms import plot_bootstrap


def test_norms():
    given = HuberT(), norms.LQQ()
    fig = norms.plot_norms(*given, limit=4)
    for ax, name in zip(fig.axes, ("rho", "psi", "weights"), strict=True):
        for line, norm in zip(ax.lines, given, strict=True):
            x, y = line.get_data()
            np.testing.assert_allclose(y, getattr(norm, name)(x), atol=1e-12)
    assert (x[0], x[-1], len(fig.legends[0].texts)) == (-4, 4, 2)
    with pytest.raises(TypeError, match="at least one"):
        norms.plot_norms()
    with pytest.raises(TypeError, match=r"write HuberT\(\)"):
        norms.plot_norms(HuberT)


def test_bootstrap_with_wild_failed_and_constant_replicates():
    values = np.append(np.random.default_rng(0).normal(size=198), [1e6, np.nan])
    replicates = pd.DataFrame({r"$\a$": values, "zero": 0.0, "undefined": np.nan})
    limits = pd.DataFrame([[-2, 2], [0, 0], [np.nan, np.nan]])
    fig = plot_bootstrap(replicates, pd.Series([0.1, 0, np.nan]), limits)
    fig.canvas.draw()
    first = fig.axes[0]
    assert first.patches[0].get_data().values.sum() == 198
    assert [line.get_xdata()[0] for line in first.lines] == [0.1, -2, 2]
    notes = ["1 far outside the range shown", "The replicates are equal", "No replicates"]
    assert [ax.get_xlabel() for ax in fig.axes] == notes


@pytest.mark.parametrize("fig", [None, Figure()])
def test_forest_gives_each_effect_its_scale(fig):
    estimates = pd.DataFrame({"_a": [500, 0.01], r"$\b$": [510, np.nan]}, ["Intercept", "x"])
    fig = plot_forest(estimates, estimates * 0.99 - 0.02, estimates * 1.01 + 0.02, fig)
    fig.draw_without_rendering()
    intercept, slope = fig.axes
    np.testing.assert_allclose(intercept.lines[2].get_xydata(), [[504.88, 1], [515.12, 1]])
    assert intercept.get_xlim()[0] > 490
    assert -0.1 < slope.get_xlim()[0] < 0 < slope.get_xlim()[1] < 0.1
    assert len(slope.lines) == 3  # One model's interval and estimate, and zero.
    assert [text.get_text().strip() for text in fig.legends[0].texts] == ["_a", r"\$\b\$"]
