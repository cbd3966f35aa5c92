"""The numbers of Wang and Merkle (2018), labels, invariances and refusals."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from statsmodels_rlmm import mixedlm_derivatives, rlmm

from ..cases import assert_within
from ..datasets import load

FORMULA = "Reaction ~ Days + (Days | Subject)"
NAMES = [
    "Intercept",
    "Days",
    "var(Intercept | Subject)",
    "cov(Intercept, Days | Subject)",
    "var(Days | Subject)",
    "var(Residual)",
]
TABLE_1 = [
    [43.99, -1.37, 0, 0, 0, 0],
    [-1.37, 2.26, 0, 0, 0, 0],
    [0, 0, 70366.08, -2282.47, 92.56, -2058.08],
    [0, 0, -2282.47, 1838.33, -115.28, 324.96],
    [0, 0, 92.56, -115.28, 184.21, -72.21],
    [0, 0, -2058.08, 324.96, -72.21, 5957.61],
]
TABLE_2 = [
    [43.99, -1.37, -523.40, -20.77, -5.92, 149.15],
    [-1.37, 2.26, -56.09, 0.18, -1.98, 78.71],
    [-523.40, -56.09, 45232.13, 1055.38, 427.39, -27398.62],
    [-20.77, 0.18, 1055.38, 1862.99, -89.28, 1214.37],
    [-5.92, -1.98, 427.39, -89.28, 137.89, -492.56],
    [149.15, 78.71, -27398.62, 1214.37, -492.56, 43229.03],
]


@pytest.fixture(scope="module")
def ml():
    return rlmm(FORMULA, load("sleepstudy")).fit_classical(reml=False)


def mixedlm():
    return smf.mixedlm("Reaction ~ Days", load("sleepstudy"), groups="Subject", re_formula="~Days")


def test_tables_of_the_paper(ml):
    # The paper's own two programs differ by 1e-6, and it prints two decimals.
    d = mixedlm_derivatives(ml)
    assert_allclose(d.cov_params().loc[NAMES, NAMES], TABLE_1, rtol=2e-6, atol=0.005)
    assert_allclose(d.cov_sandwich().loc[NAMES, NAMES], TABLE_2, rtol=2e-6, atol=0.005)
    assert_allclose(d.score_groups.sum(), 0, atol=1e-6)


def test_reml_figure_of_the_paper():
    for results in (rlmm(FORMULA, load("sleepstudy")).fit_classical(), mixedlm().fit()):
        assert mixedlm_derivatives(results).cov_params().iloc[0, 0] == pytest.approx(
            46.57, abs=0.01
        )


@pytest.mark.parametrize("reml", [False, True])
def test_mixedlm_is_taken_at_its_own_estimates(reml):
    results = mixedlm().fit(reml=reml)
    d = mixedlm_derivatives(results)
    triangle = results.cov_re.to_numpy()[np.triu_indices(2)]
    assert list(d.params.index) == NAMES
    assert_allclose(d.params, [*results.fe_params, *triangle, results.scale], rtol=1e-10)
    assert_allclose(d.loglike_groups.sum(), results.llf, rtol=1e-10)
    assert_allclose(np.diag(d.cov_params("observed"))[:2], results.bse_fe**2, rtol=1e-5)


def test_mixedlm_components():
    data, options = load("pastes"), {"re_formula": "1", "vc_formula": {"cask": "0 + C(cask)"}}
    theirs = mixedlm_derivatives(smf.mixedlm("strength ~ 1", data, groups="batch", **options).fit())
    ours = mixedlm_derivatives(rlmm("strength ~ 1 + (1 | batch/cask)", data).fit_classical())
    assert theirs.score_groups.index.equals(ours.score_groups.index)
    assert_allclose(theirs.cov_sandwich(), ours.cov_sandwich(), rtol=0.01)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "options",
    [
        {"re_formula": "1", "vc_formula": {"Subject": "0 + Days"}},
        {"re_formula": "Days + I(2 * Days)"},
    ],
    ids=["component named like the groups", "aliased random column"],
)
def test_unusual_mixedlm_keeps_its_likelihood(options):
    model = smf.mixedlm("Reaction ~ Days", load("sleepstudy"), groups="Subject", **options)
    # With an aliased column, only rounding lets MixedLM invert its Hessian, which is not used here.
    size = model.k_fe + model.k_re2 + model.k_vc
    model.hessian = lambda params: (-np.eye(size), False)
    results = model.fit(method="bfgs", maxiter=1)
    assert_allclose(mixedlm_derivatives(results).loglike_obs.sum(), results.llf, rtol=1e-9)


def test_sd_scale_is_the_delta_method(ml):
    variance, sd = mixedlm_derivatives(ml), mixedlm_derivatives(ml, scale="sd")
    assert list(sd.params.index[2:4]) == [
        "sd(Intercept | Subject)",
        "corr(Intercept, Days | Subject)",
    ]
    assert_allclose(sd.params.iloc[[2, 4, 3, 5]], ml.variance_components()["sd_corr"])
    one, r, two, sigma = sd.params.iloc[2:]
    slopes = np.diag([1, 1, 2 * one, one * two, 2 * two, 2 * sigma])
    slopes[3, [2, 4]] = r * two, r * one
    assert_allclose(sd.score_obs, variance.score_obs @ slopes, atol=1e-10)
    assert_allclose(slopes @ sd.cov_sandwich() @ slopes.T, variance.cov_sandwich())


def test_calendar_time_and_tiny_units_lose_no_accuracy(ml):
    data = load("sleepstudy").eval("Days = Days + 20000").eval("Reaction = Reaction * 1e-9")
    moved = mixedlm_derivatives(rlmm(FORMULA, data).fit_classical(reml=False))
    same, units = [1, 4, 5], np.array([1e-9, 1e-18, 1e-18])
    expected = mixedlm_derivatives(ml).cov_sandwich().iloc[same, same] * np.outer(units, units)
    assert_allclose(moved.cov_sandwich().iloc[same, same], expected, rtol=1e-5)


def test_labels_follow_the_kept_rows_and_columns(ml):
    data = load("sleepstudy").sample(frac=1, random_state=0).rename(index="r{}".format)
    data.loc["extra"] = np.nan
    with pytest.warns(ValueWarning):
        results = rlmm(FORMULA + " + I(2 * Days)", data).fit_classical(reml=False)
    scores = mixedlm_derivatives(pickle.loads(pickle.dumps(results))).score_obs
    assert scores.index.equals(data.index[:-1])
    expected = mixedlm_derivatives(ml).score_obs.rename(index="r{}".format)
    assert_within(scores.loc[expected.index, NAMES], expected, expected.std().to_numpy(), 1e-5)


def test_returned_values_are_copies(ml):
    d = mixedlm_derivatives(ml)
    for name in ("params", "score_obs", "score_groups", "loglike_obs", "loglike_groups"):
        first = getattr(d, name)
        kept = first.copy()
        first.iloc[0] = 0
        assert getattr(d, name).equals(kept)


def test_crossed_designs_have_no_clusters():
    model = rlmm("diameter ~ 1 + (1 | plate) + (1 | sample)", load("penicillin"))
    d = mixedlm_derivatives(model.fit_classical())
    for use in (lambda: d.score_groups, lambda: d.loglike_groups, d.cov_sandwich):
        with pytest.raises(ValueError, match="'plate', 'sample' are crossed"):
            use()


def test_zero_variance_has_no_sd_scale():
    results = rlmm("Yield ~ 1 + (1 | Batch)", load("dyestuff2")).fit_classical()
    assert mixedlm_derivatives(results).score_obs.sum().iloc[1] < 0
    with pytest.raises(ValueError, match="variance of 'Batch' is zero"):
        mixedlm_derivatives(results, scale="sd")


def test_indefinite_information_is_not_inverted():
    data = load("dyestuff")
    data["Yield"] = data["Yield"] - data.groupby("Batch")["Yield"].transform("mean")
    d = mixedlm_derivatives(rlmm("Yield ~ 1 + (1 | Batch)", data).fit_classical())
    assert d.information("observed").iloc[1, 1] < 0 < d.cov_params().iloc[1, 1]
    with pytest.raises(ValueError, match="observed information is not positive definite"):
        d.cov_params("observed")


def test_unconverged_fit_warns():
    with pytest.warns(ConvergenceWarning):
        results = rlmm("y ~ x + (x + t | g)", load("growth")).fit_classical(maxiter=1)
    with pytest.warns(ConvergenceWarning, match="need not sum to zero"):
        mixedlm_derivatives(results)


def test_refusals(ml):
    with pytest.raises(ValueError, match=r"no likelihood.*fit_classical"):
        mixedlm_derivatives(ml.model.fit())
    with pytest.raises(TypeError, match="not DataFrame"):
        mixedlm_derivatives(pd.DataFrame())
    with pytest.raises(ValueError, match="scale must be one of"):
        mixedlm_derivatives(ml, scale="var")
    with pytest.raises(ValueError, match="information must be one of"):
        mixedlm_derivatives(ml).cov_params("fisher")
    small = ml.model.fit_classical()
    small.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        mixedlm_derivatives(small)
