"""Marginal means and slopes, their comparisons, and shares of variance."""

import pickle
from contextlib import nullcontext
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import RobustMixedLM, rlmm
from statsmodels_rlmm._inference.multiplicity import METHODS
from statsmodels_rlmm._inference.studentized_range import StudentizedRange

from ..datasets import load
from .support import recorded, with_factors

EMMEANS = recorded("emmeans")


@cache
def fit(fixed):
    return rlmm(f"y ~ {fixed} + (1|g)", with_factors()).fit("DASvar", use_t=True)


@pytest.mark.parametrize("name", EMMEANS)
def test_equals_emmeans(name):
    case = EMMEANS[name]
    holed = case["data"] == "holed"
    with pytest.warns(ValueWarning, match="dropped") if holed else nullcontext():
        model = rlmm(case["ours"] + " + (1|g)", with_factors(case["data"]), **case.get("model", {}))
    results, options = model.fit_classical(), {"by": case.get("by"), "at": case.get("at")}
    with pytest.warns(ValueWarning, match="do not determine") if holed else nullcontext():
        if "slope" in case:
            ours = results.marginal_slopes(case["slope"], **options)
        else:
            ours = results.marginal_means(case["factor"], **options)
    for table, key in [(ours.summary_frame(), "summary"), (ours.pairwise(case["adjust"]), "pairs")]:
        expected = pd.DataFrame(case[key], dtype=float)
        assert_allclose(table[expected.columns], expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "fixed", ["C(a, Sum) * C(b, Helmert) * x", "0 + C(a, Poly) * C(b, Treatment('v')) * center(x)"]
)
def test_coding_does_not_matter(fixed):
    one, other = fit("a * b * x"), fit(fixed)
    for table in (
        lambda r: r.marginal_means("a").summary_frame(),
        lambda r: r.marginal_means("a", by="b", at={"x": 1}).pairwise(),
        lambda r: r.marginal_slopes("x", by="b").pairwise(),
    ):
        pd.testing.assert_frame_equal(table(one), table(other), rtol=1e-4, atol=1e-6)


def test_labels_follow_the_levels():
    results = fit("C(a, levels=['s', 'r', 'q', 'p']) + b + C(dose)")
    means = results.marginal_means("a", by=["b", "C(dose)"])
    assert means.summary_frame().index[:2].tolist() == [("u", 5, "s"), ("u", 5, "r")]
    assert means.pairwise().index.names == ["b", "dose", "contrast"]
    row = pd.DataFrame({"a": ["q"], "b": "v", "dose": 20})
    assert_allclose(means.summary_frame().loc[("v", 20, "q"), "estimate"], results.predict(row))
    assert results.marginal_means(None).summary_frame().index.tolist() == ["overall"]
    assert "std_err" in repr(means) and "<table" in means._repr_html_()


def test_slopes_are_derivatives_also_at_the_ends_of_a_spline():
    results = fit("t + I(t**2) + I(t**3) + np.log(w)")
    t = with_factors()["t"].agg(["min", "median", "max"]).to_numpy()
    expected = np.polyval(results.params.to_numpy()[3:0:-1] * [3, 2, 1], t)
    for each in (results, fit("bs(t, df=3) + np.log(w)")):
        slopes = each.marginal_slopes("t", by="t", at={"t": t}).summary_frame()
        assert_allclose(slopes["estimate"], expected, rtol=1e-4)
    slope = results.marginal_slopes("w", at={"w": 1e-7}).summary_frame()
    assert_allclose(slope["estimate"], results.params["np.log(w)"] * 1e7, rtol=1e-7)


def test_equal_slopes_differ_by_exactly_zero():
    pairs = fit("a + x").marginal_slopes("x", by="a").pairwise()
    assert (pairs[["estimate", "std_err", "ci_upper"]] == 0).all(axis=None)
    assert pairs["pvalue"].isna().all()


def test_many_factors_need_no_full_grid():
    data, rng = with_factors(), np.random.default_rng(0)
    names = [f"f{j}" for j in range(30)]
    data[names] = rng.choice(list("abc"), (len(data), 30))
    results = rlmm(f"y ~ {' + '.join(names)} + (1|g)", data).fit_classical()
    expected = results.params.iloc[0] + results.params.iloc[3:].sum() / 3
    assert_allclose(results.marginal_means("f0").summary_frame().loc["a", "estimate"], expected)
    with pytest.raises(ValueError, match="too many"):
        results.marginal_means(names)


def test_aliased_covariates_leave_the_other_estimates():
    with pytest.warns(ValueWarning, match="dropped"):
        results = fit("a + t + x + I(0.3 * x + 0.1)")
    for table in (
        lambda r: r.marginal_means("a").pairwise(),
        lambda r: r.marginal_slopes("t").summary_frame(),
        lambda r: r.marginal_slopes("x").summary_frame(),
    ):
        pd.testing.assert_frame_equal(table(results), table(fit("a + t + x")), rtol=1e-6)


def test_tukey_counts_only_the_means_that_can_be_compared():
    with pytest.warns(ValueWarning):
        results = rlmm("y ~ a * b + (1|g)", with_factors("holed")).fit(use_t=True)
        pairs = results.marginal_means("a").pairwise()
    expected = results.marginal_means("a", at={"a": list("qrs")}).pairwise()
    pd.testing.assert_frame_equal(pairs.dropna(), expected)


