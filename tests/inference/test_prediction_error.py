"""Prediction variances against dense algebra, MixedLM, published values and simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg, stats
from statsmodels.regression.mixed_linear_model import MixedLMParams
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import rlmm
from statsmodels_rlmm._inference.prediction_error import effect_errors

from .. import cases
from ..datasets import load
from ..oracle import Oracle

DENSE = ["crossed_slope", "nested_slope", "panel_design_weights", "panel_weights_offset"]
DENSE += ["panel_singular_dasvar", "visits_ar1", "sleepstudy_uncorrelated"]


def dense_errors(results):
    """Return the oracle, and the covariance of the errors of (beta, b) in the user's units."""
    fit = results._fit
    oracle = Oracle(fit.design, fit.method.norms, design_weights=fit.method.design_weights)
    pairs = zip(oracle.index, fit.estimates.factors, strict=True)
    scaling = linalg.block_diag(np.eye(oracle.p), *(np.kron(np.eye(len(i)), u) for i, u in pairs))
    return oracle, results.scale * scaling @ oracle.linearise(fit.estimates.factors)[2] @ scaling.T


@pytest.mark.parametrize("name", DENSE)
def test_new_combinations_of_levels_against_dense_algebra(name):
    results, rng = cases.fit(name), np.random.default_rng(0)
    data = load(cases.recorded(name)["data"])
    new = pd.DataFrame({key: rng.choice(column, 40) for key, column in data.items()})
    for column in new.columns.intersection(["subject", "item", "school", "room", "g", "Subject"]):
        new.loc[rng.choice(40, 8), column] = -1
    (oracle, errors), fit = dense_errors(results), results._fit
    rows = fit.spec.new_rows(new, include_re=True)
    vectors, unseen = np.zeros((40, len(errors))), np.zeros(40)
    vectors[:, : oracle.p] = rows.exog
    for index, [(blocks, values)], cov in zip(
        oracle.index, rows.terms, fit.covariances, strict=True
    ):
        for i, (block, z) in enumerate(zip(blocks, values, strict=True)):
            if block < 0:
                unseen[i] += z @ cov @ z
            else:
                vectors[i, index[block]] = z
    prediction = results.get_prediction(new, include_re=True, weights=4)
    expected = np.diag(vectors @ errors @ vectors.T) + unseen
    assert_allclose(prediction.se_mean**2, expected, 1e-8)
    assert_allclose(prediction.se_obs**2, expected + results.scale / 4, 1e-8)
    for ours, index in zip(effect_errors(fit), oracle.index, strict=True):
        assert_allclose(ours, np.sqrt(np.diag(errors))[index], 1e-8, 1e-12)


@pytest.mark.filterwarnings("ignore:.*clusters")
def test_the_feature_tours_intervals():
    new = {"Days": [0, 1, 2], "Subject": "308"}
    ours = cases.fit("sleepstudy_dasvar").get_prediction(new, include_re=True, method="robustlmm")
    assert_allclose(ours.se_mean, [26.82, 27.63, 29.77], atol=0.005)
    assert_allclose(ours.se_obs, [32.34, 33.02, 34.82], atol=0.005)
    printed = [
        [247.8, 195.2, 300.3, 184.4, 311.2],
        [270.6, 216.4, 324.8, 205.9, 335.3],
        [293.4, 235.1, 351.7, 225.2, 361.7],
    ]
    assert_allclose(ours.summary_frame().drop(columns="mean_se"), printed, atol=0.05)


@pytest.mark.filterwarnings("ignore:.*clusters")
def test_robustlmms_variance_with_crossed_factors_against_dense_algebra():
    results = cases.model("crossed_slope").fit_classical()
    oracle, _ = dense_errors(results)
    g, inverse, _ = oracle.linearise(results._fit.estimates.factors)
    z = g * oracle.penalty
    smoother = z @ inverse @ g.T
    expected = results.scale * np.diag(smoother @ (z @ z.T + np.eye(len(z))) @ smoother.T)
    results = results.get_robustcov_results("cluster")
    ours = results.get_prediction(include_re=True, method="robustlmm")
    assert_allclose(ours.se_mean**2 - results.get_prediction().se_mean ** 2, expected, 1e-6)


