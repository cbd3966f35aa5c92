"""What statsmodels promises of every model, and what code written for MixedLM expects."""

import copy
import pickle
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMResults
from statsmodels.stats.mediation import Mediation

from statsmodels_rlmm import RobustMixedLM, anova, compare, rlmm

FORMULA = "y ~ x + e + (1 | g)"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    g, t = np.divmod(np.arange(180), 6)
    e, effects = rng.integers(0, 2, 180), rng.normal(size=(3, 30))
    x = 1.5 * e + effects[0, g] + rng.normal(size=180)
    y = 2 * x - e + 2 * effects[1, g] + effects[2, t] + rng.normal(size=180)
    return pd.DataFrame({"g": [f"g{29 - k}" for k in g], "t": t, "e": e, "x": x, "y": y})


@pytest.fixture(scope="module")
def fit(data):
    return rlmm(FORMULA, data).fit()


@pytest.fixture
def figures():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    yield
    pyplot.close("all")


def test_each_member_of_mixedlm_exists_or_says_what_to_use(fit):
    for ours, theirs in ((fit.model, MixedLM), (fit, MixedLMResults)):
        for name in (name for name in dir(theirs) if name[0] != "_"):
            try:
                getattr(ours, name)
            except AttributeError as error:
                assert "no attribute" not in str(error)
    with pytest.raises(AttributeError, match="no attribute 'misspelt'"):
        _ = fit.misspelt
    with pytest.raises(ValueError, match="other estimates"):
        fit.initialize(fit.model, 2 * fit.params)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "DAStau"},
        {"cov_type": "cluster"},
        {"cov_type": "cluster", "cov_kwds": {"correction": "CR2"}},
    ],
    ids=["default", "sandwich df", "G1", "CR2"],
)
def test_tests_after_remove_data(data, options):
    def tests(fit):
        return [
            fit.f_test("x = 2, e = -1").pvalue,
            fit.t_test("x + e = 1", use_t=True).pvalue,
            fit.wald_test("x + e = 1").pvalue,
            *fit.df_satterthwaite(),
            *fit.wald_test_terms().table["pvalue"],
            *fit.reliability,
        ]

    whole, bare = (rlmm(FORMULA, data).fit(**options) for _ in range(2))
    bare.remove_data()
    assert_allclose(tests(pickle.loads(pickle.dumps(bare))), tests(whole), 1e-8)


def test_copy_keeps_the_data_that_the_original_loses(data):
    original = rlmm(FORMULA, data).fit_classical()
    copied = copy.copy(original)
    original.remove_data()
    assert copied.refit("t").model.endog_names == "t"


def test_scale_of_cov_params_is_that_of_ols(fit):
    for results in (fit, fit._results):
        assert_allclose(results.cov_params(scale=2), 2 * fit.normalized_cov_params)
        assert_allclose(results.cov_params(column="x", scale=fit.scale), fit.bse["x"] ** 2)
        assert_allclose(results.cov_params([[0, 1, 0]], scale=4 * fit.scale), 4 * fit.bse["x"] ** 2)
    assert_allclose(fit.cov_params(cov_p=np.eye(3)), np.eye(3))


@pytest.mark.parametrize("spelling", ["formula", "arrays"])
@pytest.mark.parametrize("how", ["in place", "xnames", "param_names", "after the fit"])
def test_renamed_coefficients(data, spelling, how):
    exog = sm.add_constant(data[["x", "e"]])
    model = rlmm(FORMULA, data) if spelling == "formula" else RobustMixedLM(data.y, exog, data.g)
    names = ["Intercept", "dose", "treated"]
    if how == "in place":
        model.exog_names[:] = names
    elif how != "after the fit":
        setattr(model.data, how, names)
    fitted = model.fit_classical()
    if how == "after the fit":
        fitted.model.exog_names[:] = names
    model.data.ynames = "outcome"
    for fit in (fitted, pickle.loads(pickle.dumps(fitted))):
        assert list(fit.params.index) == list(fit.conf_int().index) == names
        assert list(compare(fit).params.index) == names
        assert "dose" in str(fit.summary()) and "outcome" in str(fit.summary())
        assert_allclose(fit.t_test("dose = 0").tvalue, fit.tvalues["dose"])
        assert "dfb_dose" in fit.get_influence().summary_frame()
        assert_allclose(fit.predict(data if spelling == "formula" else exog), fit.predict())
        assert len(anova(fit)) >= 2
    with pytest.raises(ValueError, match="3 different names"):
        model.data.xnames = ["a", "a", "b"]


