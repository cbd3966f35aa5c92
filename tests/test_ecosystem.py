"""The fit as other packages see it."""

import inspect
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from statsmodels.imputation import mice
from statsmodels.imputation.bayes_mi import MI
from statsmodels.iolib.summary2 import summary_col
from statsmodels.regression.mixed_linear_model import MixedLM
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import RobustMixedLM, rlmm
from tests.datasets import load

FORMULA = "Reaction ~ Days + (Days | Subject)"

# marginaleffects 0.6 calls a method that polars deprecates.
pytestmark = pytest.mark.filterwarnings("ignore:.*get_categories:DeprecationWarning")


@pytest.fixture(scope="module")
def data():
    data = load("sleepstudy")
    phase = np.array(["start", "middle", "end"])[data.Days // 4]
    ordered = pd.Categorical(phase, ["unused", "start", "middle", "end"])
    return data.assign(phase=phase, ordered=ordered, base=data.Subject % 7 * 3.0 + data.Days**2)


@pytest.fixture(scope="module")
def fit(data):
    return rlmm(FORMULA, data).fit()


@pytest.fixture
def me():
    if int(pl.__version__.partition(".")[0]) >= 2:
        pytest.skip("marginaleffects 0.6 needs polars 1")
    return pytest.importorskip("marginaleffects")


def test_summary_col(fit, data):
    classical = MixedLM.from_formula("Reaction ~ Days", data, groups="Subject").fit()
    info = {"N": lambda r: f"{r.nobs:d}", "AIC": lambda r: r.aic}
    table = summary_col([fit, classical], "%.2f", ["a", "b"], True, info).tables[0]
    row = table.index.get_loc("Days")
    assert list(table.a.iloc[row : row + 2]) == [
        f"{fit.params.Days:.2f}***",
        f"({fit.bse.Days:.2f})",
    ]
    assert (table.a["N"], table.a["AIC"]) == ("180", "")


def test_stargazer(fit):
    table = pytest.importorskip("stargazer.stargazer").Stargazer([fit, fit.model.fit_classical()])
    for text in (table.render_html(), table.render_latex()):
        assert f"{fit.params.Days:.3f}" in text
        assert f"({fit.bse.Days:.3f})" in text
    table.show_confidence_intervals(True)
    assert "({:.3f} , {:.3f})".format(*fit.conf_int().loc["Days"]) in table.render_html()


def test_marginal_slope_is_the_coefficient(me, fit):
    for results in (fit, fit.get_robustcov_results(correction="CR2", use_t=True)):
        slope = me.avg_slopes(results, variables="Days")
        assert slope["estimate"][0] == pytest.approx(results.params.Days)
        assert slope["std_error"][0] == pytest.approx(results.bse.Days, rel=1e-3)


@pytest.mark.parametrize("factor", ["phase", "ordered", "C(phase, Sum)"])
def test_marginal_comparisons_of_a_factor(me, data, factor):
    fit = rlmm(f"Reaction ~ {factor} * base + (1 | Subject)", data).fit("DASvar")
    name = "ordered" if factor == "ordered" else "phase"
    table = me.avg_comparisons(fit, variables=name)
    assert len(table) == 2
    for contrast, estimate in table.select("contrast", "estimate").rows():
        high, low = (fit.predict(data.assign(**{name: v})).mean() for v in contrast.split(" - "))
        assert estimate == pytest.approx(high - low)


@pytest.mark.filterwarnings("ignore:These fixed-effect columns")
@pytest.mark.parametrize("terms", ["bs(Days, df=4)", "standardize(Days)", "Days + I(2 * Days)"])
def test_marginal_predictions_keep_the_fitted_basis_and_the_offset(me, data, terms):
    fit = rlmm(f"Reaction ~ {terms} + (1 | Subject)", data, offset="base").fit("DASvar")
    table = me.predictions(fit, newdata=data[2:6])
    exog = fit.model.exog[2:6]
    np.testing.assert_allclose(table["estimate"], exog @ fit.params + data.base[2:6])
    errors = np.sqrt(np.diag(exog @ fit.cov_params().to_numpy() @ exog.T))
    np.testing.assert_allclose(table["std_error"], errors, rtol=1e-4)


def test_marginal_predictions_warn_of_an_offset_without_a_name(me, data):
    fit = rlmm(FORMULA, data, offset=data.base.to_numpy()).fit_classical()
    with pytest.warns(ValueWarning, match="predictions omit it"):
        me.predictions(fit)


@pytest.mark.parametrize("form", ["frame", "lazy", "series"])
def test_polars(fit, data, form):
    frame = pl.from_pandas(data)
    if form == "series":
        exog = frame.select(Intercept=1.0, Days="Days")
        model = RobustMixedLM(frame["Reaction"], exog, frame["Subject"], exog)
    else:
        model, exog = rlmm(FORMULA, frame.lazy() if form == "lazy" else frame), frame
    results = model.fit()
    pd.testing.assert_series_equal(results.params, fit.params)
    np.testing.assert_allclose(results.predict(exog), fit.predict(data))


def test_notebook_display(fit):
    formatter = pytest.importorskip("IPython.core.formatters").DisplayFormatter()
    for shown in (fit, fit.summary()):
        html = formatter.format(shown)[0]["text/html"]
        assert f"<th>Days</th><td>{fit.params.Days:.3f}</td>" in html


def assert_rubins_rules(pooled, fits):
    estimates = np.array([fit.params for fit in fits])
    within = np.mean([fit.bse**2 for fit in fits], axis=0)
    between = estimates.var(axis=0, ddof=1)
    assert between.min() > 0
    np.testing.assert_allclose(pooled.params, estimates.mean(axis=0))
    np.testing.assert_allclose(pooled.bse**2, within + (1 + 1 / len(fits)) * between)
    assert list(pooled.summary().tables[1].index) == ["Intercept", "Days"]


class HotDeck:
    """Fills every ninth response with another subject's on the same day."""

    def __init__(self, data):
        self.complete, self.rng = data, np.random.default_rng(0)

    def update(self):
        donors = self.complete.groupby("Days").Reaction.transform(self.rng.permutation)
        kept = self.complete.index % 9 > 0
        self.data = self.complete.assign(Reaction=self.complete.Reaction.where(kept, donors))


def test_multiple_imputation(data):
    imputer = HotDeck(data)
    pooling = MI(imputer, RobustMixedLM, lambda d: [d], formula=FORMULA, burn=0, nrep=3, skip=0)
    pooled = pooling.fit(results_cb=lambda results: results)
    assert_rubins_rules(pooled, pooled.results)


def test_chained_equations(data, request):
    # Before statsmodels 0.15, MICEData has no seed of its own.
    request.addfinalizer(partial(np.random.set_state, np.random.get_state()))  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002
    seed = {"rng": 0} if "rng" in inspect.signature(mice.MICEData).parameters else {}
    holed = data[["Subject", "Days"]].assign(Reaction=data.Reaction.where(data.index % 9 > 0))
    pooling = mice.MICE(FORMULA, RobustMixedLM, mice.MICEData(holed, **seed), n_skip=0)
    assert_rubins_rules(pooling.fit(n_burnin=1, n_imputations=3), pooling.results_list)


@pytest.mark.parametrize("setting", ["RSEn", "RSEhb"])
def test_fixed_effects_serve_as_a_start(fit, setting):
    expected = fit.model.fit(setting=setting)
    started = fit.model.fit(setting=setting, start_params=expected.params + 1)
    np.testing.assert_allclose(started.params, expected.params, rtol=1e-5)
    with pytest.raises(ValueError, match="each of 2 fixed effects"):
        fit.model.fit(start_params=[1.0, 2.0, 3.0])
