"""Mundlak's test, against models written out by hand and against the within estimator."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import RobustMixedLM, rlmm


@pytest.fixture(scope="module")
def data():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(40), 3)
    effect, noise = rng.normal(size=40)[g], rng.normal(size=(4, 120))
    data = pd.DataFrame({"g": g, "t": np.tile([0, 1, 2], 40), "arm": g % 2, "w": 1 + noise[3] ** 2})
    data = data.assign(x=effect + noise[0], z=noise[1])
    data["y"] = data.x + data.z + 2 * effect + noise[2]
    means = data.groupby("g")[["x", "z"]].transform("mean")
    return data.assign(mx=means.x, mz=means.z, dx=data.x - means.x)


@pytest.mark.parametrize("options", [{}, {"use_t": True}, {"cov_type": "cluster", "use_t": True}])
def test_means_are_added_and_tested_as_by_hand(data, options):
    short, long = (
        rlmm(f"y ~ x + z + arm * t + {means} (1 | g)", data).fit("DASvar", **options)
        for means in ("", "mx + mz +")
    )
    expected = long.wald_test("mx = 0, mz = 0")
    for test in (short.hausman_test(), long.hausman_test()):
        assert_allclose([test.statistic, test.pvalue], [expected.statistic, expected.pvalue], 1e-5)
        assert (test.df, list(test.table.index)) == (2, ["x", "z"])
        columns = [long.params[["mx", "mz"]], long.bse[["mx", "mz"]], long.pvalues[["mx", "mz"]]]
        assert_allclose(test.table[["difference", "std_err", "pvalue"]].T, columns, 1e-4)
    assert test.table["pvalue"]["x"] < 0.01 < test.table["pvalue"]["z"]
    assert ("F(2, " if options else "chi2(2)") in repr(test)


@pytest.mark.parametrize("fixed", ["within(x, g) + between(x, g)", "x + between(x, g)", "x + dx"])
def test_every_spelling_gives_one_test(data, fixed):
    expected, test = (
        rlmm(f"y ~ {each} + (1 | g)", data).fit_classical().hausman_test() for each in ("x", fixed)
    )
    assert_allclose(test.table, expected.table, 1e-5)


def test_the_default_method_is_chosen_again_when_the_means_explain_the_groups(data):
    rng = np.random.default_rng(1)
    data = data.assign(y=3 * data.mx + rng.normal(0, 0.5, 40)[data.g] + rng.normal(size=120))
    short, long = (rlmm(f"y ~ {fixed} + (1 | g)", data).fit() for fixed in ("x", "x + mx"))
    assert (short.method, long.method) == ("DAStau", "DASscore")
    assert short.hausman_test().statistic == pytest.approx(long.tvalues["mx"] ** 2, 1e-5)


def test_arrays(data):
    expected = rlmm("y ~ x + (1 | g)", data).fit_classical()
    arrays = RobustMixedLM(data.y.to_numpy(), expected.model.exog, data.g.to_numpy())
    assert_allclose(arrays.fit_classical().hausman_test().table, expected.hausman_test().table)


def test_within_effects_are_those_of_dummies_in_a_weighted_unbalanced_panel(data):
    data = data.sample(105, random_state=0)
    test = rlmm("y ~ x + z + C(t) + (1 | g)", data, weights="w").fit_classical().hausman_test()
    dummies = smf.wls("y ~ x + z + C(t) + C(g)", data, weights=data.w).fit()
    assert_allclose(test.table["within"], dummies.params[["x", "z"]], 1e-8)


def test_the_group_can_be_chosen(data):
    data = data.assign(h=data.index % 7)
    results = rlmm("y ~ x + (1 | h) + (1 | g)", data).fit_classical()
    by_hand = rlmm("y ~ x + mx + (1 | h) + (1 | g)", data).fit_classical()
    assert (results.hausman_test().group, by_hand.hausman_test().group) == ("h", "g")
    assert results.hausman_test("g").statistic == pytest.approx(by_hand.tvalues["mx"] ** 2, 1e-5)


@pytest.mark.parametrize(
    ("fixed", "rows", "message"),
    [("arm * t", 120, "nothing to test"), ("x + z", 9, "too few")],
)
def test_refusals(data, fixed, rows, message):
    with pytest.raises(ValueError, match=message):
        rlmm(f"y ~ {fixed} + (1 | g)", data[:rows]).fit_classical().hausman_test()


@pytest.mark.parametrize(
    "fixed", ["dx + mx", "dx + I(mx - 3)", "x + center(mx)", "mx + I(dx + 1) + I(z - mz) + mz"]
)
def test_pairs_made_by_hand(data, fixed):
    more = " + z" * ("z" in fixed)
    expected, test = (
        rlmm(f"y ~ {each} + (1 | g)", data).fit_classical().hausman_test()
        for each in ("x" + more, fixed)
    )
    assert_allclose(test.table, expected.table, 1e-5)


def test_a_standardised_mean_is_found_but_a_balanced_product_is_not(data):
    def test(fixed):
        return rlmm(f"y ~ {fixed} + (1 | g)", data.eval("dt = mz * (t + 1)")).fit_classical()

    assert_allclose(
        test("x + scale(mx)").hausman_test().table, test("x").hausman_test().table, 1e-5
    )
    assert list(test("x + mz + t + dt").hausman_test().table.index) == ["x"]


def test_means_that_cannot_be_paired_draw_a_warning(data):
    with pytest.warns(ValueWarning, match="'dx' varies only within"):
        rlmm("y ~ dx + mx + z + (1 | g)", data.drop(columns="x")).fit_classical().hausman_test()
    with pytest.warns(ValueWarning, match="'mx' is nearly the mean"):
        rlmm("y ~ x + mx + (1 | g)", data[1:]).fit_classical().hausman_test()


@pytest.mark.parametrize(
    ("fixed", "random"),
    [
        ("x + between(x, g) + between(x, top)", "(1 | top) + (1 | g)"),
        ("within(x, g) + between(x, g) + between(x, top)", "(1 | top) + (1 | g)"),
        ("dx + I(mx - tx) + tx", "(1 | top) + (1 | g)"),
        ("x + between(x, g)", "(1 | top) + (1 | g)"),
        ("x + mx + tx", "(1 | top)"),
    ],
)
def test_means_at_two_levels(data, fixed, random):
    data = data.assign(top=data.g // 4)
    data["tx"] = data.groupby("top").x.transform("mean")
    effects = rlmm(f"y ~ dx + I(mx - tx) + tx + {random}", data).fit_classical().params
    results = rlmm(f"y ~ {fixed} + {random}", data).fit_classical()
    assert_allclose(results.hausman_test("top").table.iloc[:, :2], [effects.iloc[2:]], 1e-5)
    if "tx" in fixed and "g" in random:
        assert_allclose(results.hausman_test("g").table.iloc[:, :2], [effects.iloc[1:3]], 1e-5)


def test_the_models_own_means_are_found_after_a_rejection(data):
    data = data.assign(y=data.y + 50 * (data.index == 4))
    results = rlmm("y ~ x + between(x, g) + (1 | g)", data).fit(setting="RSEmm")
    assert results.hausman_test().statistic == pytest.approx(results.tvalues.iloc[2] ** 2)
