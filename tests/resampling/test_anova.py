import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, linalg, stats
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import RobustMixedLM, anova, norms, rlmm
from statsmodels_rlmm._results.hypothesis_tests import variances

from ..datasets import load
from .support import panel, robust

WEIGHTED = {"weights": "w", "offset": "o"}


def classical(formula, data=None, **options):
    return rlmm(formula, panel() if data is None else data, **options).fit_classical()


def test_the_tables_of_the_feature_tour():
    small, large = (
        rlmm(f"Reaction ~ {fixed} + (Days | Subject)", load("sleepstudy")).fit("DASvar")
        for fixed in ("1", "Days")
    )
    table = anova(large)
    assert table["statistic"].round(1).to_dict() == {"Intercept": 1209.0, "Days": 43.3}
    assert table.loc["Days", "pvalue"] == pytest.approx(4.6e-11, abs=5e-13)
    pd.testing.assert_frame_equal(anova(small, large), table.loc[["Days"]], check_frame_type=False)
    large.use_t = True
    table = anova(large)
    assert table["df_denom"].round(1).tolist() == [36.3, 18.8]
    assert table.loc["Days", "pvalue"] == pytest.approx(2.8e-6, abs=5e-8)


@pytest.mark.parametrize("options", [{}, {"cov_type": "cluster", "use_t": True}])
def test_nested_fixed_effects_are_found_by_their_span(options):
    large = robust("y ~ x + f + (1 | g)").get_robustcov_results(
        **{"cov_type": "nonrobust", **options}
    )
    for formula, hypothesis, name in [
        ("I(2000 + x)", "f[T.b] = 0, f[T.c] = 0", "f"),
        ("x + I(f == 'a')", "f[T.b] = f[T.c]", "large vs small"),
        ("x + I(f == 'b')", "f[T.c] = 0", "f[T.c]"),
    ]:
        small, expected = classical(f"y ~ {formula}", groups="g"), large.wald_test(hypothesis)
        for table in (anova(small, large), anova(large, small)):
            assert_allclose(table.loc[name, "statistic"], expected.statistic)
            assert_allclose(table.loc[name, "pvalue"], expected.pvalue)


def test_mixedlm_and_array_models():
    data = panel()
    theirs = sm.MixedLM.from_formula("y ~ x + f", data, groups="g").fit()
    ours = classical("y ~ x + f + (1 | g)")
    assert_allclose(anova(theirs), anova(ours), rtol=1e-2, atol=1e-6)
    arrays = RobustMixedLM(data["y"].to_numpy(), np.ones((len(data), 1)), data["g"].to_numpy())
    assert anova(arrays.fit_classical(), theirs)["df"].item() == 3


@pytest.mark.parametrize(
    ("small", "large", "test", "message"),
    [
        ("y ~ x + (1|g)", "y ~ f + (1|g)", "wald", "not nested"),
        ("y ~ f + (1|g)", "y ~ 0 + f + (1|g)", "wald", "same model"),
        ("y ~ x + (x|g)", "y ~ x + (I(x + 2000)|g)", "bootstrap", "same model"),
        ("o ~ 1 + (1|g)", "y ~ x + (1|g)", "wald", "different responses"),
        ("y ~ 1 + (1|g)", "y ~ x + (x|g)", "wald", "test='bootstrap' or test='score'"),
        ("y ~ 1 + (1|g)", "y ~ x + (1|item)", "wald", "differ in their random"),
        ("y ~ 1 + cs(0 + f|g)", "y ~ x + ar1(0 + f|g, hom=False)", "wald", "differ in their"),
        ("y ~ 1 + (1|g)", "y ~ x + (1|g)", "bootstrap", "test='wald'"),
        ("y ~ x + (1|item)", "y ~ x + (x|g)", "bootstrap", "not nested"),
        ("y ~ x + (0 + o|g)", "y ~ x + (x|g)", "bootstrap", "not nested"),
        ("y ~ x + (1|g)", "y ~ x + (x|g)", "score", "one uncorrelated effect"),
        ("y ~ x + (1|g)", "y ~ x + (1|g/inner)", "score", "one grouping factor"),
        ("y ~ x + (1|g)", "y ~ x + (1|g) + (1|item)", "score", "one grouping factor"),
        ("y ~ 1 + (1|g)", "y ~ x + (x||g)", "score", "same fixed effects"),
    ],
)
def test_models_that_a_test_cannot_compare(small, large, test, message):
    with pytest.raises(ValueError, match=message):
        anova(classical(small), classical(large), test)


