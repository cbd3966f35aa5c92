import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from statsmodels_rlmm import RobustMixedLM, bootstrap, rlmm
from statsmodels_rlmm._resampling import refits
from statsmodels_rlmm._resampling.intervals import bca_limits
from statsmodels_rlmm._resampling.schemes import Wild

from .support import panel, parameters, robust

SIMPLE = "y ~ x + (1 | g)"


@pytest.mark.parametrize(
    ("random", "kind", "refit"),
    [
        ("(x | g)", "wild", "ml"),
        ("(1 | g/inner)", "wild", "reml"),
        ("cs(0 + f | g)", "parametric", "ml"),
        ("(1 | g) + (1 | item)", "parametric", "ml"),
        ("(1 | g)", "wild", "robust"),
    ],
)
@pytest.mark.filterwarnings("ignore:DASvar lost a variance")
def test_replicates_are_separate_fits_of_the_simulated_responses(random, kind, refit):
    data, options = panel(slope_sd=1), {"weights": "w", "offset": "o"}
    results = rlmm(f"y ~ x + {random}", data, **options).fit("DASvar")
    boot = results.bootstrap(3, kind, refit, rng=5)
    assert_array_equal(boot.estimates, parameters(results))
    for k, endog in enumerate(results.simulate(3, kind, rng=5).T):
        model = rlmm(f"y ~ x + {random}", data.assign(y=endog), **options)
        fit = model.fit("DASvar") if refit == "robust" else model.fit_classical(refit == "reml")
        assert_allclose(boot.replicates.loc[k], parameters(fit), atol=1e-5)
        assert (boot.status[k] == "boundary") == fit.singular


def test_mixedlm_replicates_are_mixedlm_fits():
    data = panel()
    results = sm.MixedLM.from_formula("y ~ x", data, groups="g").fit()
    endog = results.model.endog.copy()
    boot = bootstrap(results, 1, rng=2)
    drawn = rlmm(SIMPLE, data).fit_classical().simulate(1, "wild", rng=2)[:, 0]
    fit = sm.MixedLM(drawn, results.model.exog, data["g"].to_numpy()).fit(reml=False)
    expected = [*fit.fe_params, np.sqrt(fit.cov_re[0, 0]), np.sqrt(fit.scale)]
    assert_allclose(boot.replicates.loc[0], expected, rtol=1e-3)
    assert_array_equal(results.model.endog, endog)


def test_parametric_standard_errors_match_the_model():
    results = rlmm(SIMPLE, panel(groups=60), weights="w").fit_classical(reml=False)
    assert_allclose(results.bootstrap(2000, "parametric", rng=0).bse[:2], results.bse, rtol=0.05)


@pytest.mark.parametrize("refit", ["ml", "robust"])
def test_intervals_match_scipy_with_clusters_as_its_sample(refit):
    data = panel(groups=10).assign(eta=lambda frame: frame["w"] / 3)
    labels = data["g"].unique()

    def fit(kept):
        model = rlmm(SIMPLE, data[data["g"].isin(labels[kept])])
        return (
            model.fit_classical(False)
            if refit == "ml"
            else model.fit("DASvar", design_weights="eta")
        )

    boot = fit(np.arange(10)).bootstrap(300 if refit == "ml" else 15, "parametric", refit, rng=0)
    options = {"n_resamples": 0, "vectorized": False, "confidence_level": 0.9}
    known = {}

    def statistic(kept):
        if tuple(kept) not in known:
            known[tuple(kept)] = parameters(fit(kept))
        return known[tuple(kept)]

    for j, name in enumerate(boot.estimates.index):
        earlier = stats.bootstrap(([0, 1, 2],), np.mean, n_resamples=2, method="percentile", rng=0)
        earlier.bootstrap_distribution = boot.replicates[name].to_numpy()
        for method in ("percentile", "bca"):
            expected = stats.bootstrap(
                (np.arange(10),),
                lambda kept, j=j: statistic(kept)[j],
                method=method,
                bootstrap_result=earlier,
                **options,
            ).confidence_interval
            assert_allclose(boot.conf_int(0.1, method).loc[name], expected, rtol=1e-5)


