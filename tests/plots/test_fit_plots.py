import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import dates, pyplot
from matplotlib.figure import Figure
from scipy import stats

from statsmodels_rlmm import RobustMixedLM, rlmm
from tests.datasets import load


@pytest.fixture(scope="module")
def data():
    data = load("sleepstudy")
    data.loc[data.Subject == 330, "Reaction"] += 250
    return data.assign(w=1 + data.Days / 9).rename("row {}".format)


@pytest.fixture(scope="module")
def fit(data):
    return rlmm("Reaction ~ Days + (Days | Subject)", data, weights="w").fit("DASvar")


def panels(fig):
    return [ax for ax in fig.axes if ax.get_label() != "<colorbar>"]


def points(ax):
    """Return the x, y and weight of the drawn points."""
    return np.column_stack([ax.collections[-1].get_offsets(), ax.collections[-1].get_array()])


def assert_same_rows(drawn, *columns):
    expected = np.column_stack(columns)
    np.testing.assert_allclose(*(a[np.lexsort(a.T.round(6))] for a in (drawn, expected)))


def test_diagnostics_show_the_fit(fit, data):
    residuals, quantiles, _, slopes, pairs = panels(fit.plot_diagnostics())
    standardised = fit.resid * np.sqrt(data.w / fit.scale)
    assert_same_rows(points(residuals), fit.fittedvalues, standardised, fit.weights)
    normal = stats.norm.ppf((standardised.rank() - 0.5) / 180)
    assert_same_rows(points(quantiles), normal, standardised, fit.weights)
    effects, weights = fit.ranef["Subject"], fit.re_weights["Subject"].Days
    assert_same_rows(points(slopes)[:, 1:], effects.Days, weights)
    assert_same_rows(points(pairs), effects.Intercept, effects.Days, weights)
    assert [text.get_text() for text in residuals.texts] == list(fit.weights.nsmallest(3).index)
    assert (pairs.texts[0].get_text(), pairs.texts[0].xy) == ("330", tuple(effects.loc[330]))


def test_caterpillar_has_the_intervals_of_a_balanced_design():
    fit = rlmm("Yield ~ 1 + (1 | Batch)", load("dyestuff")).fit_classical()
    (ax,) = panels(fit.plot_ranef(alpha=0.1))
    effects = fit.ranef["Batch"].Intercept.sort_values()
    assert [label.get_text() for label in ax.get_yticklabels()] == list(effects.index)
    # The variance of the prediction error in a one-way layout of 6 groups of 5.
    variance = fit.cov_re.iloc[0, 0]
    shrinkage = variance / (variance + fit.scale / 5)
    margin = stats.norm.ppf(0.95) * np.sqrt(variance * (1 - shrinkage * 5 / 6))
    ends = np.array(ax.collections[0].get_segments())
    assert_same_rows(
        ends.reshape(6, 4), effects - margin, range(1, 7), effects + margin, range(1, 7)
    )


