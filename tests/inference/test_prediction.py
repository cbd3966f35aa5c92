"""Predicted means, and what new data may look like."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import RobustMixedLM, rlmm

from .. import cases
from ..datasets import load


@pytest.mark.parametrize("name", ["crossed_slope", "nested_slope", "panel_weights_offset"])
def test_the_models_own_data_gives_the_fitted_values(name):
    results, data = cases.fit(name), load(cases.recorded(name)["data"])
    for exog in (None, data):
        pd.testing.assert_series_equal(results.predict(exog, include_re=True), results.fittedvalues)
        assert_allclose(results.predict(exog), results.model.predict(results.params))
    for include_re in (False, True):
        own, new = (results.get_prediction(x, include_re, weights=2) for x in (None, data))
        pd.testing.assert_frame_equal(own.summary_frame(), new.summary_frame())


def test_unseen_groups_extra_columns_subsets_of_levels_and_centring():
    data = load("sleepstudy").assign(half=lambda d: np.where(d["Days"] < 5, "early", "late"))
    results = rlmm("Reaction ~ center(Days) + half + (1|Subject)", data).fit()
    new = pd.DataFrame({"Days": 9, "half": "late", "Subject": [308, 1], "extra": None}, ["a", "b"])
    population = results.params @ [1, 1, 4.5]
    effect = results.ranef["Subject"].loc[308, "Intercept"]
    predicted = results.predict(new, include_re=True)
    assert predicted.to_dict() == pytest.approx({"a": population + effect, "b": population})
    assert_allclose(results.predict(new.drop(columns="Subject")), population)
    assert_allclose(results.predict([[1, 1, 4.5]], transform=False), population)
    with pytest.raises(ValueError, match=r"half.*'never'|'never'.*half"):
        results.predict(new.assign(half="never"))


@pytest.mark.parametrize("include_re", [False, True])
@pytest.mark.parametrize("days", [[1, np.nan, 2], [np.nan], []])
def test_a_missing_value_spoils_only_its_row(include_re, days):
    results = cases.fit("sleepstudy_dasvar").get_robustcov_results("nonrobust", use_t=True)
    new = pd.DataFrame({"Days": np.array(days, float), "Subject": 308})
    frame = results.get_prediction(new, include_re).summary_frame()
    complete = results.get_prediction(new.dropna(), include_re).summary_frame()
    pd.testing.assert_frame_equal(frame, complete.reindex(new.index), check_index_type=False)


def test_a_row_in_an_empty_cell_warns():
    data = load("machines").assign(early=lambda d: d["Worker"] < 4)
    with pytest.warns(ValueWarning, match="dropped"):
        model = rlmm("score ~ Machine * early + (1|Worker)", data.query("Machine != 'C' or ~early"))
    results, new = model.fit(), pd.DataFrame({"Machine": ["C", "A"], "early": True}, ["c", "a"])
    assert np.isfinite(results.predict(new[1:])).all()
    with pytest.warns(ValueWarning, match="do not determine the mean of the rows 'c'\\."):
        results.predict(new)


def test_an_array_model_predicts_like_its_formula():
    data, formula = load("sleepstudy"), cases.fit("sleepstudy_dasvar")
    x = np.column_stack([np.ones(180), data["Days"]])
    model = RobustMixedLM(data["Reaction"].to_numpy(), x, data["Subject"].to_numpy(), exog_re=x)
    results, new = model.fit("DASvar"), {"Days": [0, 1], "Subject": [308, 1]}
    assert isinstance(results.predict(), np.ndarray)
    for include_re, groups in [(False, None), (True, [308, 1])]:
        ours = results.get_prediction(x[:2], include_re, groups=groups, exog_re=x[:2])
        assert_allclose(
            ours.summary_frame(), formula.get_prediction(new, include_re).summary_frame()
        )


def test_population_intervals_outlive_the_data():
    original = cases.fit("sleepstudy_dasvar").get_robustcov_results("nonrobust", use_t=True)
    results, new = pickle.loads(pickle.dumps(original)), {"Days": [3], "Subject": [308]}
    results.remove_data()
    expected = original.get_prediction(new).summary_frame()
    assert_allclose(results.get_prediction(new).summary_frame(), expected)
    assert_allclose(results.predict(new, True), original.predict(new, True))
    with pytest.raises(ValueError, match="remove_data"):
        results.get_prediction(new, include_re=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "wide"}, "'calibrated', 'robustlmm'"),
        ({"include_re": "yes"}, "True or False"),
        ({"weights": -1}, "positive"),
        ({"weights": [1, 2, 3]}, "3 rows"),
        ({"groups": [1, 2]}, "no effect"),
        ({"transform": False}, "array"),
        ({"include_re": True}, "Subject"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        cases.fit("sleepstudy_dasvar").get_prediction({"Days": [0, 1]}, **options)