def test_sets_of_clusters_give_the_acceleration_of_single_ones():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(400), 2)
    y = np.exp(1.3 * rng.normal(size=400))[g] + rng.normal(size=800)
    results = RobustMixedLM(y, np.ones((800, 1)), g).fit_classical()
    # In a balanced design the intercept is the mean of the cluster means.
    expected = stats.skew(y.reshape(-1, 2).mean(1)) / (6 * np.sqrt(400))
    assert results.bootstrap(2, rng=0)._acceleration[0] == pytest.approx(expected, abs=0.012)
    assert expected > 0.03


def test_a_cluster_that_the_fixed_effects_need_is_left_out_of_the_jackknife():
    data = panel(groups=12).assign(lone=lambda frame: frame["g"] == "g003")
    boot = rlmm("y ~ x + lone + (1 | g)", data).fit_classical().bootstrap(200, "parametric", rng=0)
    with pytest.warns(ConvergenceWarning, match="12 jackknife refits, 1 failed"):
        assert np.isfinite(boot.conf_int(method="bca")).all(axis=None)


@given(st.integers(0, 1000), st.floats(-1 / 6, 1 / 6), st.floats(0.01, 0.99))
def test_bca_intervals_nest(seed, acceleration, share):
    values = np.random.default_rng(seed).exponential(size=(200, 1))
    estimate, slope = np.quantile(values, [share]), np.array([acceleration])
    low, high = np.vstack([bca_limits(values, estimate, slope, a) for a in (0.1, 0.05, 0.01)]).T
    assert (np.diff(np.r_[low[::-1], high]) >= 0).all()


