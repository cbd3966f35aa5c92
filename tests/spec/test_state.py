import datetime as dt
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from statsmodels_rlmm import RobustMixedLM, rlmm
from tests.spec.support import assert_same_design, dense, panel

FORMULA = "y ~ np.log(x) + bs(t, df=4) + C(f, Sum)*center(w) + (standardize(x)|g/visit)"


def reload(model):
    return pickle.loads(pickle.dumps(model))


def is_plain(value):
    if isinstance(value, dict):
        return all(type(key) is str and is_plain(item) for key, item in value.items())
    if isinstance(value, list):
        return all(map(is_plain, value))
    if type(value) is np.ndarray:
        return value.dtype != object
    return type(value) in (type(None), bool, int, float, str)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"weights": "w", "offset": "t"}),
        ("y ~ x", {"groups": "g", "vc_formula": {"a": "C(s)", "b": "0 + center(x)"}}),
    ],
)
def test_round_trip(data, formula, options):
    data.loc[3, "y"] = np.nan
    model = rlmm(formula, data, **options)
    assert is_plain(model._spec.state())
    assert_same_design(reload(model), model)
    pd.testing.assert_frame_equal(reload(model)._spec.fixed_frame, model._spec.fixed_frame)
    expected = model._spec.new_rows(data, True)
    for loaded in (model, RobustMixedLM._from_spec(model._spec.without_data())):
        loaded = reload(reload(loaded))
        assert (loaded.nobs, loaded._spec.ngroups) == (95, model._spec.ngroups)
        assert loaded.data.design_info.column_names == model.exog_names
        rows = loaded._spec.new_rows(data, True)
        np.testing.assert_array_equal(rows.exog, expected.exog)
        for term, a, b in zip(model._spec.design.terms, rows.terms, expected.terms, strict=True):
            np.testing.assert_array_equal(dense(term, a), dense(term, b))


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020", periods=8, tz="Europe/Zurich"),
        pd.date_range("2020", periods=8),
        pd.period_range("2020", periods=8, freq="M"),
        pd.interval_range(0, 8),
        pd.CategoricalIndex(list("abcdefgh")),
        pd.MultiIndex.from_product([[1, 2], list("abcd")], names=["p", "q"]),
        pd.Index([dt.date(2020, 1, k + 1) for k in range(8)]),
        pd.Index([Decimal(1), "a", 2, 2.5, (1, "b"), b"c", dt.time(3), dt.timedelta(4)]),
        pd.Index(range(8), dtype="Int64"),
    ],
)
def test_labels_keep_their_type(data, labels):
    index = labels.repeat(12)
    model = rlmm("y ~ (1|g)", data.assign(g=list(index)).set_axis(index))
    assert is_plain(model._spec.state())
    loaded = reload(model)._spec
    pd.testing.assert_index_equal(loaded.row_labels, index)
    pd.testing.assert_index_equal(loaded.terms[0].levels, model._spec.terms[0].levels)


def test_imported_functions_and_constants_are_restored(data):
    from scipy.special import expit

    power = 3
    model = rlmm(FORMULA + " + expit(t) + I(x**power)", data)
    params = np.arange(model.k_fe)
    assert is_plain(model._spec.state())
    del expit, power
    np.testing.assert_allclose(reload(model).predict(params, data[:1]), model.predict(params)[:1])


def test_local_function_only_breaks_new_data(data):
    loaded = reload(rlmm("y ~ abs(x) + (1|g)", data, eval_env={"abs": lambda x: 2 * x}))
    np.testing.assert_array_equal(loaded.predict([0, 1]), 2 * data.x)
    assert list(loaded._spec.fixed.term_slices) == ["Intercept", "abs(x)"]
    with pytest.raises(ValueError, match="'abs' could not be restored"):
        loaded.predict([0, 1], data)


def test_loading_does_not_warn_again(data, recwarn):
    model = rlmm("y ~ x + I(2*x) + (1|g)", data)
    assert reload(model)._spec.dropped_columns == ["I(2 * x)"]
    assert len(recwarn) == 1


def test_state_without_data_does_not_grow_with_rows():
    specs = [rlmm(FORMULA, panel(8, size))._spec.without_data() for size in (200, 800)]
    small, large = (len(pickle.dumps(spec.state())) for spec in specs)
    assert large < 1.01 * small
    with pytest.raises(ValueError, match="remove_data"):
        specs[0].align("g", "groups")