@pytest.mark.parametrize("kind", [{"cov_type": "nonrobust"}, {"correction": "CR2"}], ids=str)
def test_a_population_mean_is_a_contrast_and_a_new_group_has_its_variance(kind):
    results = cases.fit("sleepstudy_dasvar").get_robustcov_results(**kind, use_t=True)
    new, x = {"Days": [0, 9], "Subject": 1}, np.array([[1, 0], [1, 9]])
    population, test = results.get_prediction(new), results.t_test(x)
    assert_allclose(population.conf_int(alpha=0.1), test.conf_int(alpha=0.1))
    between = np.diag(x @ results.cov_re.to_numpy() @ x.T)
    assert_allclose(population.se_obs**2, test.sd**2 + between + results.scale)
    assert_allclose(results.get_prediction(new, include_re=True).se_obs, population.se_obs)


def test_a_known_groups_degrees_of_freedom_match_its_variance():
    """In a balanced one-way design the prediction-error variance has a closed form."""
    results = cases.model("dyestuff").fit_classical(df_method="sandwich")

    def variance(sigma, factors):
        shrinkage = 1 / (1 + 5 * factors[0][0, 0] ** 2)
        return sigma**2 / 5 * (1 - shrinkage + shrinkage / 6)

    fit, ours = results._fit, results.get_prediction({"Batch": ["A"]}, include_re=True)
    value, slopes = (
        variance(fit.estimates.sigma, fit.estimates.factors),
        fit.jacobian.derivative(variance),
    )
    df = 2 * value**2 / (slopes @ fit.variance_cov @ slopes)
    assert_allclose(np.ptp(ours.conf_int()) / 2, stats.t.isf(0.025, df) * np.sqrt(value), 1e-6)


def test_an_absent_slope_variable_is_averaged_over():
    data = load("sleepstudy").assign(x=np.arange(180) % 7)
    results = rlmm("Reaction ~ x + (Days|Subject)", data).fit_classical()
    expected = np.mean(results.get_prediction(data.assign(x=1)).se_obs ** 2)
    for new in ({"x": [1]}, {"x": [1, 1], "Days": [np.nan, 3]}):
        with pytest.warns(ValueWarning, match="average variance"):
            assert results.get_prediction(new).se_obs[0] ** 2 == pytest.approx(expected)


@pytest.mark.parametrize(
    ("data", "formula", "options"),
    [
        ("sleepstudy", "Reaction ~ Days", {"groups": "Subject", "re_formula": "~Days"}),
        (
            "nested",
            "y ~ x",
            {
                "groups": "school",
                "re_formula": "1",
                "vc_formula": {"r": "0 + C(room)", "x": "0 + x"},
            },
        ),
        (
            "penicillin",
            "diameter ~ 1",
            {"groups": "all", "vc_formula": {"p": "0 + C(plate)", "s": "0 + C(sample)"}},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_random_effects_cov_is_mixedlms(data, formula, options):
    data = load(data).assign(all=1)
    model = smf.mixedlm(formula, data, **options)
    ours = rlmm(formula, data, **options).fit_classical()
    relative = {"cov_re": ours.cov_re.to_numpy() / ours.scale, "vcomp": ours.vcomp / ours.scale}
    theirs = model.fit(MixedLMParams.from_components(ours.params.to_numpy(), **relative))
    assert list(ours.random_effects_cov) == list(theirs.random_effects_cov)
    for key, expected in theirs.random_effects_cov.items():
        pd.testing.assert_frame_equal(ours.random_effects_cov[key], expected, rtol=1e-4, atol=1e-8)
    for include_re in (False, True):
        own, new = (ours.get_prediction(x, include_re).summary_frame() for x in (None, data))
        assert_allclose(new, own)


def test_intervals_for_known_groups_cover():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(3000), 4)
    truth = rng.normal(size=3000)[g]
    results = rlmm("y ~ 1 + (1|g)", {"y": truth + rng.normal(size=len(g)), "g": g}).fit()
    prediction = results.get_prediction(include_re=True)
    for target, obs in [(truth, False), (truth + rng.normal(size=len(g)), True)]:
        lower, upper = prediction.conf_int(obs).T
        assert np.mean((lower < target) & (target < upper)) == pytest.approx(0.95, abs=0.012)


@pytest.mark.parametrize("name", ["crossed_slope", "nested_slope"])
def test_long_data_give_each_row_the_interval_it_has_alone(name):
    """Long data are taken in pieces."""
    results, data = cases.fit(name), load(cases.recorded(name)["data"])
    picks = np.random.default_rng(0).integers(len(data), size=70_000)
    short = results.get_prediction(data, include_re=True).se_mean
    long = results.get_prediction(data.iloc[picks], include_re=True).se_mean
    assert_allclose(long, np.asarray(short)[picks], rtol=1e-10)