@settings(max_examples=4)
@given(st.integers(0, 1000))
def test_missing_rows_and_row_order_do_not_change_the_wild_bootstrap(seed):
    data, rng = panel().astype({"item": float}), np.random.default_rng(seed)
    for column in ("y", "x", "g", "w"):
        data.loc[rng.integers(len(data)), column] = np.nan
    messy = data.sample(frac=1, random_state=seed).set_axis(np.arange(len(data)) // 2)
    actual, expected = (
        rlmm(SIMPLE, each, weights="w").fit_classical().bootstrap(5, cluster=each["g"], rng=1)
        for each in (messy, data.dropna())
    )
    assert_allclose(actual.replicates, expected.replicates, atol=1e-6)


def test_boundary_replicates_are_kept():
    data = panel().assign(y=lambda frame: frame["o"] - frame.groupby("g")["o"].transform("mean"))
    results = rlmm("y ~ 1 + (1 | g)", data).fit_classical()
    boot = results.bootstrap(200, "parametric", rng=0)
    assert results.singular
    assert 80 < boot.n_boundary == (boot.replicates["sd(Intercept | g)"] == 0).sum()
    for method in ("percentile", "bca"):
        assert boot.conf_int(method=method).loc["sd(Intercept | g)", 0] == 0


@pytest.mark.parametrize("refit", ["ml", "robust"])
def test_failed_refits_are_counted_and_left_out(monkeypatch, refit):
    draw = Wild.draw

    def spoiled(self, generators):
        responses = draw(self, generators)
        responses[1::4] = self.mean  # no residual is left
        return responses

    results = robust(SIMPLE)
    whole = results.bootstrap(8, refit=refit, rng=0).replicates
    monkeypatch.setattr(Wild, "draw", spoiled)
    with pytest.warns(ConvergenceWarning, match="2 failed and 0 did not"):
        boot = results.bootstrap(8, refit=refit, rng=0)
    assert (boot.n_failed, boot.n_unconverged) == (2, 0)
    assert_allclose(boot.replicates.dropna(), whole.drop([1, 5]), rtol=1e-6)
    assert_allclose(
        boot._limits(0.2, "percentile").T, whole.drop([1, 5]).quantile([0.1, 0.9]), 1e-6
    )


def test_a_batch_that_breaks_down_is_fitted_one_by_one(monkeypatch):
    def singular(*_):
        raise np.linalg.LinAlgError

    expected = robust(SIMPLE).bootstrap(4, rng=0).replicates
    monkeypatch.setattr(refits, "maximise_likelihood", singular)
    assert_allclose(robust(SIMPLE).bootstrap(4, rng=0).replicates, expected, rtol=1e-6)


def test_unconverged_refits_give_no_interval():
    with pytest.warns(ConvergenceWarning):
        results = rlmm(SIMPLE, panel()).fit(maxiter=1)
    with pytest.warns(ConvergenceWarning) as caught:
        boot = results.bootstrap(3, refit="robust", rng=0)
    assert "The fit did not converge" in str(caught[0].message)
    assert "0 failed and 3 did not converge" in str(caught[1].message)
    with pytest.warns(ValueWarning, match="no intervals"):
        assert boot.conf_int().isna().all(axis=None)


def test_an_estimate_outside_its_interval_warns_and_says_what_to_use():
    data = panel(groups=40)
    data.loc[::10, "y"] += 30
    results = rlmm(SIMPLE, data).fit()
    boot = results.bootstrap(200, rng=0)
    for method in ("percentile", "bca"):
        with pytest.warns(ValueWarning) as caught:
            boot.conf_int(method=method)
        assert "'sd(Residual)' lies outside" in str(caught[-1].message)
        assert "refit='robust'" in str(caught[-1].message)
    assert "outside" in repr(boot)
    limits = results.bootstrap(200, "parametric", rng=0).conf_int()
    assert boot.estimates.between(limits[0], limits[1]).all()


def test_schemes_that_cannot_imitate_the_data_say_so():
    crossed = robust("y ~ x + (1 | g) + (1 | item)")
    with pytest.raises(ValueError, match=r"wild scheme.*cluster=.*'g', 'item'"):
        crossed.bootstrap(5)
    with pytest.raises(ValueError, match=r"BCa.*cluster="):
        crossed.bootstrap(5, "parametric", rng=0).conf_int(method="bca")
    with pytest.warns(ValueWarning, match="'item' reach across"):
        crossed.bootstrap(5, cluster="g", rng=0)
    with pytest.warns(ValueWarning, match="only 4 clusters"):
        robust(SIMPLE).bootstrap(5, cluster=pd.factorize(panel()["g"])[0] % 4, rng=0)
    with pytest.warns(ValueWarning, match="Robust refits downweight"):
        robust(SIMPLE).bootstrap(12, refit="robust", rng=0).conf_int()
    with pytest.warns(ValueWarning, match="Rademacher"):
        robust(SIMPLE).bootstrap(99, multipliers="rademacher", rng=0).conf_int()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nsim": 0}, "nsim must be"),
        ({"kind": "Wild"}, "'wild', 'parametric'"),
        ({"refit": "ML"}, "'ml', 'reml', 'robust'"),
        ({"refit": "robust"}, "this one is by REML"),
        ({"kind": "parametric", "multipliers": "rademacher"}, "no effect"),
        ({"cluster": "gg"}, "no column 'gg'"),
        ({"cluster": np.ones(len(panel()))}, "one level"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        rlmm(SIMPLE, panel()).fit_classical().bootstrap(**options)


def test_nothing_else_changes_and_the_result_can_be_saved():
    results = robust(SIMPLE)
    summary, state = str(results.summary()), np.random.get_state()[1].copy()  # noqa: NPY002
    boot = results.bootstrap(200, "parametric", rng=0)
    loaded = pickle.loads(pickle.dumps(boot))
    assert str(loaded.summary(method="bca")) == str(boot.summary(method="bca"))
    assert str(results.summary()) == summary
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_labels_stay_text_and_the_plot_has_each_parameter():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    data = panel().rename(columns={"x": "<b>"})
    boot = rlmm("y ~ Q('<b>') + (1 | g)", data).fit_classical().bootstrap(50, rng=0)
    assert "&lt;b&gt;" in boot._repr_html_()
    assert boot.plot(fig=figure) is figure
    assert len(figure.axes) == 4


def test_wild_scheme_warns_of_an_effect_that_two_clusters_determine():
    data = panel(groups=30)
    data["arm"] = 1.0 * data["g"].isin(data["g"].unique()[:2])
    results = rlmm("y ~ arm + (1 | g)", data).fit()
    with pytest.warns(ValueWarning, match="fewer than three clusters determine 'arm', so"):
        wild = results.bootstrap(200, rng=0)
    assert wild.bse["arm"] < results.bootstrap(200, "parametric", rng=0).bse["arm"]


def test_gross_row_spoils_the_wild_intervals_of_fixed_effects_with_a_warning():
    data = panel()
    data.loc[data.index[3], "y"] = 99999
    results = rlmm(SIMPLE, data).fit()
    assert "three times as" in " ".join(str(results.bootstrap(100, rng=0)).split())
    assert "three times" not in " ".join(str(results.bootstrap(100, "parametric", rng=0)).split())
