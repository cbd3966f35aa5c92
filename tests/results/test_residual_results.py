"""What results report and predict with a residual model, and without random terms."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import compare, rlmm

VISITS = 5


@pytest.fixture(scope="module")
def everything():
    rng, row = np.random.default_rng(1), np.arange(30 * VISITS)
    data = pd.DataFrame({"g": row // VISITS, "t": row % VISITS, "x": rng.normal(size=len(row))})
    data = data.assign(arm=np.where(data.g % 2, "b", "a"), w=1 + row % 2, site=data.g // 3)
    lags = np.abs(np.subtract.outer(range(VISITS), range(VISITS)))
    errors = rng.multivariate_normal(np.zeros(VISITS), 0.7**lags, 30, method="cholesky").ravel()
    effects = 2 * rng.normal(size=10)[data.site] + rng.normal(size=10)[data.site] * data.x
    return data.assign(
        y=data.x + effects + errors * (1 + data.g % 2) / np.sqrt(data.w), o=row % 3 / 9
    )


@pytest.fixture(scope="module")
def data(everything):
    return everything[np.random.default_rng(2).random(len(everything)) > 0.2]


@pytest.fixture(scope="module")
def panel(data):
    model = rlmm("y ~ x + (1|site)", data, sigma_formula="arm", corr_formula="ar1(t|g)")
    return model.fit(use_t=True)


@pytest.fixture(scope="module")
def trial(data):
    return rlmm("y ~ x + arm", data, corr_formula="us(t|g)").fit_classical()


def dense_covariance(results, rows, structure):
    """Build the covariance of the response from the public parameters alone."""
    lags, values = np.abs(np.subtract.outer(range(VISITS), range(VISITS))), results.corr_params
    if structure == "us":
        by_visit = np.eye(VISITS)
        for pair, value in values.items():
            first, second = map(int, pair.split(", "))
            by_visit[first, second] = by_visit[second, first] = value
    else:
        by_visit = values["rho"] ** lags if structure == "ar1" else np.append(1, values)[lags]
    slopes, t, z = results.sigma_params, rows["t"].to_numpy(), np.c_[np.ones(len(rows)), rows["x"]]
    logs = slopes["Intercept"] + slopes["arm[T.b]"] * (rows["arm"] == "b").to_numpy()
    sizes = np.exp(logs + [slopes.get(f"t[T.{k}]", 0) for k in t]) / np.sqrt(rows["w"].to_numpy())
    g, site = (np.equal.outer(*[rows[name].to_numpy()] * 2) for name in ("g", "site"))
    return g * by_visit[t][:, t] * np.outer(sizes, sizes) + site * (z @ results.cov_re.values @ z.T)


@pytest.mark.parametrize("structure", ["ar1", "toep", "us"])
def test_forecasts_are_the_best_linear_unbiased_ones(everything, data, structure):
    data = everything[everything.index.isin(data.index) | (everything["g"] > 9)]
    options = {"sigma_formula": "arm", "corr_formula": f"{structure}(t|g)"}
    results = rlmm("y ~ x + (x|site)", data, weights="w", offset="o", **options).fit_classical()
    new = everything.drop(index=data.index)
    new = pd.concat([new, new.head(2).assign(g=-1), new.head(2).assign(g=-1, site=-1)])
    rows, n = pd.concat([data, new]), len(data)
    cov, exog = dense_covariance(results, rows, structure), np.c_[np.ones(len(rows)), rows["x"]]
    weights = np.linalg.solve(cov[:n, :n], cov[:n, n:]).T
    mean, rest = exog @ results.params + rows["o"].to_numpy(), exog[n:] - weights @ exog[:n]
    variance = np.diag(
        cov[n:, n:] - weights @ cov[:n, n:] + rest @ results.cov_params().values @ rest.T
    )
    found = results.get_prediction(new, weights="w", forecast=True)
    assert_allclose(found.predicted_mean, mean[n:] + weights @ (data["y"] - mean[:n]), 1e-6)
    assert_allclose(found.se_obs, np.sqrt(variance), 1e-6)


def test_a_forecast_resists_an_outlier_but_follows_a_lasting_shock(everything):
    new = pd.DataFrame({"x": [0.0], "g": 0, "t": VISITS, "site": 0})

    def forecast(rows):
        data = everything.assign(y=everything["y"] + 40 * everything.index.isin(rows))
        return rlmm("y ~ x", data, corr_formula="ar1(t|g)").fit().predict(new, forecast=True)[0]

    clean = forecast([])
    assert abs(forecast([4]) - clean) < 5
    assert forecast([2, 3, 4]) - clean > 15


def test_a_forecast_needs_the_time(panel):
    new = {"x": 0, "arm": "a", "site": 0, "g": 0, "t": [VISITS, 500, None]}
    found, plain = panel.get_prediction(new, forecast=True), panel.get_prediction(new, True)
    assert_allclose(found.conf_int(obs=True)[1], plain.conf_int(obs=True)[1], 1e-4)
    assert found.se_obs[0] < plain.se_obs[0]
    assert np.isnan(found.summary_frame().iloc[2]).all()


def test_new_rows_get_their_own_sigma(panel, data):
    new = pd.DataFrame({"x": 0, "arm": ["a", "b", "c", None], "site": 0})
    with pytest.warns(ValueWarning, match="Sigma depends on 'arm'"):
        found = panel.get_prediction(new, include_re=True)
    expected = panel.residual_sd.groupby(data["arm"]).first() ** 2
    assert_allclose(found.var_resid, [*expected, np.nan, np.nan])
    assert np.isfinite(found.conf_int()).all()


def test_a_small_stratum_has_few_degrees_of_freedom(data):
    data = data.assign(few=np.arange(len(data)) < 6)
    results = rlmm("y ~ x", data, sigma_formula="few").fit_classical(use_t=True)
    df = results.get_prediction({"x": [0, 0], "few": [True, False]}).df_obs
    assert 4 < df[0] < 7 and df[1] > 90


@pytest.mark.parametrize("corr", ["ar1(t|g)", "us(t|g)"])
def test_row_order_does_not_matter(data, corr):
    data = data.assign(y=data["y"] + 25 * (data.index % 40 == 2))
    one, other = (
        rlmm("y ~ x", rows, corr_formula=corr).fit()
        for rows in (data, data.sample(frac=1, random_state=0))
    )
    assert_allclose(one.corr_params, other.corr_params, 1e-5)
    assert_allclose(one.resid_normalized, other.resid_normalized[data.index], 1e-4, 1e-5)


def test_each_parameter_is_one_row(panel, trial):
    names = ["ratio(arm[T.b] | Residual)", "corr(rho | Residual)"]
    values = [np.exp(panel.sigma_params.iloc[1]), panel.corr_params["rho"]]
    assert_allclose(panel.variance_components()["sd_corr"].iloc[2:], values)
    assert_allclose(compare(panel, trial).sd_corr.iloc[2:4, 0][names], values)
    limits = panel.conf_int_variances(0.1).loc[names]
    assert_allclose(panel.summary(alpha=0.1).tables[3].iloc[:, 3:].astype(float), limits, 0, 1e-3)
    assert len(trial.summary().tables[3]) == 4 + 10
    assert "us(t|g)" in compare(panel, trial).as_text()


def test_small_units_do_not_print_as_one(data):
    small = data.assign(dollars=1e6 * (data.g % 2), seconds=86400 * data.t)
    model = rlmm("y ~ x", small, sigma_formula="dollars", corr_formula="ar1(seconds|g)")
    results = model.fit_classical()
    values = results.variance_components()["sd_corr"].to_numpy()[1:]
    printed = results.summary().tables[3]["Estimate"].astype(float)
    assert_allclose(printed - 1, values - 1, rtol=0.1)
    cells = compare(results, results).summary_frame().filter(like="| Residual", axis=0).iloc[:, 0]
    assert_allclose(cells.astype(float) - 1, values - 1, rtol=0.1)


def test_standard_errors_are_those_of_the_observed_information(data):
    options = {"sigma_formula": "arm", "corr_formula": "toep(t|g)", "weights": "w"}
    results = rlmm("y ~ x", data, **options).fit_classical(reml=False)
    exog, t, size = results.model.exog, data["t"].to_numpy(), 1 / np.sqrt(data["w"].to_numpy())
    same, lags = np.equal.outer(*[data["g"].to_numpy()] * 2), np.abs(np.subtract.outer(t, t))

    def deviance(point):
        sizes = point[0] * np.where(data["arm"] == "b", point[1], 1) * size
        root = np.linalg.cholesky(same * np.append(1, point[2:])[lags] * np.outer(sizes, sizes))
        white = np.linalg.solve(root, np.c_[exog, data["y"]])
        return 2 * np.log(root.diagonal()).sum() + np.linalg.qr(white, "r")[-1, -1] ** 2

    table, steps = results.variance_components(std_err=True), 1e-4 * np.eye(6)
    at = table["sd_corr"].to_numpy()
    hessian = [
        [sum(i * j * deviance(at + i * a + j * b) for i in (1, -1) for j in (1, -1)) for b in steps]
        for a in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / 8e-8)))
    assert_allclose(table["sd_corr_se"].iloc[1:], errors[1:], 2e-3)


@pytest.mark.parametrize("structure", ["ar1", "cs"])
def test_a_patterned_random_term_prints_its_parameters_once(everything, structure):
    results = rlmm(f"y ~ x + {structure}(0 + C(t) | site, hom=True)", everything).fit_classical()
    full, compact = results.variance_components(), results.variance_components(compact=True)
    assert len(full) == 5 + 10 + 1
    assert_allclose(compact["sd_corr"], full["sd_corr"].iloc[[0, 5, 15]])
    assert len(results.summary().tables[2]) == 2
    assert compare(results).as_text().count("| site)") == 2


def test_results_outlast_their_data(panel):
    small = copy.copy(panel)
    small.remove_data()
    small = pickle.loads(pickle.dumps(small))
    spec = small._fit.spec
    assert not len(spec.design.residual.scale_exog) + len(spec.residual.series.grouping.codes)
    assert str(small.summary()) == str(panel.summary())
    new = {"x": [1.0], "arm": ["b"]}
    assert_allclose(*(each.get_prediction(new).conf_int(obs=True) for each in (small, panel)))


def test_without_random_terms(trial):
    assert trial.ranef == trial.random_effects == trial.random_effects_cov == {}
    assert trial.ngroups == {"g": 30} and trial.cov_re.empty
    assert trial.rsquared_conditional == trial.rsquared_marginal
    for name in ("group_coefficients", "plot_ranef", "conf_int_icc", "icc"):
        with pytest.raises((ValueError, AttributeError), match="needs random effects"):
            getattr(trial, name)()


@pytest.mark.parametrize("options", [{}, {"setting": "RSEmm"}, {"start_params": "ransac"}])
@pytest.mark.parametrize("sigma", ["1", "arm"])
def test_robust_fits_need_no_groups(data, sigma, options):
    clean = rlmm("y ~ x", data, sigma_formula=sigma).fit_classical()
    model = rlmm(
        "y ~ x", data.assign(y=data["y"] + 200 * (data.index % 30 == 1)), sigma_formula=sigma
    )
    results = model.fit(**options)
    assert_allclose(results.params, clean.params, 0, 1.5 * clean.bse.max())
    assert (results.weights[data.index % 30 == 1] < 0.05).all()


def test_difference_test_finds_what_one_sided_outliers_shift(data):
    wild = data.assign(y=data["y"] + 30 * (data.index % 11 == 1))
    tables = [
        compare(model.fit_classical(), model.fit(), drop="x").difference_test()
        for model in (rlmm("y ~ x", each, corr_formula="ar1(t|g)") for each in (data, wild))
    ]
    assert tables[1].loc["Intercept", "pvalue"] < 0.01 < tables[0].loc["Intercept", "pvalue"]
