import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import MissingDataError, ValueWarning

from statsmodels_rlmm import RobustMixedLM, rlmm
from tests.spec.support import assert_same_design

FORMULA = "y ~ x + f + (t|g)"


@pytest.fixture
def holed(data):
    data = data.assign(o=data.t**2, g=data.g.astype(float))
    for row, column in enumerate(["y", "x", "f", "t", "g", "w", "o"]):
        data.loc[5 * row, column] = np.nan
    data.loc[[50, 51], "w"] = 0
    return data.sample(frac=1, random_state=0).set_axis(np.arange(96) % 40)


def test_complete_cases(holed):
    before, formula = holed.copy(), "y ~ center(x) + f + (t|g)"
    model = rlmm(formula, holed, weights="w", offset=holed.o, subset=holed.s < 9)
    complete = holed[holed.w != 0].dropna()
    assert_same_design(model, rlmm(formula, complete, weights="w", offset="o"))
    assert (model._spec.n_dropped, model._spec.n_zero_weight) == (7, 2)
    pd.testing.assert_frame_equal(model.data.frame, complete.astype({"f": "category"}))
    pd.testing.assert_frame_equal(holed, before)
    for values in ("s", holed.s, complete.s, holed.s.to_numpy(), list(complete.s)):
        pd.testing.assert_series_equal(
            model._spec.align(values, "groups"), complete.s, check_names=False
        )
    changed = model._spec.with_endog(holed.s)
    np.testing.assert_array_equal(changed.design.endog, complete.s)


def test_complete_cases_of_arrays(holed):
    def build(d, **options):
        return RobustMixedLM(
            d.y, d[["x"]], d.g, d[["t", "s"]].to_numpy(), weights=d.w, offset=d.o, **options
        )

    complete = holed[holed.w != 0].drop(columns="f").dropna()
    assert_same_design(build(holed, missing="drop"), build(complete))
    with pytest.raises(MissingDataError, match="1 in 'exog_re'"):
        build(holed)


def test_series_are_matched_by_label(data):
    shuffled = data.sample(frac=1, random_state=1)
    model = rlmm("y ~ x", shuffled, groups=data.g, weights=data.w)
    assert_same_design(model, rlmm("y ~ x", shuffled, groups="g", weights="w"))
    np.testing.assert_array_equal(model._spec.align(data.s, "groups"), shuffled.s)
    with pytest.raises(ValueError, match="does not match"):
        rlmm("y ~ x", data, groups=data.g.set_axis(data.index + 1))
    with pytest.raises(ValueError, match="missing in 1 rows"):
        model._spec.align(data.s.where(data.index != 3), "groups")


def test_subsets(data):
    data["keep"] = data.s > 0
    expected = rlmm(FORMULA, data[data.keep])
    for subset in ("keep", data.keep, data.keep.to_numpy(), data.index[data.keep]):
        assert_same_design(rlmm(FORMULA, data, subset=subset), expected)


def test_expressions_and_missing_values(data):
    data.loc[0, "x"] = np.nan
    assert rlmm("y ~ I(x > 3) + (1|g)", data).nobs == 95
    assert rlmm("y ~ x.fillna(0) + (1|g)", data).nobs == 96
    with pytest.warns(ValueWarning, match=r"'np.log\(t\)' is undefined"):
        model = rlmm("y ~ np.log(t) + center(w) + (1|g)", data)
    assert_same_design(model, rlmm("y ~ np.log(t) + center(w) + (1|g)", data[data.t > 0]))


