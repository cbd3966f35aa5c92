"""Limits and constants of the method that ordinary fits seldom reach, or hide in their noise."""

from itertools import count

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.robust.norms import HuberT, TukeyBiweight

from statsmodels_rlmm import Ransac, norms, rlmm
from statsmodels_rlmm._estimator import design_weights
from statsmodels_rlmm._estimator.consistency.methods import lineariser_of
from statsmodels_rlmm._estimator.method import Method
from statsmodels_rlmm._estimator.starts import ransac, s_estimate
from statsmodels_rlmm._estimator.starts.subsamples import cluster_subsamples
from statsmodels_rlmm._problem import Problem
from statsmodels_rlmm.norms._settings import resolve_norms

from .. import oracle
from .support import panel, spreads


@pytest.mark.parametrize("family", [norms.SmoothHuber, HuberT])
@pytest.mark.parametrize("dim", range(2, 8))
def test_tabulated_constant_of_a_block_gives_95_percent(dim, family):
    chosen = resolve_norms("RSEn", family(), None, None, None, ["g"], [dim])
    assert norms.efficiency(chosen.b[0].norm, "size", dim) == pytest.approx(0.95, abs=3e-4)


@pytest.mark.parametrize(
    ("method", "rho", "rho_sigma", "deviation", "which", "limit"),
    [
        ("DASvar", HuberT(3), None, 3.0, "tau", 0.01),
        ("DAStau", TukeyBiweight(2), norms.Squared(norms.SmoothHuber(2.28)), 3.0, "tau", 1),
        ("DAStau", TukeyBiweight(2), norms.Squared(norms.SmoothHuber(2.28)), 0.1, "T", 1),
    ],
)
def test_floor_of_dasvar_and_caps_of_dastau(method, rho, rho_sigma, deviation, which, limit):
    data = panel(0, groups=6, rows=4).eval("alone = index == 0")  # a row of leverage 1
    design = rlmm("y ~ x + alone + (1|g)", data)._spec.design
    chosen = resolve_norms("RSEn", rho, rho, rho_sigma, rho_sigma, ["g"], [1])
    problem, factors = Problem(design), [np.full((1, 1), deviation)]
    eta = np.linspace(1, 0.4, len(data))
    lineariser = lineariser_of(problem, Method(method, chosen, eta))
    linearised = lineariser.at(factors)
    calibration = lineariser.calibrate(linearised)
    ours = calibration.tau**2, calibration.block_variance(linearised, 0).ravel()
    dense = [each.ravel() for each in oracle.Oracle(design, chosen, method, eta).shapes(factors)]
    assert_allclose(np.hstack(ours), np.hstack(dense), rtol=1e-6)
    assert limit in dense[which == "T"]


