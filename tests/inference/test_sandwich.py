"""Cluster sandwiches against clubSandwich, dense computations and deletion refits."""

import pickle
from contextlib import nullcontext
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.robust.norms import LeastSquares, TukeyBiweight
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import rlmm
from statsmodels_rlmm._inference.deletion import cluster_deletion
from statsmodels_rlmm._model import fitting

from ..cases import assert_covariance
from ..datasets import load
from .support import recorded, with_factors

CLUBSANDWICH = recorded("clubsandwich")
LEAST_SQUARES = dict.fromkeys(["rho_e", "rho_b", "rho_sigma_e", "rho_sigma_b"], LeastSquares())
CROSSED = "y ~ x + (x|subject) + (1|item)"


@cache
def classical(formula, data):
    return rlmm(formula, with_factors(data)).fit_classical()


def deletion(results, labels):
    return cluster_deletion(results._fit.effects_jacobian, pd.factorize(labels)[0])


def dense(results):
    """Return X, V and y with rows scaled by their prior weights; V is relative to the scale."""
    design, factors = results._fit.design, results._fit.estimates.factors
    root = (
        np.ones(design.nobs)
        if design.residual.weights is None
        else np.sqrt(design.residual.weights)
    )
    marginal = np.eye(design.nobs)
    for term, factor in zip(design.terms, factors, strict=True):
        for part in term.parts:
            values = root[:, None] * part.values @ factor
            marginal += values @ values.T * np.equal.outer(part.codes, part.codes)
    return design.exog * root[:, None], marginal, design.endog * root


def dense_deletion(results, labels):
    x, v, y = dense(results)
    changes = []
    for label in pd.unique(labels):
        kept = np.asarray(labels != label)
        weighted = np.linalg.solve(v[np.ix_(kept, kept)], x[kept]).T
        changes.append(results.params - np.linalg.solve(weighted @ x[kept], weighted @ y[kept]))
    return np.transpose(changes)


def dense_cr2(results, labels):
    x, v, y = dense(results)
    weighted = np.linalg.solve(v, x)
    bread, residuals = np.linalg.inv(x.T @ weighted), y - x @ results.params
    influences = []
    for label in pd.unique(labels):
        own = np.flatnonzero(labels == label)
        block = v[np.ix_(own, own)]
        upper = linalg.cholesky(block)
        sizes, axes = np.linalg.eigh(upper @ (block - x[own] @ bread @ x[own].T) @ upper.T)
        adjustment = upper.T @ (axes / np.sqrt(sizes)) @ axes.T @ upper
        influences.append(bread @ weighted[own].T @ adjustment @ residuals[own])
    return np.transpose(influences) @ influences


@pytest.mark.parametrize("name", CLUBSANDWICH)
@pytest.mark.parametrize("robust_solver", [False, True])
def test_equals_clubsandwich(name, robust_solver):
    case = CLUBSANDWICH[name]
    results = classical(case["formula"], case["data"])
    if robust_solver:
        results = results.model.fit("DASvar", **LEAST_SQUARES)
    for correction, expected in case["expected"].items():
        saturated = name == "leverage_one"
        with pytest.warns(ValueWarning, match="alone determine") if saturated else nullcontext():
            ours = results.get_robustcov_results(groups=case["groups"], correction=correction)
        assert_covariance(ours.cov_params(), expected["cov"], ours.params.index, 1e-5)
        assert_allclose(ours.df_satterthwaite(np.array(case["contrasts"])), expected["df"], 1e-5)


@settings(max_examples=8)
@given(
    seed=st.integers(0, 1000),
    spread=st.sampled_from([0, 1, 30]),
    random=st.sampled_from(["(x|g)", "(1|g/a)", "(1|g:a) + (1|g:b)"]),
)
def test_corrections_equal_dense_ones_with_prior_weights(seed, spread, random):
    rng, n = np.random.default_rng(seed), 90
    g, a, b = rng.choice(6, n, p=[0.5, 0.2, 0.1, 0.1, 0.05, 0.05]), *rng.integers(3, size=(2, n))
    y = rng.normal(size=n) + spread * (rng.normal(size=6)[g] + rng.normal(size=(6, 3))[g, a])
    data = pd.DataFrame({"y": y, "g": g, "a": a, "b": b, "x": rng.normal(size=n)})
    results = rlmm(f"y ~ x + {random}", data, weights=rng.uniform(0.2, 3, n)).fit_classical()
    changes = dense_deletion(results, g)
    for correction, expected in [("CR2", dense_cr2(results, g)), ("CR3", changes @ changes.T)]:
        ours = results.get_robustcov_results(groups="g", correction=correction).cov_params()
        assert_covariance(ours, expected, ours.index, 1e-5)


