"""What RSEmm rejected is absent from every public member of the results.

Each answer equals that for the data without the rejected rows, however wild those rows are.
"""

import copy
import io
from collections.abc import Mapping
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from statsmodels_rlmm import rlmm

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# Each model's formula, and the options of the model and of the fit.
MODELS = {
    "slope": ("y ~ x * a + (x | g)", {"weights": "w", "offset": "o"}, {}),
    "nested": ("y ~ x * a + (1 | g/s)", {}, {"cov_type": "cluster", "design_weights": "eta"}),
}
NEW = pd.DataFrame({"x": [0.5, -1], "a": ["u", "v"], "g": [7, 99], "s": 0, "o": 0.0, "t": 1})


def panel(wildness):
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
    return model.fit(setting="RSEmm", use_t=True, tol=1e-9, **options, **norms)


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
    """Return the fits of the good rows, of all the rows, and of those with wilder bad ones."""
    data = panel(1)
    spoilt, wilder = fit(name, data), fit(name, panel(300))
    assert spoilt.rejected.equals(data.bad.rename(None))
    assert wilder.rejected.equals(spoilt.rejected)
    good = fit(name, data[~data.bad], **norms_of(spoilt))
    assert not good.rejected.any()
    return good, spoilt, wilder


def by_row(results, values):
    return pd.DataFrame(np.asarray(values), results.resid.index)


def influence(results):
    rows, groups = results.get_influence(), results.get_influence(groups="g")
    return [each.summary_frame() for each in (rows, groups)] + [rows.sensitivity]


def predictions(results):
    own = results.get_prediction(include_re=True).summary_frame()
    return [own, *(results.get_prediction(NEW, re).summary_frame() for re in (False, True))]


def sandwiches(results):
    choices = [
        {"correction": "CR2"},
        {"correction": "CR3"},
        {"groups": results.model.data.frame.g // 2},
        {"cov_type": "nonrobust", "df_method": "kenward-roger"},
        {"cov_type": "nonrobust", "df_method": "sandwich"},
    ]
    return [results.get_robustcov_results(**choice).conf_int() for choice in choices]


def bootstraps(results):
    runs = [results.bootstrap(6, kind, rng=0) for kind in ("wild", "parametric")]
    runs.append(results.bootstrap(2, refit="robust", rng=0))
    return [run.replicates for run in runs]


def loaded(results):
    file = io.BytesIO()
    results.save(file)
    file.seek(0)
    return [getattr(type(results).load(io.BytesIO(file.getvalue())), n) for n in ("icc", "pvalues")]


def without_data(results):
    results = copy.copy(results)
    results.remove_data()
    note = results._covariance.few_groups_note()
    return results.icc, results.reliability, results.pvalues, results.df_resid, note


def spread(results):
    from matplotlib.figure import Figure

    return results.plot_assumptions(by="t", fig=Figure()).axes[-1].lines[0].get_ydata()


def hausman(results):
    test = results.hausman_test()
    return test.statistic, test.pvalue, test.table


# How to call each method. A frame by row or group is compared where the good rows have an entry.
CALLS = {
    "check_assumptions": lambda r: r.check_assumptions(r.model.data.frame.t)[
        ["estimate", "pvalue"]
    ],
    "plot_assumptions": spread,
    **{
        name: lambda r, name=name: getattr(r, name)()
        for name in [
            "conf_int",
            "conf_int_icc",
            "conf_int_variances",
            "cov_params",
            "df_satterthwaite",
            "group_coefficients",
            "test_random_effects",
        ]
    },
    "bootstrap": bootstraps,
    "f_test": lambda r: r.f_test(np.eye(4)[1:]).pvalue,
    "get_influence": influence,
    "get_prediction": predictions,
    "get_robustcov_results": sandwiches,
    "hausman_test": hausman,
    "load": loaded,
    "marginal_means": lambda r: r.marginal_means("a").summary_frame(),
    "marginal_slopes": lambda r: r.marginal_slopes("x").summary_frame(),
    "outliers": lambda r: r.outliers(1).query("weight > 0 and kind != 'leverage'").to_numpy(),
    "predict": lambda r: [r.predict(), r.predict(NEW, include_re=True)],
    "refit": lambda r: r.refit(r.model.endog + r.model.exog[:, 1]).conf_int(),
    "remove_data": without_data,
    "simulate": lambda r: len(r.simulate(1)) - r.nobs,
    "summary": lambda r: [table.to_numpy() for table in r.summary().tables[1:3]],
    "t_test": lambda r: r.t_test("x = 1").pvalue,
    "t_test_pairwise": lambda r: r.t_test_pairwise("a").result_frame,
    "variance_components": lambda r: r.variance_components(std_err=True),
    "wald_test": lambda r: r.wald_test("x = 1", scalar=True).pvalue,
    "wald_test_terms": lambda r: r.wald_test_terms(scalar=True).table,
}
ATTRIBUTES = [
    "bse",
    "bse_fe",
    "converged",
    "cov_kwds",
    "cov_params_default",
    "cov_re",
    "cov_re_unscaled",
    "cov_type",
    "design_weights",
    "df_method",
    "df_model",
    "df_resid",
    "fe_params",
    "fittedvalues",
    "icc",
    "k_constant",
    "k_fe",
    "k_re",
    "k_vc",
    "method",
    "normalized_cov_params",
    "params",
    "pvalues",
    "random_effects",
    "random_effects_cov",
    "ranef",
    "ransac",
    "re_weights",
    "rejected",
    "reliability",
    "reml",
    "resid",
    "rsquared_conditional",
    "rsquared_marginal",
    "scale",
    "singular",
    "solver",
    "tvalues",
    "use_t",
    "vcomp",
    "weights",
]
EXEMPT = {
    "describe the data as given": "model n_iter ngroups nobs",
    "show every row or group": "plot_diagnostics plot_groups plot_ranef",
    "are refused for a robust fit": "aic bic compare_lr_test initialize llf",
    "is part of load": "save",
    "draws params and conf_int": "plot_event_study",
}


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
    assert public == {*CALLS, *ATTRIBUTES, *" ".join(EXEMPT.values()).split()}


@pytest.mark.parametrize("member", [*CALLS, *ATTRIBUTES])
@pytest.mark.parametrize("model", MODELS)
def test_the_answer_is_that_of_the_kept_rows(model, member):
    call = CALLS.get(member, lambda results: getattr(results, member))
    expected, *others = map(call, fits(model))
    for found in others:
        assert_same(found, expected)