def visits(seed, covariance):
    """Make 25 groups with four rows at each of three visits."""
    rng = np.random.default_rng(seed)
    g, v = np.divmod(np.arange(300) // 4, 3)
    effects = rng.multivariate_normal(np.zeros(3), covariance, 25)
    errors = rng.standard_t(5, (75, 4))
    if np.linalg.matrix_rank(covariance) < 3:  # less noise between visits than within them
        errors -= 0.8 * errors.mean(axis=1, keepdims=True)
    return pd.DataFrame({"y": effects[g, v] + errors.ravel(), "g": g, "v": v})


@pytest.mark.parametrize("hom", [False, True])
@pytest.mark.parametrize("structure", ["cs", "ar1"])
def test_projection_of_a_covariance_that_lacks_the_structure(structure, hom):
    data = visits(0, [[4, 3, -1], [3, 9, 2], [-1, 2, 6]])
    results = rlmm(f"y ~ 1 + {structure}(0 + C(v)|g, hom={hom})", data).fit("DASvar")
    fit, found = results._fit, results._fit.estimates
    ours = oracle.Solution(
        found.fixed, found.sigma, list(found.factors), [found.spherical[0].T], found.fixed_cov
    )
    plain = oracle.Oracle(fit.design, fit.method.norms, "DASvar").solve(ours, tol=1e-7)
    assert_allclose(ours.covariances, plain.covariances, rtol=1e-5)


@pytest.mark.parametrize(
    ("structure", "covariance", "limit"),
    [
        ("cs", np.ones((3, 3)), 1),
        ("cs", 1.5 * np.eye(3) - 0.5, -0.5),
        ("ar1", np.ones((3, 3)), 0.999),
        ("ar1", np.outer([1, -1, 1], [1, -1, 1]), -0.999),
    ],
)
def test_limits_of_a_structured_correlation(structure, covariance, limit):
    model = rlmm(f"y ~ 1 + {structure}(0 + C(v)|g, hom=True)", visits(1, 4 * covariance))
    results = model.fit("DASvar")
    assert results.singular
    assert spreads(results)[3] == pytest.approx(limit, abs=1e-9)


@pytest.mark.parametrize("width", [1, 3])
def test_mcd_weights_use_the_true_distance_of_normal_predictors(width):
    """Normal quantiles on a low-discrepancy set leave little sampling error."""
    points = stats.norm.ppf(stats.qmc.Sobol(width, seed=0).random_base2(10))
    points[:4] *= 10 / np.linalg.norm(points[:4], axis=1, keepdims=True)
    exog = np.column_stack([np.ones(len(points)), 5 + points @ np.tri(width)])
    weights, _ = design_weights.mcd_weights(exog, np.random.default_rng(0))
    expected = np.sqrt(stats.chi2.ppf(0.975, width) / np.square(points).sum(1))
    assert (weights[expected > 1.03] == 1).all()
    for far in (expected < 0.5, expected < 0.97):
        assert np.mean(weights[far] / expected[far]) == pytest.approx(1, abs=0.01)


def bisquare_scale(residuals):
    def excess(scale):
        return 0.5 - np.mean(np.maximum(1 - (residuals / scale / 1.547645) ** 2, 0) ** 3)

    return optimize.brentq(excess, 1e-3, 1e3)


@pytest.mark.parametrize("shift", [0, 3])
def test_m_scale_is_the_bisquares_about_zero(shift):
    residuals = shift + np.random.default_rng(0).standard_t(2, 200)
    assert s_estimate.m_scale(residuals) == pytest.approx(bisquare_scale(residuals), rel=1e-4)


def test_s_estimate_minimises_the_m_scale():
    rng = np.random.default_rng(0)
    exog = np.column_stack([np.ones(100), rng.normal(size=100)])
    values = exog @ [1, 2] + rng.normal(size=100) + 8 * (np.arange(100) < 40)
    best = optimize.minimize(lambda beta: bisquare_scale(values - exog @ beta), [1, 2], tol=1e-7)
    ours = s_estimate.s_estimate(exog, values, rng)
    assert bisquare_scale(values - exog @ ours) == pytest.approx(best.fun, rel=1e-4)


@pytest.mark.parametrize(("gain", "draws"), [(0.00098, 51), (0.00102, 200)])
def test_ransac_stops_after_50_draws_without_a_gain_of_a_thousandth(gain, draws, monkeypatch):
    scores = ((1 - gain) ** k for k in count())
    monkeypatch.setattr(ransac, "m_scale", lambda rows, _: [next(scores) for _ in rows])
    problem = Problem(rlmm("y ~ x + (1|g)", panel(0, groups=8))._spec.design)
    assert ransac.search(problem, Ransac(), np.random.default_rng(0))[2] == draws


def test_ransac_draws_half_of_the_clusters():
    data = panel(0, groups=60)
    problem = Problem(rlmm("y ~ x + (1|g)", data)._spec.design)
    assert data.g[next(cluster_subsamples(problem, np.random.default_rng(0)))].nunique() == 30
