"""Likelihood-ratio tests, and the test of each random effect."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, stats

from statsmodels_rlmm import RobustMixedLM, anova, norms, rlmm

from ..datasets import load
from .support import RATIOS, TABLES, classical, factorial, of_case

sf = stats.chi2.sf


@pytest.mark.parametrize("name", RATIOS)
def test_ratios_equal_lme4s_and_the_boundary_mixes_their_distribution(name):
    case = RATIOS[name]
    small, large = classical(case["small"]), classical(case["large"])
    statistic, df, pvalue = case["statistic"], case["df"], case["pvalue"]
    if on_boundary := name in ("slope", "both"):
        pvalue = (pvalue + sf(statistic, df - 1)) / 2
    assert_allclose(large.compare_lr_test(small), [statistic, pvalue, df], rtol=1e-5)
    table = anova(large, small, "lr")
    assert_allclose(table.iloc[0], [statistic, df, pvalue], rtol=1e-5)
    assert ("refitted by ML" in repr(table)) == (name in ("fixed", "both"))
    assert table.distribution == ("chi2 mixture" if on_boundary else "chi2")


def test_reml_ratios_do_not_depend_on_the_coding_or_the_source():
    large = classical("y ~ t + (t|g)")
    expected = large.compare_lr_test(classical("y ~ t + (1|g)"))
    theirs = sm.MixedLM.from_formula("y ~ t", factorial(), groups="g").fit()
    for small in (classical("y ~ I(100 * t + 7) + (1|g)"), theirs):
        assert_allclose(large.compare_lr_test(small), expected, rtol=1e-6)
    small, full = (classical(f"y ~ t + ({z}|g)", reml=False) for z in "1t")
    assert_allclose(large.compare_lr_test(small)[0], 2 * (full.llf - small.llf))


def test_robust_fits_have_no_likelihood_ratio():
    robust = rlmm("y ~ t + (1|g)", factorial()).fit("DASvar")
    with pytest.raises(ValueError, match="no likelihood"):
        robust.compare_lr_test(classical("y ~ 1 + (1|g)"))


@pytest.mark.parametrize("name", TABLES)
def test_classical_tests_of_random_effects_equal_ranova(name):
    table = of_case(name).test_random_effects().sort_values("statistic")
    expected = pd.DataFrame(TABLES[name]["random"]).sort_values("statistic")
    assert_allclose(table[["statistic", "df"]], expected[["statistic", "df"]], rtol=1e-6)
    pairs = zip(expected["statistic"], expected["df"], strict=True)
    mixed = [(sf(x, df) + (sf(x, df - 1) if df > 1 else 0)) / 2 for x, df in pairs]
    assert_allclose(table["pvalue"], mixed, rtol=1e-4)


def test_the_only_term_is_tested_against_weighted_least_squares():
    data = factorial()
    results = rlmm("y2 ~ x + (1|g)", data, weights="w", offset="off").fit_classical(reml=False)
    plain = sm.WLS(data["y2"] - data["off"], sm.add_constant(data["x"]), data["w"]).fit()
    assert_allclose(results.test_random_effects()["statistic"], 2 * (results.llf - plain.llf))


@pytest.mark.parametrize(
    ("part", "rows"),
    [
        ("(0 + b|g)", {"b | g": 5}),
        ("(t * k|g)", {"t:k | g": 4}),
        ("(0 + t + x|g)", {"t | g": 2, "x | g": 2}),
        ("cs(0 + b|g, hom=True)", {"cs(b | g)": 2}),
    ],
)
def test_which_effects_can_be_dropped(part, rows):
    assert classical(f"y ~ t + {part}").test_random_effects()["df"].to_dict() == rows


def test_a_factor_slope_gets_the_same_test_by_any_route():
    small, large = classical("y ~ t + (1|g)"), classical("y ~ t + (0 + b|g)")
    table = anova(small, large, "lr")
    assert_allclose(large.test_random_effects(), table, rtol=1e-6)
    tails = sf(table["statistic"].item(), [2, 3, 4, 5])
    exact = tails @ [2 - 2**0.5, 2**0.5, 2**0.5, 2 - 2**0.5] / 4  # the cone of 2 by 2 covariances
    assert table["pvalue"].item() == pytest.approx(exact, rel=0.05)


def test_a_term_that_the_fixed_effects_reproduce_is_not_tested():
    with pytest.warns(match="can reproduce"):
        results = rlmm("y ~ b + (1|g) + (1|b)", factorial()).fit_classical()
    assert results.test_random_effects()["pvalue"].isna().tolist() == [False, True]


def test_the_robust_statistic_is_the_ratio_of_data_winsorised_by_dense_matrices():
    data, norm = factorial().query("g < 25"), norms.SmoothHuber()
    data.loc[data["g"] == 3, "y"] += 15
    small, large = (rlmm(f"y ~ t + ({z}|g)", data, weights="w").fit("DASscore") for z in "1t")
    roots = np.sqrt(data["w"].to_numpy())
    random = pd.get_dummies(data["g"]).to_numpy() * np.sqrt(small.cov_re.iloc[0, 0] / small.scale)
    columns = roots[:, None] * np.hstack([small.model.exog, random])
    penalty = linalg.block_diag(np.zeros((2, 2)), np.eye(random.shape[1]))
    leverage = np.diag(columns @ np.linalg.solve(columns.T @ columns + penalty, columns.T))
    weights = norm.weights((small.resid * roots).to_numpy() / np.sqrt(small.scale * (1 - leverage)))
    effects = (small.ranef["g"] * small.re_weights["g"])["Intercept"]
    data["y"] = small.resid * weights + data["g"].map(effects)
    expected = rlmm("y ~ t + (t|g)", data, weights="w").fit_classical().test_random_effects()
    assert_allclose(large.test_random_effects(), expected, rtol=1e-4)


@pytest.mark.parametrize("setting", ["RSEn", "RSEmm"])
@pytest.mark.parametrize("part", ["(1|g)", "(x|g)"])
def test_gross_errors_neither_hide_nor_fake_an_effect(part, setting):
    rng, g, x = np.random.default_rng(0), np.repeat(np.arange(30), 6), np.tile(np.arange(6), 30)
    effects, noise = rng.normal(size=30)[g], rng.normal(size=180)
    real = effects
    if part == "(x|g)":
        real, noise = 0.6 * x * rng.normal(size=30)[g], noise + effects
    hidden, faked = real + noise, noise.copy()
    hidden[[3, 50, 100]] += 200
    faked[[4, 5]] += 30

    def pvalues(y):
        model = rlmm(f"y ~ x + {part}", {"y": y, "x": x, "g": g})
        fits = model.fit(setting=setting), model.fit_classical()
        return [fit.test_random_effects()["pvalue"].item() for fit in fits]

    (found, missed), (calm, fooled) = pvalues(hidden), pvalues(faked)
    assert max(found, fooled) < 0.01 and min(missed, calm) > 0.05


def test_a_constant_column_of_arrays_is_the_intercept():
    data = factorial()
    exog = sm.add_constant(data["t"].to_numpy())
    results = RobustMixedLM(data["y"], exog, data["g"], exog_re=exog).fit_classical()
    expected = classical("y ~ t + (t|g)").test_random_effects()
    assert_allclose(results.test_random_effects(), expected, rtol=1e-6)


def test_a_sequence_of_fits():
    """The statistics are those of lme4's anova(), which refits all three by ML."""
    data = load("sleepstudy")
    formulas = ["Days + (Days | Subject)", "1 + (1 | Subject)", "Days + (1 | Subject)"]
    fits = [rlmm(f"Reaction ~ {each}", data).fit_classical() for each in formulas]
    table = anova(*fits, "lr")
    assert table["statistic"].tolist() == pytest.approx([116.462, 42.139], abs=1e-3)
    assert table["df"].tolist() == [1, 2] and table.index[0] == "Days" and "(ML)" in table.title
    assert "fits 2, 3, 1" in table.notes[0]
    with pytest.raises(ValueError, match=r"fit 1 vs fit 3\. The models differ in their random"):
        anova(*fits)
    fits[0] = rlmm("Reaction ~ C(Days) + (1 | Subject)", data).fit_classical()
    expected = [anova(fits[1], fits[2]).iloc[0].tolist(), anova(fits[2], fits[0]).iloc[0].tolist()]
    assert anova(*fits).to_numpy().tolist() == expected