@pytest.mark.parametrize(
    "relabel",
    [
        lambda g: g + 0.5,
        lambda g: "id" + g.astype(str),
        lambda g: g.map(lambda k: dt.date(2020, 1, k + 1)),
        lambda g: pd.to_datetime(g, unit="D", utc=True),
        lambda g: g.map(lambda k: (k // 2, "ab"[k % 2])),
        lambda g: pd.Categorical(g, categories=range(12, -1, -1)),
        lambda g: g.astype("UInt8"),
    ],
)
def test_group_types(data, relabel):
    relabelled = data.assign(g=relabel(data.g))
    model = rlmm(FORMULA, relabelled)
    assert_same_design(model, rlmm(FORMULA, data))
    assert list(model._spec.terms[0].levels) == list(relabelled.g[::12])
    ((blocks, _),) = model._spec.new_rows(relabelled, True).terms[0]
    np.testing.assert_array_equal(blocks, data.g)


@pytest.mark.parametrize("form", ["nullable", "arrow", "narrow", "object", "polars", "dict"])
def test_column_types(data, form):
    data = data.assign(a=data.t > 0, b=data.s > 2, s=data.s * 30).rename(columns={"x": "dose é"})
    data.loc[4, "dose é"] = np.nan
    if form in ("arrow", "polars"):
        pytest.importorskip("pyarrow")
    other = {
        "nullable": data.convert_dtypes,
        "arrow": lambda: data.convert_dtypes(dtype_backend="pyarrow"),
        "narrow": lambda: data.astype({"dose é": "float32", "s": "int8"}),
        "object": lambda: data.astype(object),
        "polars": lambda: pytest.importorskip("polars").from_pandas(data),
        "dict": lambda: data.to_dict("list"),
    }[form]()
    formula = "y ~ Q('dose é') + I(a | b) + a + I(s**2) + f + (t|g)"
    model, expected = rlmm(formula, other, weights="w"), rlmm(formula, data, weights="w")
    assert_same_design(model, expected)
    assert model.exog_names == expected.exog_names
    params = np.arange(model.k_fe)
    np.testing.assert_array_equal(model.predict(params, other), expected.predict(params, data))


def test_text_response(data):
    commas = pd.read_csv(io.StringIO(data.round(2).to_csv(sep=";", decimal=",")), sep=";")
    with pytest.raises(ValueError, match="'y' must be numeric, but holds '0,13'"):
        rlmm("y ~ (1|g)", commas)
    with pytest.raises(ValueError, match="'w' must be numeric"):
        rlmm("np.log(w) ~ (1|g)", commas)
    with pytest.raises(ValueError, match="numbers as text"):
        rlmm("y ~ (1|g)", data.astype({"y": str}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: {"x": d.x.astype(str).where(d.index > 0, "n/a")}, "'x' is text.*'n/a'"),
        (lambda d: {"g": d.f.where(d.index > 5, "A ")}, "'A ' and 'a'"),
        (lambda d: {"g": d.g.astype(object).where(d.index > 5, "0")}, "0 and '0'"),
        (lambda d: {"f": d.f.where(d.index > 5, "B")}, "'B' and 'b'"),
        (lambda d: {"y": d.y > 0}, "continuous"),
    ],
)
def test_suspicious_columns_warn(data, change, message):
    with pytest.warns(ValueWarning, match=message) as caught:
        rlmm(FORMULA, data.assign(**change(data)))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("change", "message"),
    [
        *[({name: [np.inf, *range(1, 96)]}, f"'{name}'.* infinite") for name in "yxtw"],
        ({"w": -1}, "'w'.*negative"),
        ({"w": 0}, "No rows are left"),
        ({"x": np.nan}, "No rows are left.*96 in 'x'"),
        ({"g": 1}, "'g' has only one level"),
        ({"g": range(96)}, "'g' has as many levels"),
        ({"x": pd.date_range("2020", periods=96)}, "'x' must be numeric"),
    ],
)
def test_impossible_columns(data, change, message):
    with pytest.raises(ValueError, match=message):
        rlmm(FORMULA, data.assign(**change), weights="w")


def test_aliased_columns(data):
    data = data[(data.f != "c") | (data.visit != "v2")].assign(x2=lambda d: 1e8 * d.x + 3)
    with pytest.warns(ValueWarning, match="dropped"):
        model = rlmm("y ~ f*visit + x + x2 + t + (1|g)", data)
    fixed = model._spec.fixed
    assert fixed.dropped == ["f[T.c]:visit[T.v2]", "x2"]
    assert model.exog_names[fixed.term_slices["t"]] == ["t"]
    assert "x2" not in fixed.term_slices
    rows = model._spec.new_rows(data[:3].assign(f=["a", "c", "c"], visit=["v2", "v2", "v1"]))
    assert list(fixed.estimable(rows.full_exog)) == [True, False, True]
    params = np.ones(model.k_fe)
    np.testing.assert_array_equal(model.predict(params, rows.full_exog), rows.exog @ params)


@pytest.mark.filterwarnings("error")
def test_badly_scaled_columns_stay(data):
    data = data.assign(x=data.x + 1e9, t=data.t * 1e-12, s=data.s + 2000)
    data["f"] = pd.Categorical(data.f, ["unused", "c", "b", "a"])
    assert rlmm("y ~ f + x + t + s + I(s**2) + (x|g)", data).k_fe == 7


def test_arithmetic_is_in_floats(data):
    data = data.assign(a=data.t > 0, b=data.s > 2, k=data.s * 10**7)
    formula = "y ~ I(a + b) + I(k**3) + (1|g)"
    floats = data.astype(dict.fromkeys("abk", float))
    assert_same_design(rlmm(formula, data), rlmm(formula, floats))
