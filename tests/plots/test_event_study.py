"""The event-study figure shows each fit's own coefficients and intervals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from statsmodels_rlmm import compare, rlmm

PERIODS = [-10, -2, -1, 0, 1, 2, 10]
FORMULA = "y ~ C(period, Treatment(-1))"


@pytest.fixture(scope="module")
def data():
    rng, g, period = np.random.default_rng(0), np.repeat(np.arange(20), 7), np.tile(PERIODS, 20)
    y = (period >= 0) + rng.normal(size=20)[g] + rng.normal(size=140)
    return pd.DataFrame({"y": y, "g": g, "period": period, "treated": g % 2})


def drawn(figure, k=0):
    (ax,) = figure.axes
    limits = np.array(ax.collections[2 * k].get_segments())[..., 1]
    return *ax.lines[k].get_data(), limits


def test_several_fits_in_order_with_the_reference_at_zero(data):
    ours = rlmm(f"{FORMULA} + (1|g)", data).fit(use_t=True)
    fits = ours, smf.ols(FORMULA, data).fit()
    figure = compare(*fits, drop="period").plot_event_study("period", alpha=0.1)
    for k, fit in enumerate(fits):
        x, y, limits = drawn(figure, k)
        np.testing.assert_allclose(x, PERIODS, atol=0.1)
        np.testing.assert_allclose(y, np.insert(fit.params.to_numpy()[1:], 2, 0))
        np.testing.assert_allclose(limits, fit.conf_int(0.1)[1:])
    ours.remove_data()
    np.testing.assert_array_equal(drawn(ours.plot_event_study("period"))[0], PERIODS)


@pytest.mark.parametrize(
    "labels",
    [
        list(map(str, PERIODS)),
        [f"t{period}" for period in PERIODS],
        ["<-2", "-2", "-1", "0", "1", "2", "3+"],
        [-1000, *PERIODS[1:]],
    ],
)
def test_levels_stand_in_the_order_of_their_numbers(data, labels):
    data = data.assign(when=data.period.map(dict(zip(PERIODS, labels, strict=True))))
    results = rlmm(f"y ~ treated * C(when, Treatment({labels[2]!r})) + (1|g)", data).fit_classical()
    figure = results.plot_event_study("treated:when")
    assert [tick.get_text() for tick in figure.axes[0].get_xticklabels()] == list(map(str, labels))
    means = data.groupby(["treated", "period"]).y.mean()
    gaps = means[1] - means[0]
    np.testing.assert_allclose(drawn(figure)[1], gaps - gaps[-1], atol=1e-9)


@pytest.mark.parametrize(
    ("fixed", "message"),
    [("period", "one factor"), ("treated", "no term"), ("C(period, Sum)", "treatment contrasts")],
)
def test_refusals(data, fixed, message):
    with pytest.raises(ValueError, match=message):
        rlmm(f"y ~ {fixed} + (1|g)", data).fit_classical().plot_event_study("period")