def test_variance_components_of_mixedlm():
    data = with_factors()
    results = rlmm("y ~ x", data, groups="g", vc_formula={"b": "0 + C(b)"}, re_formula="1")
    results = results.fit_classical(cov_type="cluster", cov_kwds={"correction": "CR2"})
    assert_allclose(results.cov_params(), dense_cr2(results, data["g"]), rtol=1e-5)


@pytest.mark.parametrize("labels", ["g", "region", "b"])
def test_deletion_is_exact_for_one_term_even_if_clusters_cut_it(labels):
    data = with_factors()
    results = rlmm("y ~ x + t + z + (t|g)", data, weights="w").fit_classical()
    expected = dense_deletion(results, data[labels])
    assert_allclose(deletion(results, data[labels]), expected, atol=1e-7)


@pytest.mark.parametrize("labels", ["subject", "item"])
def test_deletion_is_close_in_a_crossed_design(labels):
    results, labels = classical(CROSSED, "crossed"), load("crossed")[labels]
    expected = dense_deletion(results, labels)
    assert np.linalg.norm(deletion(results, labels) - expected) < 0.1 * np.linalg.norm(expected)


@pytest.mark.parametrize("options", [{}, {"design_weights": "eta"}, {"rho_e": TukeyBiweight()}])
@pytest.mark.filterwarnings("ignore:DASvar lost a variance")
def test_robust_cr3_is_the_newton_jackknife(options):
    data = with_factors()
    results = rlmm("y ~ x + t + z + (t|g)", data).fit("DASvar", **options)
    effects = results._fit.effects_jacobian
    unit = np.eye(len(effects.unknowns))
    rows, penalty = effects.along_rows(unit), np.array([effects.penalise(e) for e in unit])
    changes = []
    for label in data["g"].unique():
        own = (data["g"] == label).to_numpy()
        hessian = (rows * effects.slope * ~own) @ rows.T + penalty
        changes.append(
            effects.fixed_units @ np.linalg.solve(hessian, rows @ (effects.psi * own))[-4:]
        )
    cr2, cr3, plain = (
        results.get_robustcov_results(correction=each) for each in ("CR2", "CR3", "none")
    )
    assert_covariance(cr3.cov_params(), np.transpose(changes) @ changes, cr3.params.index, 1e-5)
    assert (plain.bse < cr2.bse).all() and (cr2.bse < cr3.bse).all()
    assert_allclose(cr2.bse, np.sqrt(plain.bse * cr3.bse), rtol=0.01)


@pytest.mark.parametrize("norm", [None, TukeyBiweight()])
def test_an_arm_of_three_clusters_with_two_outlying_stays_finite(norm):
    data = with_factors("panel").assign(arm=lambda d: 1.0 * (d["g"] < 3))
    clean = rlmm("y ~ x + t + arm + (1|g)", data).fit()
    data["y"] += 40 * (data["g"] == 0) - 40 * (data["g"] == 1)
    results = rlmm("y ~ x + t + arm + (1|g)", data).fit(rho_b=norm, start_params=clean)
    with pytest.warns(ValueWarning, match="fewer than three clusters determine 'arm', so"):
        plain = results.get_robustcov_results()
    for correction in ("CR2", "CR3"):
        # The biweight rejects two clusters outright, which leaves the third with leverage 1.
        with pytest.warns(ValueWarning, match="alone") if norm else nullcontext():
            ours = results.get_robustcov_results(correction=correction, use_t=True)
        assert ours.bse["arm"] < 40
        assert_allclose(ours.bse[:3], plain.bse[:3], rtol=0.1)
        assert ours.df_satterthwaite().between(1, results.ngroups["g"]).all()


def test_clusters_with_fewer_rows_than_fixed_effects():
    data = with_factors().groupby("g").head(3)
    results = rlmm("y ~ a + x + t + z + (1|g)", data).fit_classical()
    ours = results.get_robustcov_results(correction="CR2").cov_params()
    assert_covariance(ours, dense_cr2(results, data["g"]), ours.index, 1e-6)


@pytest.mark.parametrize("correction", ["CR2", "CR3"])
def test_a_dummy_for_one_cluster_leaves_the_other_effects_alone(correction):
    data = with_factors()
    with pytest.warns(ValueWarning, match="1 of the clusters in 'g' alone"):
        options = {"cov_type": "cluster", "cov_kwds": {"correction": correction}}
        ours = rlmm("y ~ x + t + first + (1|g)", data).fit(**options)
    without = rlmm("y ~ x + t + (1|g)", data.query("g > 0")).fit(**options)
    assert_allclose(ours.bse[:3], without.bse, rtol=0.05)
    assert_allclose(ours.df_satterthwaite()[:3], without.df_satterthwaite(), rtol=0.05)


