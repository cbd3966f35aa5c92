"""The check of the standard errors, its causes and its advice."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import RobustMixedLM, anova, compare, rlmm
from statsmodels_rlmm._fit import error_check
from statsmodels_rlmm._inference.within_residuals import WithinResiduals
from tests.datasets import load

ERRORS, SERIAL, VARIANCES = ROWS = ["standard errors", "serial correlation", "unequal variances"]
CR2 = 'cov_type="cluster", cov_kwds={"correction": "CR2"}, use_t=True'
FORMULA = "y ~ x + arm + (1 | g)"


def panel(groups=40, rows=8, rho=0.0, sd="1", more="0", seed=0):
    """`sd` scales the errors and `more` adds to y; `b` is a standard effect of the group."""
    rng, (g, t) = np.random.default_rng(seed), np.divmod(np.arange(groups * rows), rows)
    x, e, a, b = rng.normal(size=(4, len(g)))
    root = np.linalg.cholesky(rho ** np.abs(np.subtract.outer(range(rows), range(rows))))
    data = pd.DataFrame({"g": g, "year": t, "x": x, "arm": g % 2, "b": b[g], "c": b[::-1][t]})
    errors = (e.reshape(groups, rows) @ root.T).ravel() * data.eval(sd)
    return data.assign(y=x + a[g] + errors + data.eval(more))


def flagged(results, time=None):
    table = results.check_assumptions(time)
    return list(table.index[table["flagged"]])


def text(printable):
    return " ".join(str(printable).split())


@pytest.fixture(scope="module")
def grunfeld():
    return rlmm("inv ~ value + capital + (1 | firm)", load("grunfeld"))


@pytest.mark.parametrize("method", ["fit", "fit_classical"])
def test_every_table_warns_with_the_ratio_of_cr2(grunfeld, method):
    results = getattr(grunfeld, method)()
    assert "clustered_errors" not in vars(results._fit)  # the fit has not paid
    clustered = eval(f"grunfeld.{method}({CR2})")
    ratios, df = clustered.bse / results.bse, clustered.df_satterthwaite()
    row = results.check_assumptions().loc[ERRORS]
    assert_allclose(row["estimate"], ratios.max())
    assert_allclose(row["pvalue"], 3 * stats.f.sf(ratios**2, df, results.df_resid).min())

    bare = getattr(grunfeld, method)()
    bare.remove_data()
    for each in results, pickle.loads(pickle.dumps(bare)):
        for table in each.summary(), compare(each), anova(each), anova(each, typ=3):
            assert f"{ratios['capital']:.1f} times as large for 'capital'" in text(table)
            assert CR2 in text(table)
    for table in clustered.summary(), compare(clustered), anova(clustered):
        assert "Warning" not in text(table)
    assert flagged(clustered) == [SERIAL, VARIANCES]
    assert "Warning" not in text(compare(results, drop=["value", "capital"]))
    with pytest.raises(ValueError, match="remove_data"):
        bare.check_assumptions()


def test_the_rows_that_rsemm_kept_decide_in_every_table():
    data = panel(more="x * b + 50 * (g == 0)")
    results = rlmm(FORMULA, data).fit(setting="RSEmm")
    ratio = (results.get_robustcov_results(correction="CR2").bse / results.bse)["x"]
    results.remove_data()
    for table in results.summary(), compare(results):
        assert f"{ratio:.1f} times as large for 'x'" in text(table)


@pytest.mark.parametrize("crossed", [False, True])
def test_large_and_crossed_designs_use_the_plain_sandwich(monkeypatch, crossed):
    monkeypatch.setattr(error_check, "_MOST_FOR_CR2", 1e9 * crossed)
    formula, common = FORMULA + " + (1 | year)" * crossed, "c" if crossed else "0"
    assert not flagged(rlmm(formula, panel(60, 20, more=common)).fit_classical())
    model = rlmm(formula, panel(60, 20, more=f"{common} + x * b"))
    results = model.fit_classical()
    row = results.check_assumptions().loc[ERRORS]
    assert row["advice"] == 'Fit with cov_type="cluster". Or try a random slope: (x | g).'
    assert_allclose(row["estimate"], (results.get_robustcov_results().bse / results.bse).max())
    monkeypatch.setattr(error_check, "_MOST_ENTRIES", 0)
    assert "errors were not checked" in text(model.fit_classical().summary())


def test_residuals_and_their_expected_correlation_against_dense_algebra():
    data = panel(30, 3).assign(w=lambda d: 1 + d.year)
    residuals = WithinResiduals(rlmm(FORMULA, data, weights="w").fit()._fit)
    roots = np.sqrt(data.w.to_numpy())
    columns = roots[:, None] * np.column_stack([data.x, np.eye(30)[data.g]])
    maker = np.eye(90) - columns @ np.linalg.pinv(columns)
    expected = maker @ (roots * data.y)
    assert_allclose(residuals.observed, expected / np.sqrt(expected @ expected / 59), atol=1e-3)
    first = np.flatnonzero(data.year < 2)
    mean = maker[first, first + 1].sum()
    mean /= np.sqrt(maker[first, first].sum() * maker[first + 1, first + 1].sum())
    (test,) = residuals.autocorrelations(data.g.to_numpy(), data.year.to_numpy(), [1])
    assert mean < -0.4 and test.expected == pytest.approx(mean, abs=0.02)


@pytest.mark.parametrize("rows", [3, 8])
@pytest.mark.parametrize("size", [0, 10, 1e7])
def test_outliers_and_short_groups_are_no_cause(rows, size):
    data = panel(150, rows)
    data["y"] += size * (np.random.default_rng(1).random(len(data)) < 0.05)
    table = rlmm(FORMULA, data).fit_classical().check_assumptions()
    assert (table["pvalue"][1:] > 0.02).all()


@pytest.mark.parametrize(
    ("options", "cause", "code"),
    [
        ({"rho": 0.6}, SERIAL, 'corr_formula="ar1(year | g)"'),
        ({"rho": -0.5}, SERIAL, 'corr_formula="ar1(year | g)"'),
        ({"sd": "1 + arm"}, VARIANCES, 'sigma_formula="arm"'),
        ({"sd": "1.15 ** year"}, VARIANCES, 'sigma_formula="year"'),
        ({"sd": "1 + 2 * (year == 3)"}, VARIANCES, 'sigma_formula="C(year)"'),
        ({"sd": "1 + 2 * (g < 8)", "groups": 16, "rows": 15}, VARIANCES, 'sigma_formula="C(g)"'),
    ],
)
def test_the_advice_removes_its_cause(options, cause, code):
    data = panel(**options)
    table = rlmm(FORMULA, data).fit().check_assumptions()
    assert list(table.index[1:][table["flagged"][1:]]) == [cause]
    assert table.loc[cause, "advice"] == f"Add {code}." and code in repr(table)
    assert not flagged(eval(f"rlmm(FORMULA, data, {code})").fit_classical())


def test_a_spread_that_grows_with_the_mean_gets_the_logarithm():
    data = panel(sd="0.3").assign(y=lambda d: np.exp(d.y))
    advice = rlmm(FORMULA, data).fit_classical().check_assumptions().loc[VARIANCES, "advice"]
    assert "np.log(y)" in advice
    assert not flagged(rlmm("np.log(y) ~ x + arm + (1 | g)", data).fit_classical())


def test_what_a_residual_model_leaves():
    data = panel(80, 5, rho=0.7, sd="1 + 2 * arm")
    results = rlmm(
        "y ~ x + arm", data, corr_formula="cs(year | g)", sigma_formula="x"
    ).fit_classical()
    advice = results.check_assumptions()["advice"]
    assert advice[SERIAL] == 'Try corr_formula="us(year | g)".'
    assert advice[VARIANCES] == 'Use sigma_formula="x + arm".'
    results = rlmm("y ~ x + arm", data, corr_formula="us(year | g)", sigma_formula="arm").fit()
    assert not flagged(results)
    assert "Clustered by g," in results.check_assumptions().loc[ERRORS, "finding"]


def test_time_is_found_or_given_and_the_order_of_rows_is_nothing():
    data = panel(rho=0.5, rows=12)
    expected = rlmm(FORMULA, data).fit_classical().check_assumptions()["pvalue"]
    data = data.sample(frac=1, random_state=0)
    labelled = data.assign(year="V" + data.year.astype(str))
    unnamed = rlmm(FORMULA, data.rename(columns={"year": "a b"})).fit_classical()
    arrays = RobustMixedLM(data.y, data[["x", "arm"]].assign(one=1), data.g).fit_classical()
    for table in (
        rlmm(FORMULA, labelled).fit_classical().check_assumptions(),
        unnamed.check_assumptions("a b"),
        arrays.check_assumptions(data.year),
    ):
        assert_allclose(table["pvalue"][:2], expected[:2], rtol=1e-3)
    assert "ar1(Q('a b') | g)" in unnamed.check_assumptions("a b").loc[SERIAL, "advice"]
    for time, reason in (None, "no column seems to be time"), ("arm", "repeats within"):
        table = unnamed.check_assumptions(time)
        assert np.isnan(table.loc[SERIAL, "pvalue"]) and reason in text(table)
    assert type(pickle.loads(pickle.dumps(table))) is pd.DataFrame


def test_pairs_say_nothing_of_serial_correlation():
    row = rlmm(FORMULA, panel(rows=2)).fit_classical().check_assumptions().loc[SERIAL]
    assert not row["flagged"] and "too short" in row["finding"]


def test_unit_dummies_keep_the_sandwich_for_the_slopes():
    model = rlmm("y ~ x + C(g)", panel(), corr_formula="ar1(year | g)")
    with pytest.warns(ValueWarning, match="keep it for them") as caught:
        model.fit_classical(cov_type="cluster")
    assert not any(re.search("model-based|'x'", str(each.message)) for each in caught)
