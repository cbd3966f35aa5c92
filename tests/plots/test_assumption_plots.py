"""The pictures of the autocorrelation and the spread."""

import numpy as np
import pandas as pd
import pytest

from statsmodels_rlmm import rlmm
from tests.inference.test_assumptions import FORMULA, panel


def test_points_are_those_of_the_residuals_within_groups():
    data = panel(rho=0.5, sd="1 + year / 7")
    serial, by_time, by_group = rlmm("y ~ 1 + (1|g)", data).fit().plot_assumptions().axes
    within = data.y - data.y.groupby(data.g).transform("mean")
    lagged = within.groupby(data.g).shift()
    assert serial.lines[0].get_ydata()[0] == pytest.approx(within.corr(lagged), abs=0.01)
    for ax, name in (by_time, "year"), (by_group, "g"):
        spread = np.sqrt((within**2).groupby(data[name]).mean() / (within**2).mean())
        np.testing.assert_allclose(np.sort(ax.lines[0].get_ydata()), np.sort(spread), 1e-3)


@pytest.mark.parametrize(("by", "count"), [("x", 16), ("label", 2), ("day", 8)])
def test_spread_by_any_column(by, count):
    data = panel().assign(label=lambda d: d.arm.map({0: "$a", 1: "$b$"}))
    data["day"] = pd.to_datetime(data.year, unit="D")
    figure = rlmm(FORMULA, data).fit_classical().plot_assumptions(by=by)
    figure.canvas.draw()
    assert len(figure.axes[-1].lines[0].get_ydata()) == count
