"""`compare`, with the Penicillin example of robustlmm's tutorial (sections 4.2 and 4.3)."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmodels_rlmm import RobustMixedLM, compare, rlmm

from . import cases
from .datasets import load

PENICILLIN = "diameter ~ 1 + (1 | plate) + (1 | sample)"
SLOPE = "Reaction ~ Days + (Days | Subject)"


def assert_printed(actual, printed):
    """Assert agreement to the digits that the tutorial prints."""
    for value, text in zip(np.ravel(actual), printed.split(), strict=True):
        assert f"{value:.{len(text.partition('.')[2])}f}" == text


def mixedlm(formula, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return smf.mixedlm(formula, data, **options).fit()


def assert_same_rows(*fits):
    table = compare(*fits).summary_frame()
    assert len(table) == len(compare(fits[0]).summary_frame())
    assert_allclose(table, np.tile(table.iloc[:, :1], len(fits)), rtol=0.02, atol=0.002)
    return list(table.index)


@pytest.fixture(scope="module")
def sleep():
    return load("sleepstudy")


def test_comparison_table_of_the_tutorial():
    names = ["penicillin", "penicillin_contaminated"]
    classical = [rlmm(PENICILLIN, load(name)).fit_classical() for name in names]
    robust = [cases.fit(f"penicillin_contaminated{end}") for end in ("", "_rsea", "_mixed")]
    table = compare(*classical, *robust)
    assert list(table.params) == ["REML", "REML (2)", "DAStau", "DAStau (2)", "DAStau (3)"]
    assert_printed(table.params, "23.0 22.8 23.0 23.0 23.0")
    assert_printed(table.bse, "0.809 0.85 0.911 0.848 0.849")
    assert_printed(table.sd_corr.loc["sd(Intercept | plate)"], "0.847 1.409 0.960 0.939 0.961")
    assert_printed(table.sd_corr.loc["sd(Intercept | sample)"], "1.932 1.955 2.119 1.967 1.967")
    assert_printed(table.sd_corr.loc["sd(Residual)"], "0.55 0.609 0.573 0.566 0.566")
    text = table.summary_frame(formatted=True)
    assert_printed(-2 * text.loc["Log-Likelihood"].iloc[:2].astype(float), "331 377")
    assert list(text.loc["Log-Likelihood"].iloc[2:]) == [""] * 3
    assert ["2.28" in cell for cell in text.loc["rho_sigma_b (plate)"]] == [0, 0, 0, 1, 0]
    assert ["2.28" in cell for cell in text.loc["rho_sigma_b (sample)"]] == [0, 0, 0, 1, 1]


def test_summary_of_the_tutorial():
    results = cases.fit("penicillin_contaminated")
    components = results.variance_components()
    # Four decimals are more than the tutorial's own iteration settles.
    assert_allclose(components["cov"], [0.9209, 4.4921, 0.3282], rtol=2e-4)
    assert_allclose(components["sd_corr"], [0.9596, 2.1195, 0.5729], rtol=1e-4)
    assert_printed([results.params, results.bse, results.tvalues], "22.9970 0.9112 25.24")
    scaled = np.percentile(results.resid / np.sqrt(results.scale), [0, 25, 50, 75, 100])
    assert_allclose(scaled, [-4.8253, -0.6206, 0.0811, 0.5807, 3.2244], atol=2e-4)
    low = results.weights[results.weights < 0.999]
    assert len(low) == 20
    assert_printed(
        low.describe()[["min", "25%", "50%", "mean", "75%", "max"]],
        "0.279 0.693 0.861 0.787 0.911 0.996",
    )
    groups = pd.concat(results.re_weights)["Intercept"]
    assert_printed(np.sort(groups[groups < 0.999]), "0.226 0.869 0.915 0.919 0.994")


def test_slopes_share_rows_in_every_spelling(sleep):
    exog, groups = sm.add_constant(sleep["Days"].to_numpy(float)), sleep["Subject"].to_numpy()
    arrays = sleep["Reaction"].to_numpy(), exog, groups, exog
    rows = assert_same_rows(
        sm.MixedLM(*arrays).fit(),
        RobustMixedLM(*arrays).fit_classical(),
        mixedlm("Reaction ~ Days", sleep, groups=groups, re_formula="~Days"),
        mixedlm("Reaction ~ Days", sleep, groups="Subject", re_formula="~Days"),
        rlmm("Reaction ~ Days", sleep, groups="Subject", re_formula="~Days").fit_classical(),
        rlmm(SLOPE, sleep).fit_classical(),
    )
    assert rows[:4] == ["Intercept", "Days", "se(Intercept)", "se(Days)"]
    assert rows[-2:] == ["corr(Intercept, Days | Subject)", "sd(Residual)"]


@pytest.mark.parametrize(
    ("name", "bars", "options"),
    [
        ("sleepstudy", "(Days || Subject)", ("Subject", "1", {"slope": "0 + Days"})),
        ("pastes", "(1 | batch/cask)", ("batch", "1", {"inner": "0 + C(cask)"})),
        ("pastes", "(1 | cask:batch) + (1 | batch)", ("batch", "1", {"inner": "0 + cask"})),
        ("penicillin", "(1|plate) + (1|sample)", ("one", "0", {"p": "0+plate", "s": "0+sample"})),
    ],
)
def test_components_share_rows_with_bars(name, bars, options):
    data = load(name).assign(one=1)
    fixed = f"{data.select_dtypes('number').columns[0]} ~ 1"
    options = dict(zip(["groups", "re_formula", "vc_formula"], options, strict=True))
    # Another order of the rows leaves only the names to go by.
    other = data.sample(frac=1, random_state=0)
    assert_same_rows(
        rlmm(f"{fixed} + {bars}", data).fit_classical(),
        mixedlm(fixed, other, **options),
        rlmm(fixed, other, **options).fit_classical(),
    )


def test_factors_that_split_rows_alike_share_a_row():
    formulas = ["strength ~ (1 | batch/cask)", "strength ~ (1 | batch) + (1 | sample)"]
    assert_same_rows(*(rlmm(formula, load("pastes")).fit_classical() for formula in formulas))


def test_order_within_a_term_does_not_matter():
    formulas = ["y ~ x * t + (0 + x + t | g)", "y ~ t * x + (0 + t + x | g)"]
    assert_same_rows(*(rlmm(formula, load("growth")).fit_classical() for formula in formulas))


def test_different_effects_stay_apart():
    formulas = ["score ~ Machine + (1 | Worker)", "score ~ 0 + Machine + (1 | Worker:Machine)"]
    table = compare(*(rlmm(formula, load("machines")).fit_classical() for formula in formulas))
    assert (table.params.count(axis=1) == 1).all()
    assert list(table.sd_corr.count(axis=1)) == [1, 1, 2]
    assert table.summary_frame(formatted=True).loc["Intercept"].iloc[1] == ""


def test_each_fit_keeps_its_own_numbers(sleep):
    theirs = mixedlm("Reaction ~ Days", sleep, groups="Subject", re_formula="~Days")
    ours = rlmm(SLOPE, sleep).fit().get_robustcov_results(correction="CR3")
    table = compare(theirs, ours)
    assert_allclose(table.params.T, [theirs.fe_params, ours.params], rtol=1e-14)
    assert_allclose(table.bse.T, [theirs.bse_fe, ours.bse], rtol=1e-14)
    assert_allclose(table.sd_corr["MixedLM"].iloc[:2] ** 2, np.diag(theirs.cov_re))
    assert_allclose(table.sd_corr["DAStau"], ours.variance_components()["sd_corr"])
    assert "cluster (CR3)" in str(table)
    assert "(k=5.14" in table.summary_frame(formatted=True).loc["rho_b (Subject)", "DAStau"]


def test_saved_and_slimmed_fits(sleep):
    results = rlmm(SLOPE, sleep).fit()
    slim = pickle.loads(pickle.dumps(results))
    slim.remove_data()
    assert_same_rows(results, slim)


def test_doubtful_fits_are_flagged(sleep):
    singular = rlmm("Yield ~ 1 + (1 | Batch)", load("dyestuff2")).fit()
    with pytest.warns(ConvergenceWarning):
        stopped = rlmm(SLOPE, sleep).fit(maxiter=1)
    table = compare(singular, stopped, names=["flat", "early"])
    flags = table.summary_frame(formatted=True).loc[["Converged", "Singular"]]
    assert flags.to_numpy().tolist() == [["Yes", "No"], ["Yes", "No"]]
    assert "early did not converge" in repr(table)


def test_labels_are_escaped(sleep):
    results = rlmm("Reaction ~ I(Days < 5) + (1 | Subject)", sleep).fit()
    table = compare(results, names=["<b>50% & a_b"])
    assert "<b>50% & a_b" in table.as_text()
    assert "&lt;b&gt;50% &amp; a_b" in table._repr_html_()
    assert "Days &lt; 5" in table.as_html()
    assert r"50\% \& a\_b" in table.as_latex()
    assert r"\label{fits}" in table.as_latex("fits")


def test_plot_gets_each_fits_intervals(sleep, monkeypatch):
    monkeypatch.setattr("statsmodels_rlmm._plots.forest.plot_forest", lambda *frames, fig: frames)
    theirs = mixedlm("Reaction ~ Days", sleep, groups="Subject")
    ours = rlmm(SLOPE, sleep).fit(use_t=True)
    _, lower, upper = compare(theirs, ours, names=["MixedLM", "DAStau"]).plot(alpha=0.1)
    for name, results in (("MixedLM", theirs), ("DAStau", ours)):
        assert_allclose(np.c_[lower[name], upper[name]], results.conf_int(0.1).iloc[:2])


def test_bad_arguments(sleep):
    results = rlmm(SLOPE, sleep).fit_classical()
    with pytest.raises(TypeError, match="at least one"):
        compare()
    with pytest.raises(TypeError, match="separate arguments"):
        compare([results, results])
    with pytest.raises(TypeError, match=r"Argument 2 .* not RobustMixedLM"):
        compare(results, results.model)
    for names in (["a"], ["a", "a"], "ab"):
        with pytest.raises(ValueError, match="2 different names"):
            compare(results, results, names=names)