def test_matrices_dates_booleans_and_categoricals():
    data = with_factors()
    data = {
        **data,
        "m": data[["x", "t"]].to_numpy(),
        "flag": data["z"] > 0,
        "a": pd.Categorical(data["a"], list("sqrpz")),
        "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(data["dose"], "D"),
    }
    results = rlmm("y ~ a + m + flag + C(day) + (1|g)", data).fit("DASvar", use_t=True)
    expected = fit("a + x + t + z + C(dose)").marginal_means("a").summary_frame().loc[list("sqrp")]
    assert_allclose(results.marginal_means("a").summary_frame(), expected, rtol=1e-4, atol=1e-8)
    assert len(results.marginal_means("day", by="flag").pairwise()) == 6


@pytest.mark.parametrize("method", METHODS[3:])
def test_adjustments_are_those_of_multipletests(method):
    means = fit("a + x").marginal_means("a")
    expected = multipletests(means.pairwise("none")["pvalue"], method=method)[1]
    assert_allclose(means.pairwise(method)["pvalue"], expected)


@pytest.mark.parametrize("count", [3, 12, 200])
def test_studentized_range_equals_scipy(count):
    law, df = StudentizedRange(count), np.array([1, 2.5, 17, 900, np.inf])
    for alpha in (0.9, 0.05, 1e-3):
        critical = law.isf(alpha, df)
        assert_allclose(stats.studentized_range.sf(critical[1:], count, df[1:]), alpha, rtol=1e-5)
        assert_allclose(law.isf(alpha, df[:1]), critical[0])


def test_the_range_of_two_is_student_far_into_the_tail():
    t, df = (a.ravel() for a in np.meshgrid([0, 0.01, 2, 8, 25], [1, 4, 60, 1e4, np.inf]))
    assert_allclose(StudentizedRange(2).sf(t * 2**0.5, df), 2 * stats.t.sf(t, df), rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.marginal_means("g"), "factor must name a column.*'a', 'dose', 'w'"),
        (lambda r: r.marginal_means("a", by="a"), "named twice"),
        (lambda r: r.marginal_means("a", at={"np.log(w)": 1}), "at must name a column"),
        (lambda r: r.marginal_means("a", at={"dose": 7}), "unknown level 7"),
        (lambda r: r.marginal_means("a", at={"w": "high"}), r"at\['w'\]"),
        (lambda r: r.marginal_means("a", at={"w": []}), "distinct values"),
        (lambda r: r.marginal_means("a", at={"w": -1}), "not finite"),
        (lambda r: r.marginal_means("w").pairwise(), "only one estimate"),
        (lambda r: r.marginal_means("a").pairwise("dunnett"), "method must be"),
        (lambda r: r.marginal_means("a").summary_frame(95), "alpha"),
        (lambda r: r.marginal_slopes("dose"), "no numeric covariate"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(ValueError, match=message):
        call(fit("a + C(dose) + np.log(w)"))


def test_models_without_a_grid():
    data = with_factors()
    with pytest.raises(ValueError, match="depends on the other rows"):
        fit("a + x.rank()").marginal_means("a")
    with pytest.raises(ValueError, match="built from a formula"):
        RobustMixedLM(data["y"], data[["x"]], data["g"]).fit().marginal_slopes("x")


def test_saved_results():
    results = fit("a * np.log(w) + bs(t, df=4)")
    loaded = pickle.loads(pickle.dumps(results))
    means, expected = loaded.marginal_means("a"), results.marginal_means("a").pairwise()
    loaded.remove_data()
    pd.testing.assert_frame_equal(means.pairwise(), expected)
    with pytest.raises(ValueError, match="remove_data"):
        loaded.marginal_means("a")
    loaded = pickle.loads(pickle.dumps(loaded))
    for name in ("rsquared_marginal", "rsquared_conditional", "icc"):
        assert getattr(loaded, name) == getattr(results, name)
    assert "np.log(w)" in str(summary_col([results, loaded]))


def test_shares_of_variance_from_the_published_fit_of_sleepstudy():
    results = rlmm("Reaction ~ Days + (Days|Subject)", load("sleepstudy")).fit_classical()
    days = np.tile(np.arange(10), 18)
    fixed = np.var(10.467 * days, ddof=1)
    random = np.mean(612.10 + 2 * 9.60 * days + 35.07 * days**2)
    total = fixed + random + 654.94
    assert_allclose(
        [results.rsquared_marginal, results.rsquared_conditional, results.icc],
        [fixed / total, (fixed + random) / total, random / (random + 654.94)],
        rtol=2e-4,
    )


def test_icc_of_crossed_and_singular_fits():
    results = rlmm("diameter ~ 1 + (1|plate) + (1|sample)", load("penicillin")).fit()
    variances = results.variance_components()["cov"]
    assert_allclose([results.icc, results.rsquared_conditional], 1 - variances[2] / variances.sum())
    assert rlmm("Yield ~ 1 + (1|Batch)", load("dyestuff2")).fit_classical().icc == 0


def test_shares_ignore_the_scale_of_prior_weights_and_the_origin_of_slopes():
    data = with_factors()
    one = rlmm("y ~ t + (t|g)", data, weights="w").fit_classical()
    other = rlmm("y ~ t + (t|g)", data.assign(t=data["t"] + 9, w=data["w"] * 50), weights="w")
    other = other.fit_classical()
    assert_allclose([one.icc, one.rsquared_marginal], [other.icc, other.rsquared_marginal], 1e-5)
