"""Each effect and each grouping has one row of a comparison, whichever library fitted it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from statsmodels_rlmm import compare, rlmm


@pytest.fixture(scope="module")
def data():
    rng, row = np.random.default_rng(0), np.arange(90)
    data = pd.DataFrame({"g": row // 6, "t": row % 6, "k": rng.integers(1, 4, 90)})
    data["city"] = rng.choice(["Boston", "New York", "NewYork", "a:b", "b:a"], 90)
    data = data.assign(x=rng.normal(size=90), z=rng.normal(size=90))
    return data.assign(y=data.x + rng.normal(size=15)[data.g] + rng.normal(size=90))


def fit(fixed, data):
    return rlmm(f"y ~ {fixed} + (1 | g)", data).fit_classical()


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("city", "city"),
        ("city * x", "x * C(city)"),
        ("x + I(x**2) + C(k, Treatment(2))", "Q('x') + I(x ** 2) + C(k,Treatment(2))"),
        ("C(city, Treatment('a:b'))", 'C(city, Treatment("a:b"))'),
    ],
)
def test_equal_columns_share_a_row_and_no_others_do(data, ours, theirs):
    mixed, plain = fit(ours, data), smf.ols(f"y ~ {theirs}", data).fit()
    expected = sm.OLS(data.y, mixed.model.data.orig_exog).fit().params
    pd.testing.assert_series_equal(compare(mixed, plain).params["OLS"], expected, check_names=False)
    assert compare(mixed, fit(theirs, data)).params.notna().all(axis=None)


def test_arrays_and_whole_floats_find_their_rows(data):
    arrays = sm.OLS(data.y.to_numpy(), sm.add_constant(data[["z", "x"]].to_numpy())).fit()
    table = compare(fit("x + z", data), arrays).params
    assert table["OLS"].tolist() == arrays.params[[0, 2, 1]].tolist()
    assert len(compare(fit("C(k)", data), fit("C(k)", data.astype({"k": float}))).params) == 3


def test_a_quantile_regression_has_no_sigma(data):
    table = compare(smf.quantreg("y ~ x", data).fit(q=0.25))
    assert table.sd_corr.empty and "q=0.25" in table.as_text()


def test_the_groups_of_linearmodels(data):
    linearmodels = pytest.importorskip("linearmodels")
    panel = data.set_index(["g", "t"]).rename_axis(["entity", "time"])
    random = linearmodels.RandomEffects.from_formula("y ~ 1 + x", panel).fit()
    units = data[["g"]].astype("category").set_axis(["unit"], axis=1)
    absorbing = linearmodels.iv.AbsorbingLS(data.y, data[["x"]], absorb=units).fit()
    table = compare(random, absorbing, fit("x", data))
    assert list(table.sd_corr.index) == ["sd(Intercept | g)", "sd(Residual)"]
    assert table.summary_frame(True).loc["Fixed Effects (g)"].tolist() == ["No", "Yes", "No"]


def test_order(data):
    fits = fit("x + C(k)", data), fit("z", data)
    table = compare(*fits, order=["z", "k", "C(k)[T.2]"], drop="x")
    assert list(table.params.index) == ["z", "C(k)[T.2]", "C(k)[T.3]", "Intercept"]
    pd.testing.assert_frame_equal(table.bse, compare(*fits).bse.loc[table.params.index])
    assert table.as_text().index("\nz ") < table.as_text().index("\nIntercept")
    with pytest.raises(ValueError, match="order names 'w'"):
        compare(*fits, order="w")