def test_trajectories_are_the_groups(fit, data):
    (ax,) = panels(fit.plot_groups())
    lines = ax.collections[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Days", "Reaction")
    np.testing.assert_allclose(lines.get_array()[::-1], np.sort(fit.re_weights["Subject"].Days))
    lowest = data.loc[data.Subject == 330, ["Days", "Reaction"]]
    np.testing.assert_allclose(lines.get_segments()[-1], lowest)
    assert_same_rows(points(ax), data.Days, data.Reaction, fit.weights)
    assert ax.texts[0].get_text() == "330"


def test_trajectories_along_dates_and_labels(fit, data):
    days = pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(data.Days, "D")
    (ax,) = panels(fit.plot_groups(days))
    assert points(ax)[:, 0].min() == dates.date2num(np.datetime64("2020-01-01"))
    phase = pd.Categorical(np.where(data.Days < 5, "start", "end"), ["start", "end"])
    (ax,) = panels(fit.plot_groups(phase))
    assert [label.get_text() for label in ax.get_xticklabels()] == ["start", "end"]
    means = data.Reaction[data.Subject == 330].to_numpy().reshape(2, 5).mean(1)
    np.testing.assert_allclose(ax.collections[0].get_segments()[-1][:, 1], means)


def from_arrays():
    data = load("sleepstudy")
    exog = sm.add_constant(data.Days.to_numpy())
    return RobustMixedLM(data.Reaction.to_numpy(), exog, data.Subject.to_numpy(), exog)


def components():
    return rlmm("strength ~ 1", load("pastes"), groups="batch", vc_formula={"c": "0 + C(cask)"})


def formula(text, name):
    return lambda: rlmm(text, load(name))


@pytest.mark.parametrize(
    ("model", "n_effects", "n_pairs", "x", "n_lines"),
    [
        (formula("diameter ~ (1|plate) + (1|sample)", "penicillin"), 2, 0, "sample", 24),
        (formula("score ~ Machine + (1|Worker/Machine)", "machines"), 2, 0, "Machine", 6),
        (formula("Yield ~ (1|Batch)", "dyestuff2"), 1, 0, "Row within the group", 6),
        (formula("y ~ visit + (0 + visit|subject)", "visits"), 4, 6, "visit", 40),
        (formula("y ~ diag(0 + visit|subject, hom=True)", "visits"), 4, 6, "visit", 40),
        (from_arrays, 2, 1, "x_re2", 18),
        (components, 1, 0, "Row within the group", 10),
    ],
    ids=["crossed", "nested", "singular", "block", "pooled", "arrays", "components"],
)
def test_kinds_of_model_after_loading(model, n_effects, n_pairs, x, n_lines):
    fit = pickle.loads(pickle.dumps(model().fit("DASvar")))
    assert len(panels(fit.plot_diagnostics(fig=Figure()))) == 2 + n_effects + n_pairs
    caterpillars = panels(fit.plot_ranef(fig=Figure()))
    effects = [frame[column] for frame in fit.ranef.values() for column in frame]
    assert len(caterpillars) == n_effects
    for ax, expected in zip(caterpillars, effects, strict=True):
        np.testing.assert_array_equal(np.sort(points(ax)[:, 0]), np.sort(expected))
    (ax,) = panels(fit.plot_groups(ax=Figure().subplots()))
    assert (ax.get_xlabel(), len(ax.collections[0].get_segments())) == (x, n_lines)


def test_many_groups_are_thinned_but_the_outlier_stays():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(4000), 3)
    y = rng.normal(size=4000)[g] + rng.normal(size=len(g)) + 12 * (g == 77)
    fit = rlmm("y ~ t + (1 | g)", {"y": y, "t": np.tile([0, 1, 2], 4000), "g": g}).fit("DASvar")
    for fig in (fit.plot_diagnostics("effect_qq"), fit.plot_ranef(), fit.plot_groups()):
        (ax,) = panels(fig)
        assert len(points(ax)) < 1000
        assert ax.texts[0].get_text() == "77"
    assert "200 of 4,000" in ax.get_title()


def test_long_groups_are_averaged():
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(4), 500), rng.uniform(size=2000)
    fit = rlmm("y ~ x + (1 | g)", {"y": g + x + rng.normal(0, 0.1, 2000), "x": x, "g": g}).fit()
    lines = np.array(panels(fit.plot_groups(lines="observed"))[0].collections[0].get_segments())
    assert lines.shape == (4, 30, 2)
    assert np.ptp(lines[..., 1] - lines[..., 0], axis=1).max() < 0.2


@pytest.mark.parametrize("spelling", ["bars", "groups", "arrays"])
def test_rows_without_an_order_get_fitted_lines(spelling):
    rng = np.random.default_rng(0)
    g, (x, z, noise) = np.repeat(np.arange(8), 12), rng.normal(size=(3, 96))
    data = {"y": g + x - x**2 + z + noise, "x": x, "z": z, "g": g}
    model = {
        "bars": lambda: rlmm("y ~ x + I(x**2) + z + (1 | g)", data),
        "groups": lambda: rlmm("y ~ x + I(x**2) + z", data, groups=g),
        "arrays": lambda: RobustMixedLM(data["y"], sm.add_constant(x), g),
    }[spelling]()
    fit = model.fit_classical()
    (ax,) = panels(fit.plot_groups(ax=Figure().subplots()))
    for level, line in enumerate(ax.collections[0].get_segments()[::-1]):
        grid = np.linspace(x[g == level].min(), x[g == level].max(), len(line))
        columns = np.broadcast_arrays(1, grid, grid**2, z[g == level].mean())[: fit.k_fe]
        expected = np.asarray(fit.params) @ columns + fit.random_effects[level].iloc[0]
        np.testing.assert_allclose(line, np.c_[grid, expected])


