"""What follows a fit is as indifferent to the form of the data as the fit itself."""

import pickle

import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import anova, compare, mixedlm_derivatives, rlmm

FORMULA = "y ~ x + f + t + (t|g)"


def clean():
    rng = np.random.default_rng(3)
    g = np.repeat(np.arange(24), 8)
    x, t = rng.integers(-16, 16, (2, len(g))) / 8  # exact in float32
    effects = rng.normal(size=(24, 2))[g] * [2, 1]
    y = 1 + x + effects[:, 0] + t * effects[:, 1] + rng.standard_t(3, len(g))
    f = rng.choice(["a", "b", "c"], len(g))
    w = rng.integers(1, 4, len(g)).astype(float)
    return pd.DataFrame({"y": y, "x": x, "t": t, "f": f, "g": g, "site": g // 2, "w": w})


def answers(data, formula=FORMULA, restore=lambda results: results, **options):
    """Ask a fit everything. The answers that depend on the response's scale come first."""
    model = rlmm(formula, data, weights="w", **options)
    results, new = restore(model.fit(use_t=True)), clean().head(5).drop(columns="g")
    sites = data["site"].to_numpy()
    derivatives = mixedlm_derivatives(model.fit_classical())
    scaled = {
        "bse": results.bse,
        "CR2": results.get_robustcov_results(groups=sites, correction="CR2").bse,
        "spreads": results.variance_components(std_err=True).loc[:1, ["sd_corr", "sd_corr_se"]],
        "residuals": results.resid,
        "effects": results.ranef["g"],
        "prediction": results.get_prediction(include_re=True).se_mean,
        "new rows": results.get_prediction(new.assign(copy=new.x)).se_mean,
        "contrasts": results.marginal_means("f").pairwise().iloc[:, :2],
        "bootstrap": results.bootstrap(20, rng=0).replicates.iloc[:, 1:7],
        "sandwich": np.sqrt(np.diag(derivatives.cov_sandwich()))[:5],
    }
    unitless = {
        "df": results.df_satterthwaite(),
        "anova": anova(results).select_dtypes(float).iloc[1:],
        "weights": results.weights,
        "influence": results.get_influence().summary_frame(),
        "by group": results.get_influence(True).cooks_distance[0],
        "outliers": results.outliers()["weight"],
    }
    return results, scaled, unitless


@pytest.fixture(scope="module")
def expected():
    return answers(clean())


def assert_same(found, expected, scale=1.0, rtol=1e-6):
    for ours, theirs, unit in zip(found[1:], expected[1:], (scale, 1), strict=True):
        for name, value in theirs.items():
            assert_allclose(np.asarray(ours[name]) / unit, value, rtol, rtol, err_msg=name)


def test_missing_unwanted_and_weightless_rows(expected):
    extra = clean().head(8).astype({"g": float}).assign(y=1e4, keep=True)
    for row, column in enumerate(["y", "x", "f", "t", "g", "w"]):
        extra.loc[row, column] = np.nan
    extra.loc[6, ["w", "g"]], extra.loc[7, "keep"] = (0, 99), False
    data = pd.concat([clean().assign(keep=True), extra.set_axis(extra.index * 20 + 0.5)])
    data = data.sort_index().set_axis(np.arange(200)[::-1] % 70)
    results, *_ = found = answers(data, subset="keep")
    assert_same(found, expected)
    labels = data.index[data.y < 1e3]
    for output in (results.resid, results.predict(), found[2]["influence"]):
        assert output.index.equals(labels)


@pytest.mark.parametrize(
    "form",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype({"x": "float32", "t": "float32", "w": "int8"}),
        lambda d: d.assign(g=pd.Categorical(d.g, range(-3, 30)), f=pd.Categorical(d.f, [*"zabc"])),
        lambda d: d.assign(g=pd.to_datetime(d.g, unit="D")),
        lambda d: d.assign(g=d.g.map(lambda k: divmod(k, 5))),
        lambda d: d.set_index(["g", "f"], drop=False),
        polars.from_pandas,
    ],
)
def test_column_and_label_types(form, expected):
    assert_same(answers(form(clean())), expected)


def test_saved_results(expected):
    assert_same(answers(clean(), restore=lambda r: pickle.loads(pickle.dumps(r))), expected)


@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e9)])
def test_units_of_the_response(scale, shift, expected):
    data = clean()
    assert_same(answers(data.assign(y=scale * data.y + shift)), expected, scale, 1e-4)


def test_weights_times_100_change_only_sigma(expected):
    found = answers(clean().eval("w = 100 * w"))
    assert_same(found, expected, rtol=1e-5)
    assert found[0].scale == pytest.approx(100 * expected[0].scale)


def test_duplicated_predictor(expected):
    with pytest.warns(ValueWarning, match="'copy'"):
        found = answers(clean().eval("copy = x"), "y ~ x + copy + f + t + (t|g)")
    assert_same(found, expected)


def test_correlation_on_the_boundary():
    data = clean()
    noise = np.random.default_rng(0).normal(size=len(data))
    data["y"] = data.x + np.sin(data.g) * (3 + data.t) + noise / np.sqrt(data.w)
    results, scaled, unitless = answers(data)
    assert results.singular
    assert results.variance_components()["sd_corr"][2] == pytest.approx(1)
    for name, value in {**scaled, **unitless}.items():
        assert np.isfinite(np.asarray(value, float)).all(), name
    assert "corr" in str(compare(results, results.model.fit_classical()))