def test_a_cluster_with_thousands_of_levels():
    rng, g = np.random.default_rng(0), np.arange(9000) // 3
    data = pd.DataFrame(
        {"g": g, "site": g // 1500, "y": rng.normal(size=9000) + rng.normal(size=3000)[g]}
    )
    results = rlmm("y ~ 1 + (1|g)", data).fit_classical()
    ours = results.get_robustcov_results(groups="site", correction="CR2")
    assert_allclose(ours.bse, data.groupby("site")["y"].mean().sem(), rtol=1e-6)
    assert_allclose(ours.df_satterthwaite(), 1)


@pytest.mark.filterwarnings("ignore:With only")
@pytest.mark.parametrize("correction", ["none", "G1"])
def test_multiway_equals_a_dense_computation(correction):
    results, data = classical("y ~ x + (1|subject) + (1|item)", "crossed"), load("crossed")
    x, v, _ = dense(results)
    weighted = np.linalg.solve(v, x)
    bread = np.linalg.inv(x.T @ weighted)
    # Row i's share: its residual along V^-1 X, less an equal part of its levels' penalties.
    scores = weighted * results.resid.to_numpy()[:, None]
    for name in results.ranef:
        pull = pd.DataFrame(weighted).groupby(data[name]).transform("mean").to_numpy()
        scores += pull * results.ranef[name]["Intercept"][data[name]].to_numpy()[:, None]
    expected = np.zeros((2, 2))
    for sign, keys in [(1, ["subject"]), (1, ["item"]), (-1, ["subject", "item"])]:
        sums = pd.DataFrame(scores).groupby([data[key] for key in keys]).sum().to_numpy() @ bread
        expected += sign * sums.T @ sums * (len(sums) / (len(sums) - 1)) ** (correction == "G1")
    for groups in (None, ["subject", "item"], data[["item", "subject"]].to_numpy()):
        ours = results.get_robustcov_results(groups=groups, correction=correction)
        assert_allclose(ours.cov_params(), expected, rtol=1e-6)
        assert_allclose(ours.df_satterthwaite(), min(results.ngroups.values()) - 1)


@pytest.mark.parametrize("correction", ["CR2", "CR3"])
@pytest.mark.parametrize(
    ("groups", "cause"), [(None, "are crossed"), ("subject", "'subject' cuts through 'item'")]
)
def test_dependent_clusters_are_refused_before_fitting(correction, groups, cause, monkeypatch):
    monkeypatch.setattr(fitting, "run", None)
    options = {"correction": correction, "groups": groups}
    with pytest.raises(ValueError, match=f"{cause}.*G1"):
        rlmm(CROSSED, load("crossed")).fit(cov_type="cluster", cov_kwds=options)


def test_clusters_that_cut_a_factor_are_warned_about():
    results = classical("y ~ x + (1|school) + (1|school:room)", "nested")
    with pytest.warns(ValueWarning, match="cut through the random effects of 'school'"):
        results.get_robustcov_results(groups="school:room")


@pytest.mark.parametrize("correction", ["none", "G1"])
def test_few_clusters_are_warned_about(correction):
    results, g = classical("y ~ x + (1|g)", "growth"), load("growth")["g"]
    results.get_robustcov_results(groups=g % 20, correction=correction)
    with pytest.warns(ValueWarning, match="only 19 clusters.*CR2"):
        results.get_robustcov_results(groups=g % 19, correction=correction)
    with pytest.raises(ValueError, match="one level only"):
        results.get_robustcov_results(groups=g * 0, correction=correction)


@pytest.mark.parametrize("correction", ["G1", "CR2"])
def test_labels_follow_dropped_and_shuffled_rows(correction):
    data = with_factors().assign(site=lambda d: "s" + (d["g"] % 21).astype(str))
    data.loc[::7, "x"] = np.nan
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "site", "correction": correction}}
    expected = rlmm("y ~ x + (1|g)", data.dropna()).fit(**options).bse
    data = data.sample(frac=1, random_state=0)
    results = rlmm("y ~ x + (1|g)", data).fit()
    site = data["site"]
    for groups in ("site", site.sort_index(), site.to_numpy(), data.dropna()["site"].tolist()):
        ours = results.get_robustcov_results(groups=groups, correction=correction)
        assert_allclose(ours.bse, expected, rtol=1e-6)


def test_saved_results():
    results = classical("y ~ x + (1|g)", "growth").get_robustcov_results(
        correction="CR2", use_t=True
    )
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(loaded.t_test("x = Intercept").pvalue, results.t_test("x = Intercept").pvalue)
    loaded.remove_data()
    assert_allclose(loaded.conf_int(), results.conf_int())
    assert_allclose(loaded.t_test("x = Intercept").pvalue, results.t_test("x = Intercept").pvalue)
