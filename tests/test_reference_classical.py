"""ML and REML fits against lme4's recorded ones (see reference/lme4.R) and against MixedLM."""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.robust.norms import LeastSquares

import statsmodels_rlmm

from . import cases
from .cases import assert_within
from .datasets import load

LME4 = json.loads((Path(__file__).parent / "reference" / "lme4.json").read_text())["cases"]
TOLERANCE = 1e-4

MIXEDLM = {
    "intercept": ("dyestuff", "Yield ~ 1", {"groups": "Batch"}),
    "slope": ("sleepstudy", "Reaction ~ Days", {"groups": "Subject", "re_formula": "~Days"}),
    "uncorrelated": (
        "sleepstudy",
        "Reaction ~ Days",
        {"groups": "Subject", "re_formula": "1", "vc_formula": {"Days": "0 + Days"}},
    ),
    "nested": (
        "pastes",
        "strength ~ 1",
        {"groups": "batch", "re_formula": "1", "vc_formula": {"cask": "0 + C(cask)"}},
    ),
}


@cache
def model(name):
    case = LME4[name]
    return statsmodels_rlmm.rlmm(case["formula"], load(case["data"]), **case["model"])


def assert_matches_lme4(results, expected):
    assert results.converged
    assert results.singular == expected["singular"]
    names, covariance, sigma = expected["names"], expected["cov_params"], expected["sigma"]
    errors = np.sqrt(np.diag(covariance))
    assert_within(results.params[names], expected["params"], errors, TOLERANCE)
    cases.assert_covariance(results.cov_params(), covariance, names, TOLERANCE)
    assert_within(np.sqrt(results.scale), sigma, sigma, TOLERANCE)

    ours = cases.components(results, "cov")
    theirs = {cases.component_key(*row[:3]): row[3] for row in expected["components"]}
    assert {key for key in ours if key[0] != "Residual"} == theirs.keys()
    for (group, *columns), value in theirs.items():
        # The product of the two standard deviations, each counted as at least sigma / 10.
        first, last = (max(theirs[group, columns[i]], sigma**2 / 100) for i in (0, -1))
        assert_within(ours[(group, *columns)], value, 2 * np.sqrt(first * last), TOLERANCE)


@pytest.mark.parametrize("criterion", ["ML", "REML"])
@pytest.mark.parametrize("name", LME4)
def test_classical_fit_matches_lme4(name, criterion):
    results, expected = model(name).fit_classical(reml=criterion == "REML"), LME4[name][criterion]
    assert_allclose(results.llf, expected["llf"], rtol=0, atol=1e-6)
    assert_matches_lme4(results, expected)


@pytest.mark.parametrize("method", ["DAStau", "DASvar"])
@pytest.mark.parametrize("name", LME4)
def test_least_squares_norms_give_reml(name, method):
    norms = dict.fromkeys(["rho_e", "rho_b", "rho_sigma_e", "rho_sigma_b"], LeastSquares())
    assert_matches_lme4(model(name).fit(method, **norms), LME4[name]["REML"])


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("name", MIXEDLM)
def test_classical_fit_matches_mixedlm(name, reml):
    data, formula, specification = MIXEDLM[name]
    ours = statsmodels_rlmm.rlmm(formula, load(data), **specification).fit_classical(reml=reml)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # MixedLM's optimiser complains on its way.
        theirs = smf.mixedlm(formula, load(data), **specification).fit(reml=reml, gtol=1e-8)

    assert_allclose(ours.llf, theirs.llf, rtol=0, atol=1e-6)
    assert list(ours.params.index) == list(theirs.fe_params.index)
    assert_allclose(ours.params, theirs.fe_params, rtol=1e-6)
    assert_allclose(ours.scale, theirs.scale, rtol=TOLERANCE)
    assert_allclose(ours.cov_re, theirs.cov_re, rtol=2 * TOLERANCE)
    assert_allclose(ours.vcomp, theirs.vcomp, rtol=2 * TOLERANCE)
    sigma = np.sqrt(theirs.scale)
    assert_within(ours.fittedvalues, theirs.fittedvalues, sigma, TOLERANCE)
    assert ours.random_effects.keys() == theirs.random_effects.keys()
    for group, effects in theirs.random_effects.items():
        assert_within(ours.random_effects[group], effects, sigma, TOLERANCE)
