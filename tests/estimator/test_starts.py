"""RANSAC, the high-breakdown start, earlier fits as starts, and Mallows weights."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.robust.norms import TukeyBiweight
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from statsmodels_rlmm import Ransac, norms, rlmm
from statsmodels_rlmm._estimator.starts.subsamples import cluster_subsamples
from statsmodels_rlmm._problem import Problem

from ..datasets import load
from .support import panel, spreads

QUICK = Ransac(max_draws=30, n_starts=3)


@pytest.mark.parametrize("random", ["(1|g)", "(1|g/h)", "(1|g) + (1|h)"])
def test_ransac_escapes_groups_that_hold_reml(random):
    data = panel(0, groups=24, rows=10, wild=0)
    data["y"] += 4 * data.x
    data.loc[data.g < 2, "x"] = 30 * np.sign(data.t - 0.5)
    model = rlmm(f"y ~ x + {random}", data)
    assert model.fit(rho_e=norms.LQQ()).params["x"] < 2
    results = model.fit(rho_e=norms.LQQ(), start_params="ransac", rng=0)
    assert results.converged
    assert results.params["x"] == pytest.approx(5, abs=0.25)
    assert 50 < results.ransac.n_draws <= 200


def test_ransac_is_reproducible_and_only_seeds_the_fit():
    model = rlmm("Reaction ~ Days + (Days|Subject)", load("sleepstudy"))
    first, again, other = (model.fit("DASvar", start_params=QUICK, rng=k) for k in (1, 1, 2))
    assert_frame_equal(first.ransac.consensus, again.ransac.consensus)
    assert not first.ransac.start_params.equals(other.ransac.start_params)
    assert_allclose(first.params, model.fit("DASvar").params, rtol=1e-6)
    table = first.ransac.consensus
    assert table["start_scale"].is_monotonic_increasing
    assert table["chosen"].tolist().count(True) == 1
    assert (len(table), first.ransac.basin_radius) == (3, np.inf)


def test_basin_radius_and_its_warning():
    data = panel(0, groups=8, sds=(100, 0, 0), wild=0)
    with pytest.warns(ConvergenceWarning, match="basin radius"):
        results = rlmm("y ~ x + (1|g)", data).fit(
            rho_e=TukeyBiweight(), start_params=Ransac(1), rng=2
        )
    reach = 4.685 * results.scale**0.5 / (2 * np.hypot(1, data.x).max())
    assert results.ransac.basin_radius == pytest.approx(reach, rel=0.3)
    assert results.ransac.basin_distance > results.ransac.basin_radius


def test_correlation_of_one_after_ransac_warns():
    data = panel(1, groups=15, rows=8, sds=(0, 0, 0))
    data["y"] += np.random.default_rng(0).normal(size=15)[data.g] * (2 + data.t)
    with pytest.warns(ConvergenceWarning, match="driven to"):
        results = rlmm("y ~ x + (t|g)", data).fit("DASvar", start_params=QUICK)
    assert not results.ransac.consensus["interior"].any()


def test_subsamples_are_whole_clusters_of_full_rank():
    data = panel(0, groups=20).eval("rare = g == 7").eval("slope = t * (g == 3)")
    problem = Problem(rlmm("y ~ rare + (1|g) + (0 + slope|g)", data)._spec.design)
    draws = cluster_subsamples(problem, np.random.default_rng(0))
    for _ in range(20):
        shares = data.assign(kept=next(draws)).groupby("g").kept.mean()
        assert set(shares) == {0, 1}
        assert shares[7] == shares[3] == 1
        assert 10 <= shares.sum() <= 13


def test_rank_deficient_weights_restart_and_then_warn():
    data = panel(0, wild=0).assign(rare=0)
    data.loc[[0, 1], ["rare", "y"]] = [[1, 40], [1, -40]]
    start = Ransac(max_draws=2, max_tries=2)
    with pytest.warns(ConvergenceWarning) as caught:
        results = rlmm("y ~ x + rare + (1|g)", data).fit(rho_e=TukeyBiweight(), start_params=start)
    assert any("positive weight" in str(warning.message) for warning in caught)
    assert results.ransac.n_tries == 2


@pytest.mark.parametrize("random", ["(1|g)", "(t|g)", "(1|g) + (1|h)"])
def test_high_breakdown_with_35_percent_of_rows_shifted(random):
    data = panel(0, groups=40, rows=10, sds=(1, 0.5, 0), wild=0)
    bad = np.random.default_rng(1).random(len(data)) < 0.35
    model = rlmm(f"y ~ x + {random}", data.assign(y=data.y + 15 * bad))
    results = model.fit(setting="RSEhb")
    assert results.converged
    assert_allclose(results.params, [1, 1], atol=0.35)
    assert (results.weights[bad] == 0).all()
    with pytest.warns(UserWarning, match="may have broken down"):
        assert model.fit().params["Intercept"] > 3


def test_group_whose_rows_all_get_weight_zero():
    data = panel(0, wild=0)
    data = data.drop(index=data.index[data.g == 2][4:])
    bad = data.g == 2
    data.loc[bad, "y"] += 100 * (-1) ** np.arange(bad.sum()) * np.arange(1, bad.sum() + 1)
    results = rlmm("y ~ x + (1|g)", data).fit(setting="RSEhb", use_t=True)
    assert results.converged
    assert (results.weights[bad] == 0).all()
    assert results.ranef["g"].loc[2, "Intercept"] == pytest.approx(0, abs=1e-6)
    assert np.isfinite(results.conf_int()).all(axis=None)


def test_high_breakdown_keeps_clean_groups_that_lie_far_apart():
    results = rlmm("y ~ x + (1|g)", panel(0, 60, sds=(10, 0, 0), wild=0)).fit(setting="RSEhb")
    assert (results.weights == 0).mean() < 0.01
    assert_allclose(spreads(results), [10, 1], rtol=0.25)


def test_earlier_results_as_the_start():
    data = panel(0)
    model = rlmm("y ~ x + (1|g)", data)
    plain = model.fit()
    subset = rlmm("y ~ x + (1|g)", data[data.g > 5]).fit()
    for start in (
        plain,
        subset,
        model.fit_classical(),
        smf.mixedlm("y ~ x", data, groups="g").fit(),
    ):
        assert_allclose(spreads(model.fit(start_params=start)), spreads(plain), rtol=1e-5)
    assert model.fit(start_params=plain).n_iter <= 2
    with pytest.raises(ValueError, match="another model"):
        rlmm("y ~ x + t + (1|g)", data).fit(start_params=plain)


def test_mcd_flags_the_one_leverage_point_of_the_feature_tour():
    data = load("sleepstudy")
    data.loc[0, "Days"] = 40
    results = rlmm("Reaction ~ Days + (Days|Subject)", data).fit("DASvar", design_weights="mcd")
    assert np.flatnonzero(results.design_weights < 1).tolist() == [0]
    assert "Mallows" in str(results.summary())


@pytest.mark.parametrize("fixed", ["x", "x + t + C(h)", "x * I(h > 0)", "x + I(x * (h > 0))"])
def test_mcd_bounds_the_pull_of_leverage_points(fixed):
    data = panel(0, groups=60, wild=0)
    data.loc[data.index % 25 == 0, "x"] += 30
    model = rlmm(f"y ~ {fixed} + (1|g) + (1|g:h)", data)
    results = model.fit(design_weights="mcd")
    assert results.design_weights[::25].max() < 0.12
    assert np.mean(results.design_weights == 1) > 0.9
    if fixed == "x":
        assert model.fit().params["x"] < 0.2 < 0.6 < results.params["x"]


def test_mcd_without_a_continuous_column_warns():
    with pytest.warns(ValueWarning, match="no fixed effect is continuous"):
        results = rlmm("y ~ C(h) + (1|g)", panel(0)).fit(design_weights="mcd")
    assert (results.design_weights == 1).all()
