"""`compare` as a table for a paper, and its test of the difference between two fits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.robust.norms import HuberT, LeastSquares
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import compare, rlmm

from ..datasets import load

FIXED = "inv ~ 1 + value + capital + C(year)"


@pytest.fixture(scope="module")
def data():
    return load("grunfeld").query("year < 1941")


@pytest.fixture(scope="module")
def fits(data):
    model = rlmm(f"{FIXED} + (1 | firm)", data)
    return model.fit_classical(use_t=True), model.fit("DAStau")


def heads(*fits):
    return [text.strip() for text in str(compare(*fits)).splitlines()[2].split("  ") if text]


def test_heads_say_what_differs_and_frames_keep_the_methods(fits, data):
    classical, robust = fits
    model = robust.model
    others = model.fit("DAStau", setting="RSEa"), model.fit("DAStau", rho_e=HuberT())
    assert heads(*fits, *others) == [
        "Classical (REML)",
        "Robust (RSEn)",
        "Robust (RSEa)",
        "Robust (own norms)",
    ]
    table = compare(*fits, *others)
    assert list(table.params) == ["REML", "DAStau", "DAStau (2)", "DAStau (3)"]
    assert str(table).count("Norms of") == 1
    assert "Huber" not in str(compare(*fits))
    assert heads(robust, model.fit("DASvar")) == ["Robust (RSEn, DAStau)", "Robust (RSEn, DASvar)"]
    clustered = classical.get_robustcov_results(correction="CR3")
    assert heads(classical, clustered)[1] == "Classical (REML, cluster CR3)"
    smaller = rlmm("inv ~ value + (1 | firm)", data).fit_classical()
    assert heads(classical, smaller) == ["(1) Classical (REML)", "(2) Classical (REML)"]


def test_released_labels_find_a_default_fit_that_chose_another_method(fits):
    weak = rlmm("strength ~ (1 | batch/cask)", load("pastes")).fit()
    strong = rlmm("Reaction ~ Days + (1 | Subject)", load("sleepstudy")).fit()
    table = compare(weak, strong)
    assert list(table.params) == ["DASscore", "DAStau (2)"]
    for frame in (table.params, table.summary_frame()):
        assert frame["DAStau"]["Intercept"] == weak.params["Intercept"]
        assert frame["DAStau (2)"]["Intercept"] == strong.params["Intercept"]
    assert list(compare(weak.model.fit("DASscore"), fits[1]).params) == ["DASscore", "DAStau"]


def test_other_libraries_keep_their_numbers(fits, data):
    linearmodels = pytest.importorskip("linearmodels")
    panel = data.set_index(["firm", "year"], drop=False)
    within = linearmodels.PanelOLS.from_formula("inv ~ value + EntityEffects + TimeEffects", panel)
    random = linearmodels.RandomEffects.from_formula(FIXED, panel).fit(debiased=False)
    others = {
        "OLS": smf.ols(FIXED, data).fit("pinv", "cluster", {"groups": data.firm}, use_t=True),
        "RLM": smf.rlm(FIXED, data).fit(),
        "PanelOLS": within.fit(cov_type="clustered", cluster_entity=True),
        "RandomEffects": random,
        "IV2SLS": linearmodels.IV2SLS.from_formula("inv ~ 1 + [value ~ capital]", data).fit(),
        "REML": fits[0],
    }
    table = compare(*others.values())
    assert len(table.params) == len(fits[0].params)
    for label, fit in others.items():
        errors = fit.std_errors if hasattr(fit, "std_errors") else fit.bse
        for ours, theirs in zip(
            (table.params, table.bse, table.pvalues), (fit.params, errors, fit.pvalues), strict=True
        ):
            assert_allclose(ours[label][theirs.index], theirs, 1e-9, 1e-14)
    deviation = table.sd_corr.loc["sd(Intercept | firm)", "RandomEffects"]
    assert deviation**2 == pytest.approx(random.variance_decomposition["Effects"])
    text = compare(*others.values(), drop="C(year)").summary_frame(formatted=True)
    assert list(text.loc["C(year)"]) == ["Yes"] * 4 + ["No", "Yes"]
    assert list(text.loc["Fixed Effects (firm)"]) == ["No", "No", "Yes", "No", "No", "No"]
    assert list(text.loc["No. Groups (firm)"]) == ["", "", "10", "10", "", "10"]


@pytest.mark.parametrize(("stars", "levels"), [(True, [0.1, 0.05, 0.01]), ([0.2, 0.5], [0.2, 0.5])])
def test_stars_and_digits(fits, stars, levels):
    table = compare(*fits, stars=stars, digits=2)
    for fit, (_, cells) in zip(fits, table.summary_frame(formatted=True).items(), strict=True):
        for name, p in fit.pvalues.items():
            marks = "*" * int(np.sum(p < np.array(levels)))
            assert cells[name] == f"{fit.params[name]:.2f}{marks} ({fit.bse[name]:.2f})"
    assert f"* p<{max(levels)}, ** p<" in str(table)
    assert f"${fits[0].params['value']:.2f}^{{{'*' * len(levels)}}}$" in table.as_latex()
    assert "*" not in str(compare(*fits))
    assert list(table.summary_frame(formatted=True).loc["Tests"]) == ["t (Satterthwaite)", "z"]


def test_labels_rename_what_is_printed(fits):
    labels = {"value": "Market value", "C(year)": "Year effects", "sd(Residual)": "Sigma"}
    table = compare(*fits, drop=["C(year)", "Intercept"], labels=labels)
    rows = {line.split("  ")[0] for line in str(table).splitlines()}
    assert rows >= {*labels.values()} and not rows & {*labels, "Intercept"}
    assert "Market value &" in table.as_latex()
    assert list(table.params.index) == ["value", "capital"]
    with pytest.raises(ValueError, match="Did you mean 'value'"):
        compare(*fits, labels={"valeu": "Market value"})


@pytest.mark.parametrize(
    ("drop", "left"),
    [
        ("C(late)", 6),
        (["late", "Intercept"], 5),
        ("value:C(late)", 6),
        ("pd.cut(capital,[0, 50, 200, 9000])", 5),
        ("C(late)[T.True]", 6),
    ],
)
def test_drop_takes_terms_and_coefficients(data, drop, left):
    formula = "inv ~ C(late) * value + pd.cut(capital, [0, 50, 200, 9000]) + capital"
    fit = smf.ols(formula, data.assign(late=data.year > 1937)).fit()
    table = compare(fit, drop=drop)
    assert len(table.params) == len(table.bse) == left
    assert_allclose(table.params["OLS"], fit.params[table.params.index])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"drop": "yaer"}, "no term"), ({"digits": -1}, "digits"), ({"stars": [5]}, "between 0")],
)
def test_bad_options(fits, options, message):
    with pytest.raises(ValueError, match=message):
        compare(*fits, **options)


def skewed(groups, seed=0):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), 4)
    x = rng.normal(size=len(g))
    errors = rng.normal(size=len(g)) + 8 * (rng.random(len(g)) < 0.2) * (x > 0)
    return pd.DataFrame({"g": g, "x": x, "y": x + 2 * rng.normal(size=groups)[g] + errors})


@pytest.mark.filterwarnings("ignore:This fit may have broken down")
def test_difference_has_the_covariance_of_the_jackknife():
    def fits(data):
        model = rlmm("y ~ x + (1 | g)", data)
        return model.fit_classical(), model.fit("DASvar")

    data = skewed(60)
    table = compare(*fits(data)).difference_test()
    left_out = [np.subtract(*(f.params for f in fits(data[data.g != g]))) for g in range(60)]
    covariance = np.cov(np.transpose(left_out)) * 59**2 / 60
    single, joint = table.iloc[:2], table.loc["joint"]
    assert_allclose(single["std_err"], np.sqrt(np.diag(covariance)), rtol=0.08)
    assert_allclose(single["difference"], single["classical"] - single["robust"])
    assert_allclose(single["pvalue"], 2 * stats.t.sf(abs(single.difference / single.std_err), 59))
    wald = single["difference"] @ np.linalg.solve(covariance, single["difference"])
    assert joint["statistic"] == pytest.approx(wald * 58 / (2 * 59), rel=0.15)
    assert joint["pvalue"] == pytest.approx(stats.f.sf(joint["statistic"], 2, 58))
    assert joint["pvalue"] < 0.01


@pytest.mark.filterwarnings("ignore:This fit may have broken down")
def test_difference_is_free_of_units_order_and_spelling():
    data = skewed(30)
    model = rlmm("y ~ x + (1 | g)", data)
    expected = compare(model.fit_classical(), model.fit("DASvar")).difference_test()["pvalue"]
    other = data.eval("x = 1e6 * x").sample(frac=1, random_state=0)
    pair = (
        rlmm("y ~ x + (1 | g)", other).fit("DASvar"),
        smf.mixedlm("y ~ x", other, groups="g").fit(),
    )
    assert_allclose(compare(*pair).difference_test()["pvalue"], expected, rtol=2e-3)
    alone = compare(*pair, drop="Intercept").difference_test()["pvalue"]
    assert_allclose(alone, [expected["x"]] * 2, rtol=2e-3)


def test_a_large_difference_from_one_cluster_is_pointed_out():
    data = load("sleepstudy")
    data.loc[9, "Reaction"] *= 10
    model = rlmm("Reaction ~ Days + (1 | Subject)", data)
    with pytest.warns(ValueWarning, match="'Days' differ by more than a standard error"):
        table = compare(model.fit_classical(), model.fit("DASvar")).difference_test()
    assert table.loc["Days", "statistic"] == pytest.approx(1, abs=0.1)
    assert table.loc["Days", "shift"] > 10


def test_equal_estimators_do_not_differ():
    model = rlmm("y ~ x + (1 | g)", skewed(30))
    table = compare(model.fit_classical(), model.fit("DASvar", rho_e=LeastSquares()))
    assert list(table.difference_test()["pvalue"]) == [1, 1, 1]


@pytest.mark.filterwarnings("ignore:.*differ by more than a standard error")
def test_difference_needs_one_pair_of_one_model(fits, data):
    classical, robust = fits
    with pytest.raises(ValueError, match="needs a robust fit"):
        compare(classical, smf.rlm(FIXED, data).fit()).difference_test()
    three = compare(classical, robust, robust.model.fit("DAStau", setting="RSEa"))
    with pytest.raises(ValueError, match="several robust fits"):
        three.difference_test()
    for name in ("Robust (RSEa)", "DAStau (2)"):
        chosen = three.difference_test(robust=name)["robust"]
        assert_allclose(chosen[:-1], three.params["DAStau (2)"])
    for formula, rows, message in [
        ("inv ~ value", data, "only one of them"),
        (FIXED, data[1:], "59 and 60 rows"),
        (FIXED, data[::-1], "order of their rows"),
        (FIXED, data.eval("value = value + 1"), "predictors"),
    ]:
        other = rlmm(f"{formula} + (1 | firm)", rows).fit_classical()
        with pytest.raises(ValueError, match=message):
            compare(other, robust).difference_test()
    with pytest.warns(ValueWarning, match="5 clusters are too few"):
        assert np.isnan(compare(*fits).difference_test(groups=data.firm % 5)["pvalue"]["joint"])