@pytest.mark.parametrize(
    ("fixed", "change", "x"),
    [
        ("value", lambda data: data, "year"),
        ("value", lambda data: data.set_index("year"), "year"),
        ("value + C(k)", lambda data: data.rename(columns={"year": "k"}), "k"),
        ("value", lambda data: data.rename(columns={"year": "pupil"}), "value"),
    ],
)
def test_time_goes_on_the_axis(fixed, change, x):
    data = change(load("grunfeld").query("year < 1940"))
    fit = rlmm(f"inv ~ {fixed} + (1 | firm)", data).fit_classical()
    (ax,) = panels(fit.plot_groups(ax=Figure().subplots()))
    assert (ax.get_xlabel(), "fitted" in ax.get_title()) == (x, x == "value")


def test_by_gives_each_arm_a_panel_on_shared_axes(fit, data):
    arm = pd.Series(np.where(data.Subject < 333, "drug", "placebo"), data.index, name="arm")
    axes = panels(fit.plot_groups(by=arm, fig=Figure()))
    for ax, (name, rows) in zip(axes, data.groupby(arm), strict=True):
        assert ax.get_title() == f"arm: {name}"
        assert_same_rows(points(ax), rows.Days, rows.Reaction, fit.weights[rows.index])
    assert axes[0].get_ylim() == axes[1].get_ylim()
    assert axes[0].texts[0].get_text() == "330"
    widths = axes[0].collections[0].get_linewidths()
    assert widths[-1] > 2 * widths[0]


def test_labels_stay_text(data):
    data = data.assign(Subject="$\\bad{" + data.Subject.astype(str) + "$")
    data = data.rename(columns={"Days": "$\\x$", "Reaction": "$\\y$"}, index="$\\z{}$".format)
    fit = rlmm("Q('$\\\\y$') ~ (Q('$\\\\x$') | Subject)", data).fit("DASvar")
    for fig in (fit.plot_diagnostics("residuals"), fit.plot_ranef(fig=Figure()), fit.plot_groups()):
        fig.draw_without_rendering()
    assert panels(fig)[0].texts[0].get_text() == r"\$\bad{330\$"


def test_the_callers_axes_are_used(fit):
    fig = Figure()
    left, right = fig.subplots(1, 2)
    assert fit.plot_ranef(effect="Days", ax=left) is fit.plot_groups(n_labels=0, ax=right) is fig
    assert (left.get_title(), len(right.texts), pyplot.get_fignums()) == ("Subject: Days", 0, [])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.plot_diagnostics("qq"), "'residual_qq'"),
        (lambda fit: fit.plot_diagnostics(n_labels=-1), "n_labels"),
        (lambda fit: fit.plot_ranef("subject"), "'Subject'"),
        (lambda fit: fit.plot_ranef(effect="days"), "'Intercept', 'Days'"),
        (lambda fit: fit.plot_ranef(alpha=5), "between 0 and 1"),
        (lambda fit: fit.plot_groups("days"), "Did you mean 'Days'"),
        (lambda fit: fit.plot_groups(by="Reaction"), "at most 12 panels"),
        (lambda fit: fit.plot_groups(by="Days", ax=Figure().subplots()), "one panel"),
        (lambda fit: fit.plot_groups(lines="smooth"), "'fitted'"),
        (lambda fit: fit.plot_groups([1, 2]), "2 rows"),
        (lambda fit: fit.plot_groups(np.full(180, np.inf)), "infinite"),
    ],
)
def test_bad_options_leave_no_figure(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)
    assert not pyplot.get_fignums()


def test_plots_need_the_data(fit):
    small = pickle.loads(pickle.dumps(fit))
    small.remove_data()
    for plot in (small.plot_diagnostics, small.plot_ranef, small.plot_groups):
        with pytest.raises(ValueError, match="remove_data"):
            plot()


def test_long_labels_are_shortened_and_not_dropped():
    data = load("sleepstudy")
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.Days, "D")
    panel = pd.MultiIndex.from_arrays([data.Subject, days], names=[None, None])
    for index, part in (
        (panel, "332, 2020-01-07"),
        ([f"{k:03}" * 20 for k in range(180)], "\u2026"),
    ):
        results = rlmm("Reaction ~ Days + (Days | Subject)", data.set_axis(index)).fit()
        assert any(part in text.get_text() for text in results.plot_diagnostics().axes[0].texts)