def test_different_data_and_idle_options_are_refused():
    data, small = panel(), classical("y ~ 1 + (1 | g)")
    for other, options, message in [
        (data[1:], {}, "different rows"),
        (data[::-1], {}, "different rows"),
        (data, {"weights": "w"}, "different weights"),
        (data, {"offset": "o"}, "different offsets"),
    ]:
        with pytest.raises(ValueError, match=message):
            anova(small, classical("y ~ x + (1 | g)", other, **options))
    for options in ({"nsim": 9}, {"null": "robust"}, {"test": "boot"}, {"test": "score"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            anova(small, **options)
    with pytest.raises(ValueError, match="same method"):
        anova(small, robust("y ~ 1 + (x || g)"), "bootstrap")


def quasi_deviance(small, large):
    totals = [
        2 * norms.SmoothHuber().rho(fit.resid * np.sqrt(fit.model.weights / small.scale)).sum()
        for fit in (small, large)
    ]
    return totals[0] - totals[1] if totals[0] - totals[1] >= 0.01 else 0


@pytest.mark.filterwarnings("ignore:DASvar lost a variance")
def test_the_bootstrap_test_refits_both_models_to_draws_from_the_small_one():
    data = panel(groups=10, size=10, slope_sd=1.5)
    small, large = (
        rlmm(f"y ~ x + {z}", data, **WEIGHTED).fit("DASvar") for z in ("(1|g)", "(x||g)")
    )
    table = anova(small, large, "bootstrap", nsim=3, rng=5)
    draws = small.simulate(3, rng=5).T
    expected = [quasi_deviance(small.refit(y), large.refit(y)) for y in draws]
    assert max(expected) > 0
    assert_allclose(table.replicates, expected, atol=1e-4)
    assert_allclose(table.loc["sd(x | g)"], [quasi_deviance(small, large), 1, 1 / 4, 3])


def test_a_variance_estimated_as_zero_has_pvalue_one():
    data = panel()
    data["y"] -= classical("y ~ x + g:x + (1 | g)", data).predict()
    small, large = classical("y ~ x + (1 | g)", data), classical("y ~ x + (x || g)", data)
    assert large.singular
    assert anova(small, large, "bootstrap", nsim=5, rng=0)["pvalue"].item() == 1


def test_outlying_groups_warn_and_the_robust_null_draws_without_them(monkeypatch):
    data, sources = panel(slope_sd=1), []
    data.loc[data["g"] == "g004", "y"] += 20
    small, large = (
        rlmm(f"y ~ x + {z}", data, weights="w").fit("DASvar") for z in ("(1|g)", "(x||g)")
    )

    def record(test, **_):
        sources.append([*test.null.estimates.fixed, test.null.estimates.sigma])
        return [("interior", 0.0)]

    monkeypatch.setattr(variances, "replicate", record)
    with pytest.warns(ValueWarning, match="g 'g004'.*null='robust'"):
        plain = anova(small, large, "bootstrap")
    table = anova(small, large, "bootstrap", null="robust")
    assert table["statistic"].item() == plain["statistic"].item() > 0
    kept = data[data["g"].map(small.re_weights["g"]["Intercept"]) >= 0.65]
    trimmed = rlmm("y ~ x + (1|g)", kept, weights="w").fit("DASvar")
    assert_allclose(sources, [[*fit.params, np.sqrt(fit.scale)] for fit in (small, trimmed)], 1e-6)


def test_the_robust_null_says_when_it_cannot_trim():
    data = panel().assign(pair=lambda frame: frame["g"].isin(["g001", "g002"]))
    data["y"] += data["g"].map({"g001": 20, "g002": -20}).fillna(0)
    small, large = (rlmm(f"y ~ pair + {z}", data).fit("DASvar") for z in ("(1|g)", "(x||g)"))
    with pytest.warns(ValueWarning, match="untrimmed fit, because the model cannot be fitted"):
        anova(small, large, "bootstrap", nsim=1, null="robust", rng=0)


def dense_contributions(results, data):
    psi, contributions = norms.SmoothHuber().psi, {}
    kappa = integrate.quad(lambda z: float(psi(z)) ** 2 * stats.norm.pdf(z), -9, 9)[0]
    data = data.assign(r=results.model.endog - results.predict())
    for label, rows in data.groupby("g"):
        z = np.column_stack([np.ones(len(rows)), rows["x"]]) * np.sqrt(rows[["w"]].to_numpy())
        covariance = z @ results.cov_re.to_numpy() @ z.T + results.scale * np.eye(len(rows))
        root = linalg.inv(linalg.sqrtm(covariance)) * np.sqrt(rows["w"].to_numpy())
        r, v = root @ rows["r"].to_numpy(), root @ rows["inner"].to_numpy()
        contributions[label] = (v @ psi(r)) ** 2 - kappa * v @ v
    return pd.Series(contributions)


def test_the_score_test_matches_dense_covariance_matrices():
    data = panel(slope_sd=1).sample(frac=1, random_state=0)
    small = rlmm("y ~ x + (x | g)", data, **WEIGHTED).fit("DASvar")
    large = classical("y ~ x + (0 + inner | g) + (x | g)", data, **WEIGHTED)
    table = pickle.loads(pickle.dumps(anova(small, large, "score", nsim=1, rng=0)))
    fits = [small, *map(small.refit, small.simulate(1, rng=0).T)]
    sums = [dense_contributions(fit, data) for fit in fits]
    assert_array_equal(table.contributions.index, sums[0].index)
    assert_allclose(table.contributions, sums[0], atol=1e-6)
    observed, *drawn = (s.sum() / np.linalg.norm(s - s.mean()) for s in sums)
    assert_allclose([table["statistic"].item(), *table.replicates], [observed, *drawn], atol=1e-5)
    assert table["pvalue"].item() == (1 + np.sum(np.array(drawn) >= observed)) / 2


def test_the_score_test_reads_mixedlm_components():
    data, options = panel(slope_sd=1), {"groups": "g", "re_formula": "1"}
    small = classical("y ~ x", data, **options)
    tables = [
        anova(small, large, "score", nsim=19, rng=0)
        for large in (
            classical("y ~ x", data, vc_formula={"slope": "0 + x"}, **options),
            classical("y ~ x + (x || g)", data),
        )
    ]
    assert_allclose(tables[0], tables[1])
    assert tables[0]["pvalue"].item() == 1 / 20


@pytest.mark.filterwarnings("ignore:The small fit downweights")
def test_automatic_fits_are_compared_by_one_method():
    data = panel(seed=3)
    models = [rlmm(f"y ~ x + {z}", data) for z in ("(1|g)", "(x||g)")]
    small, large = (model.fit() for model in models)
    assert (small.method, large.method) == ("DAStau", "DASscore")
    table = anova(small, large, "bootstrap", nsim=1, rng=0)
    named = anova(*(model.fit("DASscore") for model in models), "bootstrap", nsim=1, rng=0)
    assert_allclose([*table.iloc[0], *table.replicates], [*named.iloc[0], *named.replicates], 1e-5)
    assert "refitted by DASscore" in repr(table) and not named.notes


@pytest.mark.filterwarnings("ignore:DASvar lost a variance")
def test_robustlmms_tests_warn_where_they_miss_their_level():
    data = panel().eval("x = x + 3")
    small, large = (rlmm(f"y ~ x + {z}", data).fit("DASvar") for z in ("(1|g)", "(x||g)"))
    with pytest.warns(ValueWarning, match="rejects too rarely"):
        anova(small, large, "bootstrap", nsim=1, rng=0)
    assert not anova(small, large, "score", nsim=1, rng=0).notes
    data.loc[data["g"] == "g004", "y"] += 20
    data["centred"] = data["x"] - 3
    small = rlmm("y ~ x + (1|g)", data).fit("DASvar")
    anova(small, classical("y ~ x + (centred||g)", data), "score", nsim=1, rng=0)
    with pytest.warns(ValueWarning, match="'g004'.*not centred"):
        anova(small, classical("y ~ x + (x||g)", data), "score", nsim=1, rng=0)
