"""Labels, and whatever a formula refers to, survive saving."""

import copy
import datetime as dt
import enum
import pickle
import subprocess
import sys
import threading
from collections import defaultdict, namedtuple
from decimal import Decimal
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis.extra import numpy as arrays
from scipy.interpolate import interp1d
from scipy.special import expit
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import RobustMixedLM, _saved, rlmm
from statsmodels_rlmm._saved import user_objects

from ..spec.support import assert_same_design, dense, panel

FORMULA = "y ~ np.log(x) + bs(t, df=4) + C(f, Sum)*center(w) + (standardize(x)|g/visit)"
Site = enum.Enum("Site", list("abcdefgh"), module=__name__)


class Subclass(RobustMixedLM):
    pass


@pytest.fixture
def data():
    return panel()


def reload(thing):
    return pickle.loads(pickle.dumps(thing))


def through_plain_data(value):
    return _saved.load(reload(_saved.dump(value)))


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
        pd.date_range("2020", periods=8, tz=dt.timezone(dt.timedelta(hours=-3.5))),
        pd.date_range("2020", periods=8),
        *(pd.period_range("2020", periods=8, freq=f) for f in ("Y", "Q-AUG", "M", "W-SAT", "2min")),
        pd.interval_range(0, 8),
        pd.CategoricalIndex(list("abcdefgh")),
        pd.MultiIndex.from_product([[1, 2], list("abcd")], names=["p", "q"]),
        pd.Index([dt.date(2020, 1, k + 1) for k in range(8)]),
        pd.Index([Decimal(1), "a", 2, 2.5, (1, "b"), b"c", dt.time(3), dt.timedelta(4)]),
        pd.Index(range(8), dtype="Int64"),
        pd.Index(list(Site)),
    ],
)
def test_labels_keep_their_type(data, labels):
    index = labels.repeat(12)
    model = rlmm("y ~ (1|g)", data.assign(g=list(index)).set_axis(index))
    loaded = reload(model)._spec
    pd.testing.assert_index_equal(loaded.row_labels, index)
    pd.testing.assert_index_equal(loaded.terms[0].levels, model._spec.terms[0].levels)


@given(arrays.arrays(arrays.scalar_dtypes(), arrays.array_shapes(min_dims=0, min_side=0)))
def test_any_array(array):
    for each in (array, array.T, array[..., None][..., ::2]):
        loaded = through_plain_data(each)
        np.testing.assert_array_equal(loaded, each)
        assert (loaded.dtype, loaded.shape, loaded.flags.writeable) == (
            each.dtype,
            each.shape,
            True,
        )


@pytest.mark.parametrize("dtype", [None, object, "string", "category"])
def test_missing_text_stays_missing(dtype):
    series = pd.Series(["a", np.nan, "b"], [3, 1, 2], dtype, "name")
    pd.testing.assert_series_equal(through_plain_data(series), series)


@pytest.mark.parametrize(
    ("code", "value"),
    [
        ("s.map(v)", pd.Series([1.0, 2, 5, 9, 20], [4, 2, 0, 1, 3])),
        ("f.map(v)", pd.Series([1.0, 2, 5], list("cab"))),
        ("f.map(v.dose)", pd.DataFrame({"dose": [1.0, 2, 5]}, list("cab"))),
        ("f.map(v)", defaultdict(lambda: 7.0, a=1.0)),
        ("I(x**v.power)", namedtuple("Options", "power")(3)),
        ("I(x**v.power[1])", SimpleNamespace(power=np.array([2, 3]))),
        ("C(f, v)", patsy.ContrastMatrix([[1, 0], [0, 1], [-1, -1]], ["p", "q"])),
        ("C(f, v)", patsy.Treatment("b")),
        ("f.isin(v)", frozenset("ab")),
        ("v(t)", expit),
        ("v(x)", lambda x: np.log(x) + 1),
        ("v(x)", partial(np.clip, a_min=2, a_max=7)),
        ("v(x)", np.poly1d([1, 2, 3])),
        ("v(x)", interp1d([0, 4, 11], [0, 9, 1])),
        ("v['root'](x)", {"root": lambda x: x**0.5}),
        ("v(x)", patsy.stateful_transform(type("Mine", (patsy.state.Center,), {}))),
    ],
)
def test_what_a_formula_refers_to(data, code, value):
    model = rlmm(f"y ~ {code} + (1|g)", data, eval_env={"v": value})
    params = np.arange(model.k_fe) + 1.0
    for loaded in (reload(reload(model)), copy.copy(model), copy.deepcopy(model)):
        np.testing.assert_allclose(loaded.predict(params, data[5:9]), model.predict(params)[5:9])


def test_function_of_a_script_outlives_its_name(data):
    script = (
        "import pickle, sys, numpy as np; from statsmodels_rlmm import rlmm\n"
        "def dense(x): return np.sqrt(x)\n"
        "model = rlmm('y ~ dense(x) + (1|g)', pickle.load(sys.stdin.buffer))\n"
        "saved = pickle.dumps(model)\n"
        "def dense(x): return x\n"
        "assert pickle.loads(saved).predict([0, 1], {'x': [4.0]}) == 2\n"
        "sys.stdout.buffer.write(saved)"
    )
    command, root = [sys.executable, "-c", script], Path(__file__).parents[2]
    loaded = pickle.loads(subprocess.check_output(command, input=pickle.dumps(data), cwd=root))
    assert loaded.predict([0, 1], {"x": [9.0]}) == 3


def assert_only_new_data_fails(loaded, data):
    np.testing.assert_array_equal(loaded.predict([0, 1]), 2 * data.x)
    with pytest.raises(ValueError, match="'twice' could not be restored"):
        loaded.predict([0, 1], data)


def test_saving_says_what_will_be_lost(data):
    lock = threading.Lock()
    model = rlmm("y ~ twice(x) + (1|g)", data, eval_env={"twice": lambda x: lock and 2 * x})
    with pytest.warns(ValueWarning, match="'twice' .* will be lost"):
        assert_only_new_data_fails(reload(model), data)


def test_code_of_another_python_is_not_run(data, monkeypatch):
    saved = pickle.dumps(rlmm("y ~ twice(x) + (1|g)", data, eval_env={"twice": lambda x: 2 * x}))
    monkeypatch.setattr(user_objects, "_PYTHON", "another")
    assert_only_new_data_fails(pickle.loads(saved), data)


def test_subclass_stays_one(data):
    assert type(reload(Subclass.from_formula("y ~ x + (1|g)", data))) is Subclass


def test_loading_does_not_warn_again(data, recwarn):
    model = rlmm("y ~ x + I(2*x) + (1|g)", data)
    assert reload(model)._spec.dropped_columns == ["I(2 * x)"]
    assert len(recwarn) == 1


def test_state_without_data_does_not_grow_with_rows():
    specs = [rlmm(FORMULA, panel(8, size))._spec.without_data() for size in (200, 800)]
    small, large = (len(pickle.dumps(_saved.dump(spec))) for spec in specs)
    assert large < 1.01 * small