def test_mixedlm_spellings(data):
    arguments = {"groups": "g", "re_formula": "x", "vc_formula": {"e": "0 + e"}, "use_sparse": True}
    theirs, ours = (build("y ~ x", data, **arguments) for build in (smf.mixedlm, rlmm))
    for model in (ours, rlmm("y ~ x + (x | g) + (1 | g:e)", data)):
        for name in ("groups", "group_labels", "n_groups", "exog_re", "k_re", "k_vc"):
            assert_array_equal(getattr(model, name), getattr(theirs, name), name)
        assert_array_equal(model.group_list(data.y), theirs.group_list(theirs.endog))
        assert_array_equal(model.row_indices["g7"], theirs.row_indices["g7"])
    fit = ours.fit_classical()
    text = str(fit.summary(xname_fe=["const", "dose"], xname_re=["level", "slope", "arm"]))
    assert all(name in text for name in ("dose", "slope", "arm"))
    assert_allclose(fit.cov_re_unscaled * fit.scale, fit.cov_re)


def test_untransformed_prediction(fit, data):
    columns = pd.DataFrame(fit.model.exog, columns=fit.model.exog_names)
    for exog in (columns, columns.iloc[:, ::-1], fit.model.exog):
        assert_allclose(fit.predict(exog, transform=False), fit.predict(data))


@pytest.mark.parametrize("spelling", ["formula", "arrays"])
def test_mediation_finds_the_product_of_the_paths(data, spelling):
    if spelling == "formula":
        outcome = rlmm("y ~ x + e + (1 | g) + (1 | t)", data)
        mediator, positions = rlmm("x ~ e + (1 | g)", data), ("e", "x")
    else:
        outcome = RobustMixedLM(data.y, sm.add_constant(data[["x", "e"]].to_numpy()), data.g)
        mediator = RobustMixedLM(data.x, sm.add_constant(data.e.to_numpy()), data.g)
        positions = [2, 1], 1
    study = Mediation(outcome, mediator, *positions)
    (_, slope, direct), (_, path) = outcome.fit().params, mediator.fit().params
    np.random.seed(0)  # noqa: NPY002  statsmodels 0.14 takes no other seed.
    try:
        found = study.fit(n_rep=30, rng=0)
    except TypeError:
        found = study.fit(n_rep=30)
    assert_allclose(found.ACME_avg.mean(), slope * path, atol=0.35)
    assert_allclose(found.ADE_avg.mean(), direct, atol=0.15)
    with pytest.raises(ValueError, match="lose their groups"):
        study.fit("bootstrap", 2)


def test_distribution_has_the_models_moments(data):
    model = rlmm("y ~ x + (1 | g)", data, offset="t")
    fit, rng = model.fit(), np.random.default_rng(0)
    distribution = model.get_distribution([1, 2], 4 * fit.scale, model.exog)
    noise = np.array([distribution.rvs(rng=rng) - (1 + 2 * data.x + data.t) for _ in range(300)])
    assert abs(noise.mean()) < 0.2
    assert_allclose(noise.var(), 4 * (fit.scale + fit.cov_re.iloc[0, 0]), rtol=0.05)


@pytest.mark.usefixtures("figures")
def test_index_plot_draws_the_measure_that_is_named(fit):
    influence = fit.get_influence()
    measures = dict(influence.summary_frame().items())
    for name in dir(influence):
        with suppress(AttributeError):
            value = getattr(influence, name)
            value = value[0] if isinstance(value, tuple) else value
            if name[0] != "_" and name not in ("labels", "resid") and np.shape(value) == (180,):
                measures[name] = value
    assert {"resid_press", "dffits_internal", "resid_studentized_internal"} < set(measures)
    for name, values in measures.items():
        assert_allclose(influence._measure(name)[0], values, err_msg=name)
    drawn = influence.plot_index("resid_studentized").axes[0].collections[0].get_offsets()[:, 1]
    assert_allclose(drawn, influence.resid_studentized_internal)


@pytest.mark.usefixtures("figures")
def test_statsmodels_leverage_plot(fit):
    x, y = sm.graphics.plot_leverage_resid2(fit).axes[0].lines[0].get_data()
    assert_allclose(x, (fit.resid - fit.resid.mean()) ** 2 / fit.resid.var(ddof=0))
    assert_allclose(y, fit.get_influence().hat_matrix_diag)


def test_pairwise_tests_can_be_pickled(data):
    tests = rlmm("y ~ C(t) + (1 | g)", data).fit_classical().t_test_pairwise("C(t)")
    loaded = pickle.loads(pickle.dumps(tests))
    assert loaded.term == tests.term and loaded.result_frame.equals(tests.result_frame)
