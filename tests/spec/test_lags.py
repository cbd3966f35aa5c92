"""``lag`` and ``diff`` in a formula, against a merge on the group and the time."""

import pickle
import re

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import rlmm
from statsmodels_rlmm._spec.formula import lags
from tests.spec.support import panel


@pytest.fixture
def data():
    """Shuffled rows with gaps in time, and missing values of both x and y."""
    data = panel().assign(year=np.tile(np.arange(2000, 2012), 8)).sample(85, random_state=1)
    data.loc[data.index[:4], "y"] = np.nan
    data.loc[data.index[4:8], "x"] = np.nan
    return data


def merged(data, name, k=1):
    moved = data[["g", "year", name]].assign(year=data.year + k)
    return data[["g", "year"]].merge(moved, "left")[name].set_axis(data.index)


@given(
    st.lists(st.tuples(st.integers(0, 3), st.integers(0, 9)), min_size=1, unique=True),
    st.integers(-3, 3),
)
def test_any_rows_and_any_lag(cells, k):
    data = pd.DataFrame(cells, columns=["g", "year"]).assign(x=np.arange(len(cells)))
    np.testing.assert_array_equal(lags.lag(data.x, data.g, data.year, k), merged(data, "x", k))
    np.testing.assert_array_equal(
        lags.lag(data.x, data.g, data.year / 10, k / 10), merged(data, "x", k)
    )


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("lag(x, g, year)", lambda d: merged(d, "x")),
        ("lag(x, g, year, k=far)", lambda d: merged(d, "x", 2)),
        ("lag(x, g, year, -1)", lambda d: merged(d, "x", -1)),
        ("lag(x, g, period)", lambda d: merged(d, "x")),
        ("lag(x, g, wave)", lambda d: merged(d, "x")),
        ("lag(x, g, day.dt.year)", lambda d: merged(d, "x")),
        ("diff(x, g, year)", lambda d: d.x - merged(d, "x")),
        ("diff(np.log(x), g, year)", lambda d: np.log(d.x / merged(d, "x"))),
        ("np.log(lag(x, g, year))", lambda d: np.log(merged(d, "x"))),
        ("lag(diff(x, g, year), g, year)", lambda d: merged(d, "x") - merged(d, "x", 2)),
        ("lag(x, g, year).fillna(0)", lambda d: merged(d, "x").fillna(0)),
        ("I(lag(f, g, year) == 'b')", lambda d: merged(d, "f").map({"a": 0, "b": 1, "c": 0})),
    ],
)
def test_a_row_that_is_left_out_still_precedes(data, term, column):
    day = pd.to_datetime(data.year.astype(str))
    data = data.assign(day=day, period=day.dt.to_period("Y"), wave=pd.Categorical(5 * data.year))
    model = rlmm(f"y ~ {term} + (1|g)", data, subset=data.year > 2002, eval_env={"far": 2})
    expected = column(data)
    np.testing.assert_allclose(
        model.exog[:, 1], expected[data.y.notna() & (data.year > 2002)].dropna()
    )
    loaded = pickle.loads(pickle.dumps(model))._spec.without_data()
    np.testing.assert_allclose(loaded.new_rows(data[::-1]).exog[:, 1], expected[::-1])


def test_a_lag_is_a_predictor_like_any_other(data):
    formula = "diff(y, g, year) ~ x + {0} + center({1}) + (0 + {0} | g)"
    ours = rlmm(formula.format("lag(x, g, year)", "lag(t, g, year)"), data).fit_classical()
    columns = data.assign(a=merged(data, "x"), b=merged(data, "t"))
    theirs = rlmm(formula.format("a", "b"), columns).fit_classical()
    np.testing.assert_allclose(ours.params, theirs.params)
    expected = theirs.get_prediction(columns).summary_frame()
    np.testing.assert_allclose(ours.get_prediction(data).summary_frame(), expected)
    np.testing.assert_allclose(ours.predict(ours.model.data.frame), theirs.predict())
    slope = ours.marginal_slopes("lag(x, g, year)").summary_frame().iloc[0, 0]
    assert slope == pytest.approx(theirs.params["a"])
    (rows,) = patsy.build_design_matrices([ours.model.data.design_info], data)
    assert len(rows) == len(columns[["x", "a", "b"]].dropna())
    with pytest.warns(ValueWarning, match="rows of the earlier times"):
        assert ours.predict(data[:1]).isna().all()


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("lag(x, g, s)", "two rows at s ="),
        ("lag(x, 'g', 'year')", "unquoted"),
        ("lag(x, g, visit)", "numbers, periods or a Categorical"),
        ("lag(x, g, 5 * year)", "missing in every row"),
        ("lag(x, g, year, [1, 2])", "one number"),
        ("lag(x - x.mean(), g, year)", "depends on the other rows"),
        ("lag(C(f), g, year)", "C(lag("),
        ("diff(f, g, year)", "must be numeric"),
        ("lag(x, firm, year)", "no column 'firm'"),
    ],
)
def test_refusals(data, term, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        rlmm(f"y ~ {term} + (1|g)", data)


@pytest.mark.parametrize("term", ["x.shift().fillna(0)", "x.diff().fillna(0)", "np.roll(x, 1)"])
def test_shifting_rows_warns(term):
    with pytest.warns(ValueWarning, match=r"another group.*lag\(x, group, time\) or diff"):
        rlmm(f"y ~ {term} + (1|g)", panel())


def test_the_callers_own_lag_comes_first():
    model = rlmm("y ~ lag(x) + (1|g)", data := panel(), eval_env={"lag": np.sqrt})
    np.testing.assert_array_equal(model.exog[:, 1], np.sqrt(data.x))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_groups_whose_times_differ_by_rounding_keep_their_lags(dtype):
    g, t = np.indices((24, 6)).reshape(2, -1)
    data = pd.DataFrame({"g": g, "t": t, "y": np.sin(np.arange(len(g)))})
    data["age"] = (t + 60.3 * (g > 20) + 0.3 + g / 7).astype(dtype)
    model = rlmm("y ~ 0 + lag(t, g, age) + (1|g)", data)
    np.testing.assert_array_equal(model.exog[:, 0], t[t > 0] - 1)
