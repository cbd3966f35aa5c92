"""Scores, information and log-likelihood against dense algebra and finite differences."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from statsmodels_rlmm import mixedlm_derivatives, rlmm

from ..cases import assert_within
from ..datasets import load
from .dense import DenseLikelihood, differences


def simulate(seed=0, n=150):
    rng = np.random.default_rng(seed)
    g, a, b = rng.integers(10, size=n), rng.integers(3, size=n), rng.integers(6, size=n)
    x, t, noise, off = rng.normal(size=(4, n))
    effects = rng.normal(size=(6, 30))
    y = 5 + x + noise + effects[0, g] + effects[1, g] * x + effects[2, g] * t
    y += effects[3, 3 * g + a] + effects[4, b] + effects[5, b] * t
    data = pd.DataFrame({"y": y, "x": x, "t": t, "g": g, "a": a, "b": b, "off": off})
    centred = data.assign(e=noise).groupby("g")["e"].transform(lambda e: e - e.mean())
    return data.assign(
        w=rng.uniform(0.3, 3, n),
        flat=centred,
        line=centred + effects[0, g] * (2 + x),
        rooms=noise + 100 * (effects[3] - effects[3].reshape(10, 3).mean(1).repeat(3))[3 * g + a],
    )


MODELS = {
    "slope": ("y ~ x + (x | g)", {}),
    "block of three": ("y ~ x + (x + t | g)", {}),
    "uncorrelated": ("y ~ x + (x + t || g)", {}),
    "pooled": ("y ~ x + diag(0 + x + t | g, hom=True)", {}),
    "nested": ("y ~ x + (x | g) + (1 | g:a)", {}),
    "weights and offset": ("y ~ x + (x | g) + (1 | g:a)", {"weights": "w", "offset": "off"}),
    "crossed": ("y ~ x + (x | g) + (1 | g:a) + (t | b)", {"weights": "w"}),
    "crossed within groups": ("y ~ x + (1 | g) + (1 | g:a) + (1 | g:b)", {}),
    "contrasts": ("y ~ x", {"groups": "g", "vc_formula": {"a": "C(a)", "s": "0 + x + t"}}),
    "zero variance": ("flat ~ 1 + (1 | g)", {}),
    "zero crossed variance": ("flat ~ 1 + (1 | g) + (1 | b)", {}),
    "zero beside a huge variance": ("rooms ~ 1 + (1 | g/a)", {}),
    "correlation of one": ("line ~ 1 + (x | g)", {}),
}


def assert_matches_dense(results):
    d = mixedlm_derivatives(results)
    dense = DenseLikelihood(results._fit.design, results.method == "REML")
    scores, expected, observed = dense.derivatives(d.params)
    units = np.sqrt(np.diag(expected))
    assert_within(d.score_obs, scores, units, 1e-7)
    assert_within(d.information(), expected, np.outer(units, units), 1e-6)
    assert_within(d.information("observed"), observed, np.outer(units, units), 1e-6)
    assert_within(d.cov_params(), np.linalg.inv(expected), 1 / np.outer(units, units), 1e-5)
    assert_allclose(d.loglike_obs.sum(), [results.llf, dense.loglike(d.params)], rtol=1e-9)
    if not results.singular:
        assert_within(d.score_obs.sum(), 0 * units, units, 1e-4)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_everything_matches_dense_algebra(name, reml):
    formula, options = MODELS[name]
    results = rlmm(formula, simulate(), **options).fit_classical(reml)
    assert results.singular or not name.startswith(("zero", "correlation"))
    assert_matches_dense(results)


@settings(max_examples=8)
@given(st.integers(0, 10_000), st.sampled_from(["nested", "crossed"]), st.booleans())
def test_small_random_designs(seed, name, reml):
    formula, options = MODELS[name]
    assert_matches_dense(rlmm(formula, simulate(seed, 80), **options).fit_classical(reml))


@pytest.mark.parametrize("name", ["weights and offset", "crossed within groups", "contrasts"])
def test_cluster_scores_differentiate_cluster_likelihoods(name):
    (formula, options), data = MODELS[name], simulate()
    results = rlmm(formula, data, **options).fit_classical(reml=False)
    d, dense = mixedlm_derivatives(results), DenseLikelihood(results._fit.design, False)

    def by_cluster(params):
        return np.array([dense.loglike(params, data["g"].to_numpy() == g) for g in range(10)])

    assert_allclose(d.loglike_groups, by_cluster(d.params), rtol=1e-10)
    slopes = differences(by_cluster, d.params, np.full(len(d.params), 1e-5))
    assert_allclose(d.score_groups, slopes.T, atol=1e-7)
    pd.testing.assert_frame_equal(d.score_groups, d.score_obs.groupby(data["g"]).sum())
    pd.testing.assert_series_equal(d.loglike_groups, d.loglike_obs.groupby(data["g"]).sum())


def triangle(structure, values, scale):
    """Return the lower triangle of the covariance that a term's parameters describe."""
    if structure == "us":
        one, between, two = values
        return [one**2, one * between * two, two**2] if scale == "sd" else values
    lags = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
    roots = values[:-1] if scale == "sd" else np.sqrt(values[:-1])
    powers = lags if structure == "ar1" else lags > 0
    return (np.outer(roots, roots) * values[-1] ** powers)[np.triu_indices(4)]


@pytest.mark.parametrize(("scale", "reml"), [("variance", False), ("sd", True)])
@pytest.mark.parametrize(
    ("structure", "formula", "size"),
    [
        ("us", "line ~ 1 + (x | g)", 5),
        ("cs", "y ~ 1 + cs(0 + visit | subject)", None),
        ("ar1", "y ~ 1 + ar1(0 + visit | subject)", 4),
        ("ar1", "y ~ 1 + ar1(0 + visit | subject, hom=False)", 7),
    ],
)
def test_observed_information_is_minus_the_hessian(structure, formula, size, scale, reml):
    data = simulate() if structure == "us" else load("visits").query("subject < 8")
    results = rlmm(formula, data).fit_classical(reml)
    d, dense = mixedlm_derivatives(results, scale), DenseLikelihood(results._fit.design, reml)
    assert size in (None, len(d.params))

    def loglike(params):
        residual = params[-1] ** (2 if scale == "sd" else 1)
        return dense.loglike([params[0], *triangle(structure, params[1:-1], scale), residual])

    units = np.sqrt(np.diag(d.information()))
    steps = 1e-3 / units
    assert_allclose(loglike(d.params.to_numpy()), results.llf, rtol=1e-10)
    assert_within(d.score_obs.sum(), differences(loglike, d.params, steps), units, 1e-5)
    hessian = differences(lambda at: differences(loglike, at, steps), d.params, steps)
    assert_within(d.information("observed"), -hessian, np.outer(units, units), 1e-4)
