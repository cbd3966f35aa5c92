"""What RSEmm rejected is absent from every public member of the results.

Each answer equals that for the data without the rejected rows, however wild those rows are.
"""

import copy
import pickle
import re
from collections.abc import Mapping
from functools import cache
from operator import methodcaller

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from statsmodels_rlmm import RobustMixedLM, anova, compare, rlmm

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# Each model's formula, and the options of the model and of the fit.
MODELS = {
    "slope": ("y ~ x * a + (x | g)", {"weights": "w", "offset": "o"}, {}),
    "nested": ("y ~ x * a + (1 | g/s)", {}, {"cov_type": "cluster", "design_weights": "eta"}),
    "series": ("y ~ x * a + (1 | g)", {"sigma_formula": "a", "corr_formula": "ar1(t | g)"}, {}),
    "no terms": ("y ~ x * a", {"corr_formula": "ar1(t | g)"}, {}),
}
NEW = pd.DataFrame({"x": [0.5, -1], "a": ["u", "v"], "g": [7, 99], "s": 0, "o": 0.0, "t": 1})


def panel(wildness=300):
    """Return 24 groups of 6 rows. Two groups and five single rows are `bad`."""
    rng, g, t = np.random.default_rng(1), np.repeat(np.arange(24), 6), np.tile(np.arange(6), 24)
    x, o, errors, b = np.clip(rng.normal(size=(4, len(g))), -2, 2)
    data = pd.DataFrame({"g": g, "t": t, "s": t // 3, "a": np.where(g % 2, "u", "v"), "o": o})
    data = data.assign(x=x, w=1.0 + t % 2, eta=1 - t / 20, bad=(g < 2) | (data.index % 29 == 20))
    data["y"] = x + 2 * b[g] + 0.7 * b[g + 24] * x + b[2 * g + t // 3 + 48] + errors
    data["y"] += 40 * wildness * data.bad
    if wildness > 1:
        data["o"] -= 7 * wildness * data.bad
        data["x"] += wildness * (data.bad & (g >= 2))
    return data


def fit(name, data, formula=None, **norms):
    own, model, options = MODELS[name]
    model = rlmm(formula or own, data, **model)
    return model.fit(setting="RSEmm", use_t=True, **options, **norms)


def norms_of(results):
    """The cuts depend on the numbers of rows and groups, so a fit of fewer must be given them."""
    norms = results._fit.method.norms
    groups = [term.group for term in results._fit.spec.terms]
    return {
        "rho_e": norms.e.norm,
        "rho_b": {g: b.norm for g, b in zip(groups, norms.b, strict=True)},
    }


@cache
def fits(name):
    """Return the fits of the good rows, and of all the rows."""
    data = panel()
    spoilt = fit(name, data)
    good = fit(name, data[~data.bad], **norms_of(spoilt))
    assert spoilt.rejected.equals(data.bad.rename(None))
    assert not good.rejected.any()
    return good, spoilt


def influence(results, groups):
    measures = results.get_influence(groups)
    return measures.summary_frame(), measures.sensitivity


def predictions(results):
    own = results.get_prediction(include_re=True).summary_frame()
    return [own, *(results.get_prediction(NEW, own).summary_frame() for own in (False, True))]


def covariance(**choice):
    return lambda results: results.get_robustcov_results(**choice).conf_int()


def pairs_of_groups(results):
    return results.get_robustcov_results(groups=results.model.data.frame.g // 2).conf_int()


def lasting(results):
    note = results._covariance.few_groups_note()
    return results.rsquared_marginal, results.reliability, results.pvalues, results.df_resid, note


def loaded(results):
    return lasting(pickle.loads(pickle.dumps(results)))


def without_data(results):
    results = copy.copy(results)
    results.remove_data()
    return loaded(results)


def spread(results):
    from matplotlib.figure import Figure

    return results.plot_assumptions(by="t", fig=Figure()).axes[-1].lines[0].get_ydata()


def assumptions(results):
    return results.check_assumptions(results.model.data.frame.t)[["estimate", "pvalue"]]


def hausman(results):
    test = results.hausman_test()
    return test.statistic, test.pvalue, test.table


WITHOUT_ARGUMENTS = (
    *("conf_int", "conf_int_icc", "conf_int_variances", "cov_params", "df_satterthwaite"),
    *("group_coefficients", "test_random_effects"),
)
# How to call each method. A frame by row or group is compared where the good rows have an entry.
CALLS = {
    **{name: methodcaller(name) for name in WITHOUT_ARGUMENTS},
    "bootstrap wild": lambda r: r.bootstrap(2, rng=0).replicates,
    "bootstrap parametric": lambda r: r.bootstrap(2, "parametric", rng=0).replicates,
    "bootstrap robust": lambda r: r.bootstrap(1, refit="robust", rng=0).replicates,
    "check_assumptions": assumptions,
    "plot_assumptions": spread,
    "f_test": lambda r: r.f_test(np.eye(4)[1:]).pvalue,
    "get_influence rows": lambda r: influence(r, None),
    "get_influence groups": lambda r: influence(r, "g"),
    "get_prediction": predictions,
    "get_robustcov_results G1": pairs_of_groups,
    "get_robustcov_results CR2": covariance(correction="CR2"),
    "get_robustcov_results CR3": covariance(correction="CR3"),
    "get_robustcov_results KR": covariance(cov_type="nonrobust", df_method="kenward-roger"),
    "get_robustcov_results df": covariance(cov_type="nonrobust", df_method="sandwich"),
    "hausman_test": hausman,
    "load": loaded,
    "marginal_means": lambda r: r.marginal_means("a").summary_frame(),
    "marginal_slopes": lambda r: r.marginal_slopes("x").summary_frame(),
    "outliers": lambda r: r.outliers(1).query("weight > 0 and kind != 'leverage'").to_numpy(),
    "predict": lambda r: [r.predict(), r.predict(NEW, include_re=True)],
    "refit": lambda r: r.refit(r.model.endog + r.model.exog[:, 1]).conf_int(),
    "remove_data": without_data,
    "simulate": lambda r: len(r.simulate(1)) - r.nobs,
    "summary": lambda r: [
        read_cell(x) for table in r.summary().tables[1:3] for x in table.to_numpy().flat
    ],
    "t_test": lambda r: r.t_test("x = 1").pvalue,
    "t_test_pairwise": lambda r: r.t_test_pairwise("a").result_frame,
    "variance_components": lambda r: r.variance_components(std_err=True),
    "wald_test": lambda r: r.wald_test("x = 1", scalar=True).pvalue,
    "wald_test_terms": lambda r: r.wald_test_terms(scalar=True).table,
}
ATTRIBUTES = re.findall(
    r"\w+",
    """bse bse_fe converged corr_params cov_kwds cov_params_default cov_re cov_re_unscaled cov_type
    design_weights df_method df_model df_resid fe_params fittedvalues icc k_constant k_fe k_re k_vc
    method normalized_cov_params params pvalues random_effects random_effects_cov ranef ransac
    re_weights rejected reliability reml resid resid_normalized residual_sd rsquared_conditional
    rsquared_marginal scale sigma_params singular solver tvalues use_t vcomp weights""",
)
SLOW = {"bootstrap robust": ["slope"], "refit": ["nested"]}  # and the models that they are tried on
EXEMPT = {
    "describe the data as given": "model n_iter ngroups nobs",
    "show every row or group": "plot_diagnostics plot_groups plot_ranef",
    "are refused for a robust fit": "aic bic compare_lr_test initialize llf",
    "is part of load": "save",
    "draws params and conf_int": "plot_event_study",
}


def read_cell(text):
    """Take a printed number as a number, since its last digit may round either way."""
    try:
        return float(text)
    except ValueError:
        return text


def assert_same(found, expected):
    if isinstance(expected, Mapping):
        found, expected = [found[key] for key in expected], list(expected.values())
    if isinstance(expected, pd.Series | pd.DataFrame):
        found = found.loc[expected.index] if expected.index.is_unique else found
        if isinstance(expected, pd.DataFrame):
            found = found[expected.columns]
        found, expected = found.to_numpy(), expected.to_numpy()
    if isinstance(expected, np.ndarray) and expected.dtype == object:
        found, expected = found.ravel().tolist(), expected.ravel().tolist()
    if isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif np.asarray(expected).dtype.kind == "f":
        assert_allclose(found, expected, rtol=2e-3, atol=1e-5)
    else:
        assert np.array_equal(found, expected)


def test_every_public_member_is_known():
    """A new member goes into `CALLS` or `ATTRIBUTES`, where it must ignore the rejected rows."""
    public = {name for name in dir(fits("slope")[0]._results) if not name.startswith("_")}
    assert public == {
        *(name.split()[0] for name in CALLS),
        *ATTRIBUTES,
        *" ".join(EXEMPT.values()).split(),
    }


@pytest.mark.parametrize(
    ("model", "member"),
    [(m, name) for m in MODELS for name in (*CALLS, *ATTRIBUTES) if m in SLOW.get(name, MODELS)],
)
def test_the_answer_is_that_of_the_kept_rows(model, member):
    call = CALLS.get(member, lambda results: getattr(results, member))
    good, spoilt = fits(model)
    try:
        expected = call(good)
    except (AttributeError, ValueError) as refusal:
        assert re.search("corr_formula|needs (random effects|a grouping)", str(refusal))
        with pytest.raises(type(refusal), match=re.escape(str(refusal))):
            call(spoilt)
    else:
        assert_same(call(spoilt), expected)


@pytest.mark.parametrize(
    ("small", "large", "options"),
    [
        ("y ~ x + (1 | g)", "y ~ x + a + (1 | g)", {}),
        ("y ~ x + (1 | g)", "y ~ x + (x || g)", {"test": "score", "nsim": 2, "rng": 0}),
        ("y ~ x + (1 | g)", "y ~ x + (1 | g/s)", {"test": "bootstrap", "nsim": 1, "rng": 0}),
    ],
)
def test_two_fits_are_compared_on_the_kept_rows(small, large, options):
    data = panel()
    spoilt = [fit("slope", data, formula) for formula in (small, large)]
    good = [
        fit("slope", data[~data.bad], formula, **norms_of(each))
        for formula, each in zip((small, large), spoilt, strict=True)
    ]
    assert_same(anova(*spoilt, **options), anova(*good, **options))


def test_a_comparison_has_every_row():
    """Its question is what the rejected rows do to the classical fit."""
    robust = fits("nested")[1]
    table = compare(robust.model.fit_classical(), robust)
    assert "Robust (RSEmm)" in str(table)
    assert table.difference_test()["shift"].abs().max() > 10


@pytest.mark.parametrize("component", ["0 + C(s)", "0 + center(t) + center(o)"])
def test_variance_components_keep_their_labels(component):
    def model(rows):
        options = {"groups": "g", "re_formula": "1", "vc_formula": {"c": component}}
        return RobustMixedLM.from_formula("y ~ x", rows, **options)

    data = panel(1)
    kept = data.g > 1
    view, own = model(data)._spec.take(kept.to_numpy()), model(data[kept])._spec
    assert view.ngroups == own.ngroups
    assert view.labels.keys.equals(own.labels.keys)
    effects = [np.arange(term.n_blocks)[:, None] for term in own.design.terms]
    for read in ("by_group", "random_effects"):
        assert_same(*(getattr(spec.labels, read)(effects) for spec in (view, own)))
