"""Wald tests and their degrees of freedom."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import rlmm
from statsmodels_rlmm._inference.satterthwaite import ContrastDf

from ..datasets import load
from .support import with_factors

DESIGNS = {
    "slope": ("y ~ x + C(z) + (t|g)", "growth"),
    "nested": ("y ~ x + C(z) + (x|school) + (1|school:room)", "nested"),
    "crossed_slopes": ("y ~ x + C(z) + (x|subject) + (x|item)", "crossed"),
    "boundary": ("y ~ x + t + C(z) + (t|g)", "panel"),
}


@cache
def fit(design):
    formula, name = DESIGNS[design]
    data = load(name)
    if "z" not in data:
        data["z"] = np.arange(len(data)) % 2
    model = rlmm(formula, data)
    return model.fit_classical(use_t=True) if design == "boundary" else model.fit(use_t=True)


@cache
def factorial():
    return rlmm("y ~ a + b + x + (1|g)", with_factors()).fit(use_t=True)


def assert_printed(actual, printed):
    """Compare with numbers as printed, to one unit of the last digit."""
    for value, text in zip(np.ravel(actual), printed.split(), strict=True):
        digits, _, exponent = text.partition("e")
        unit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
        assert abs(value - float(text)) <= unit, (value, text)


def test_the_feature_tour_of_robustlmm():
    results = rlmm("Reaction ~ Days + (Days|Subject)", load("sleepstudy")).fit("DASvar")
    with pytest.warns(ValueWarning, match="only 18 clusters"):
        sandwich = results.get_robustcov_results()
    student = results.get_robustcov_results("nonrobust", use_t=True)
    assert_printed(results.cov_params(), "52.220 -1.536 -1.536 2.616")
    assert_printed(sandwich.cov_params(), "50.284 -1.648 -1.648 2.536")
    assert_printed(results.conf_int(), "237.106 265.43 7.475 13.81")
    assert_printed(sandwich.conf_int(), "237.371 265.17 7.523 13.77")
    assert_printed(student.conf_int(), "236.617 265.92 7.258 14.03")
    table = results.wald_test_terms().table
    assert_printed(table["statistic"], "1209.0 43.3")
    assert table["pvalue"]["Intercept"] < 2e-16
    assert_printed([table["pvalue"]["Days"], results.wald_test("Days").pvalue], "4.6e-11 4.6e-11")
    table = student.wald_test_terms().table
    assert_printed(table[["df_constraint", "df_denom", "statistic"]], "1 36.3 1209.0 1 18.8 43.3")
    assert_printed(table["pvalue"]["Days"], "2.8e-06")
    assert_printed([student.params, student.bse], "251.27 10.64 7.226 1.617")
    assert_printed([student.df_satterthwaite(), student.tvalues], "36.27 18.83 34.771 6.582")
    # So far in the tail, the fourth digit of a p-value needs the seventh of the df.
    assert_allclose(student.pvalues, [1.884e-29, 2.789e-06], rtol=5e-3)
    trend = student.marginal_slopes("Days").summary_frame()
    assert_printed(trend.drop(columns=["statistic", "pvalue"]), "10.6 1.62 18.8 7.26 14")


@pytest.mark.filterwarnings("ignore:With only")
@pytest.mark.parametrize(
    ("design", "choice"),
    [
        *((design, None) for design in DESIGNS),
        *[("nested", "kenward-roger"), ("slope", "sandwich")],
        *[("crossed_slopes", "G1"), ("nested", "CR2"), ("boundary", "CR2"), ("slope", "CR3")],
    ],
)
def test_every_surface_has_the_same_degrees_of_freedom(design, choice):
    results, name = fit(design), "C(z)[T.1]"
    assert results.converged and (results.singular or design != "boundary")
    if choice in ("kenward-roger", "sandwich"):
        results = results.get_robustcov_results("nonrobust", df_method=choice)
    elif choice:
        results = results.get_robustcov_results(correction=choice)
    df, row = results.df_satterthwaite()[name], 1.0 * (results.params.index == name)
    assert df > 2
    pairs = results.marginal_means("z").pairwise()
    found = [
        results.t_test(row).df_denom,
        results.f_test(row).df_denom,
        results.wald_test(row).df_denom,
        results.wald_test_terms().table.loc["C(z)", "df_denom"],
        pairs["df"].item(),
    ]
    assert_allclose(found, df)
    assert results.summary().tables[1].loc[name, "df"] == f"{df:.1f}"
    pairwise = results.t_test_pairwise("C(z)").result_frame
    found = [results.pvalues[name], results.f_test(row).pvalue, pairs["pvalue"].item()]
    assert_allclose(
        [*found, pairwise["P>|t|"].item()], 2 * stats.t.sf(abs(results.tvalues[name]), df)
    )
    limits = stats.t.interval(0.95, df, results.params[name], results.bse[name])
    assert_allclose(results.conf_int().loc[name], limits)
    assert_allclose(results.t_test(row).conf_int()[0], limits)
    assert_allclose(pairwise[["Conf. Int. Low", "Conf. Int. Upp."]].iloc[0], limits)
    slope = results.marginal_slopes("x").summary_frame()
    assert_allclose(slope["df"], results.df_satterthwaite()["x"])


def test_several_contrasts_each_have_their_own_degrees_of_freedom():
    results = factorial()
    test = results.t_test(np.eye(results.k_fe))
    assert_allclose(test.pvalue, results.pvalues)
    assert_allclose(test.conf_int(), results.conf_int())
    assert_allclose(test.summary_frame()["P>|t|"], results.pvalues)
    assert "c6" in str(test)
    pairs = results.marginal_means("a").pairwise("hs")
    assert_allclose(results.t_test_pairwise("a").result_frame["pvalue-hs"], pairs["pvalue"])


@pytest.mark.parametrize("use_t", [False, True])
@pytest.mark.parametrize("method", ["t_test", "f_test", "wald_test"])
def test_spellings_of_a_hypothesis(method, use_t):
    results = factorial().get_robustcov_results("nonrobust", use_t=use_t)
    test, matrix = getattr(results, method), np.array([[0, 1, -1, 0, 0, 0, 0], [0] * 6 + [2]])
    frame = pd.DataFrame(matrix, columns=results.params.index).iloc[:, ::-1]
    expected = test("a[T.q] = a[T.r], 2 * x = 0").pvalue
    for spelling in (matrix, matrix.tolist(), frame, (matrix, [0, 0]), (frame, [0, 0])):
        assert_allclose(test(spelling).pvalue, expected)
    assert_allclose(
        test((matrix, [0.5, 2])).pvalue, test("a[T.q] - a[T.r] = 0.5, x * 2 = 2").pvalue
    )


def test_joint_test_by_hand():
    results = factorial()
    effect, covariance = results.params.to_numpy()[1:4], results.cov_params().to_numpy()[1:4, 1:4]
    statistic = effect @ np.linalg.solve(covariance, effect)
    rows = np.eye(7)[1:4]
    df = results.df_satterthwaite(np.linalg.eigh(covariance)[1].T @ rows)
    expected = np.sum(df / (df - 2))
    test = results.f_test(rows)
    assert_allclose([test.fvalue, test.df_denom], [statistic / 3, 2 * expected / (expected - 3)])
    assert_allclose(results.wald_test(rows, use_f=False).pvalue, stats.chi2.sf(statistic, 3))
    with pytest.warns(ValueWarning, match="rank 3"):
        assert_allclose(results.f_test(np.vstack([rows, rows[0] + rows[1]])).fvalue, test.fvalue)


@pytest.mark.parametrize(("df", "expected"), [([7, 7], 7), ([1.5, 30], 1.5), ([1, 1], 1)])
def test_joint_degrees_of_freedom(df, expected):
    rule = ContrastDf(lambda _: np.array(df, float))
    assert rule.joint(np.eye(2), np.eye(2)) == pytest.approx((1, expected))


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("nothing = 0", "The 7 fixed effects"),
        (np.eye(3), "The 7 fixed effects"),
        ([np.nan] * 7, "finite"),
        (pd.Series(1.0, list("abcdefg")), "labels"),
    ],
)
def test_bad_hypotheses(hypothesis, message):
    with pytest.raises(ValueError, match=message):
        factorial().t_test(hypothesis)


def test_degrees_of_freedom_of_a_balanced_design_approach_the_exact_ones():
    rng, g = np.random.default_rng(0), np.arange(12_000) // 4
    y = rng.normal(size=12_000) + rng.normal(size=3000)[g]
    data = pd.DataFrame({"y": y, "g": g, "x": np.arange(12_000) % 2})
    results = rlmm("y ~ center(x) + (1|g)", data).fit_classical()
    assert_allclose(results.df_satterthwaite(), [2999, 8999], rtol=0.12)
