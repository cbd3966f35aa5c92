"""Groups' own coefficients, and predictions with some of the random effects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import RobustMixedLM, rlmm

from .. import cases
from ..datasets import load
from ..inference.test_prediction_error import dense_errors


@pytest.mark.parametrize("name", ["crossed_slope", "nested_slope", "sleepstudy_uncorrelated"])
def test_coefficients_against_dense_algebra(name):
    results = cases.fit(name)
    oracle, errors = dense_errors(results)
    for labels, index in zip(results._fit.spec.terms, oracle.index, strict=True):
        table = results.group_coefficients(labels.group, alpha=0.3173105)
        for effect, at in zip(labels.columns, index.T, strict=True):
            j, own = results.params.index.get_loc(effect), table.xs(effect, level="effect")
            expected = results.params[effect] + results.ranef[labels.group][effect]
            assert_allclose(own["estimate"], expected)
            assert_allclose(own["std_err"] ** 2, errors[j, j] + 2 * errors[j, at] + errors[at, at])
            assert_allclose(own["ci_upper"] - expected, own["std_err"], 1e-6)


@pytest.mark.parametrize("random", ["(0 + visit | subject)", "diag(0 + visit | subject, hom=True)"])
def test_cell_coefficients_are_the_predictions_under_any_coding(random):
    results = rlmm(f"y ~ visit + {random}", load("visits")).fit_classical(use_t=True)
    table = results.group_coefficients().reset_index()
    cells = table.assign(visit=table["effect"].str[6:-1])
    expected = results.get_prediction(cells, include_re=True).summary_frame().iloc[:, :4]
    assert_allclose(table[["estimate", "std_err", "ci_lower", "ci_upper"]], expected, 1e-6)


def test_coefficients_of_arrays_components_and_a_slope_without_a_fixed_part():
    data = load("sleepstudy")
    bars = rlmm("Reaction ~ Days + (Days | Subject)", data).fit_classical()
    exog = bars.model.exog
    arrays = RobustMixedLM(bars.model.endog, exog, data.Subject.to_numpy(), exog).fit_classical()
    assert_allclose(arrays.group_coefficients(), bars.group_coefficients())
    centred = rlmm("Reaction ~ 1 + (Days | Subject)", data).fit_classical()
    slopes = centred.group_coefficients()["estimate"].unstack()["Days"]
    assert_allclose(slopes, centred.ranef["Subject"]["Days"])
    casks = rlmm("strength ~ 1", load("pastes"), groups="batch", vc_formula={"c": "0 + C(cask)"})
    casks = casks.fit_classical()
    expected = casks.params.iloc[0] + casks.ranef["c"].iloc[:, 0]
    assert_allclose(casks.group_coefficients()["estimate"], expected)


def test_some_groups_effects():
    data = load("pastes")
    results = rlmm("strength ~ (1 | batch/cask)", data).fit_classical(use_t=True)
    outer, inner = sorted(results.ranef, key=len)
    expected = results.group_coefficients(outer).droplevel("effect")
    new = pd.DataFrame({"batch": expected.index})
    prediction = results.get_prediction(new, include_re=[outer])
    assert_allclose(prediction.summary_frame().iloc[:, :4], expected.drop(columns="df"))
    assert_allclose(prediction.se_obs**2 - prediction.se_mean**2, results.vcomp[0] + results.scale)
    assert_allclose(results.predict(include_re=outer), expected["estimate"][data.batch])
    for names, flag in (([], False), ([inner, outer], True)):
        frames = (results.get_prediction(data, each).summary_frame() for each in (names, flag))
        assert_frame_equal(*frames)
    alone = results.predict(data, [inner]) - results.predict(data)
    assert_allclose(alone, results.fittedvalues - results.predict(data, [outer]))
    unseen = results.get_prediction({"batch": ["new"]}, [outer]).se_mean
    assert_allclose(unseen**2, results.bse**2 + results.cov_re.iloc[0, 0])
    with pytest.raises(ValueError, match=r"'batch', .* not 'cask'"):
        results.predict(data, ["cask"])


def test_a_frame_of_the_fixed_columns_skips_the_formula():
    data = load("sleepstudy").rename("row {}".format)
    results = rlmm("Reaction ~ np.log1p(Days) + (1 | Subject)", data).fit_classical()
    matrix = pd.DataFrame(results.model.exog, data.index, results.model.exog_names)
    for frame in (matrix, matrix.iloc[:, ::-1]):
        assert_series_equal(results.predict(frame, transform=False), results.predict(data))
    with pytest.warns(ValueWarning, match="by position"):
        renamed = results.predict(matrix.set_axis(["a", "b"], axis=1), transform=False)
    assert_series_equal(renamed, results.predict(data))
    grouped = results.get_prediction(matrix.join(data.Subject), True, transform=False)
    assert_frame_equal(grouped.summary_frame(), results.get_prediction(data, True).summary_frame())
    assert_allclose(results.predict(matrix.iloc[3], transform=False), results.predict().iloc[3])
    with pytest.raises(ValueError, match="not the formula's variables"):
        results.predict(data[["Subject", "Days"]], transform=False)
    assert np.isnan(results.predict(matrix * np.nan, transform=False)).all()
