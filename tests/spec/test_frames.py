"""A column means the same in every kind of frame."""

import datetime as dt
import pickle
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import rlmm
from tests.spec.support import assert_same_design, dense

pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")

ZONE = "America/New_York"
TEXT = st.sampled_from(["a", "b", "c", "\xe9", "z z", "0x"])
MOMENTS = st.datetimes(dt.datetime(1990, 1, 1), dt.datetime(2030, 1, 1))


def near(top):
    """Neighbours, which any loss of digits would merge."""
    return st.integers(top - 9, top)


# An Arrow type, its values, and its role as a predictor.
TYPES = [
    (pa.int8(), st.integers(-128, 127), "number"),
    (pa.uint32(), near(2**32 - 1), "long"),
    (pa.int64(), near(2**63 - 1), "long"),
    (pa.uint64(), near(2**64 - 1), "long"),
    (pa.float32(), st.integers(-99, 99).map(lambda k: k / 8), "number"),
    (pa.float64(), st.integers(-99, 99).map(lambda k: k / 7), "number"),
    (pa.decimal128(9, 2), st.integers(-99, 99).map(lambda k: Decimal(k) / 4), "number"),
    (pa.decimal128(38, 0), near(10**18).map(Decimal), "long"),
    (pa.decimal128(38, 0), near(10**30).map(Decimal), "long"),
    (pa.string(), TEXT, "factor"),
    (pa.large_string(), TEXT, "factor"),
    (pa.string_view(), TEXT, "factor"),
    (pa.dictionary(pa.int8(), pa.string()), TEXT, "factor"),
    (pa.dictionary(pa.int32(), pa.int64()), near(2**60), "label"),
    (pa.binary(), st.binary(max_size=2), "label"),
    (pa.date32(), MOMENTS.map(dt.datetime.date), "label"),
    (pa.timestamp("us"), MOMENTS, "label"),
    (pa.timestamp("us", ZONE), MOMENTS.map(lambda t: t.replace(tzinfo=dt.timezone.utc)), "zoned"),
    (pa.duration("us"), st.integers(0, 99).map(dt.timedelta), "label"),
    (pa.time64("us"), st.times(), "label"),
]
FRAMES = {
    "arrow": lambda table: table,
    "arrow-backed": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_arrow,
    "lazy": lambda table: pl.from_arrow(table).lazy(),
    "lists": lambda table: table.to_pydict(),
}


@pytest.mark.parametrize(("kind", "values", "role"), TYPES, ids=[str(t[0]) for t in TYPES])
@settings(max_examples=2, derandomize=True, deadline=None)
@given(draws=st.data())
def test_every_type_in_every_frame(kind, values, role, draws):
    levels = sorted(draws.draw(st.lists(values, min_size=3, max_size=3, unique=True)))
    codes = np.array(draws.draw(st.permutations([0, 1, 2] * 3)))
    for gaps in ([], [None]):
        column = pa.array([*(levels[k] for k in codes), *gaps], kind)
        rows = np.arange(len(column))
        table = pa.table({"y": np.sin(rows), "g": rows % 2, "v": column})
        term, expected = {
            "number": ("v", np.array(levels, float)[codes, None] if role == "number" else None),
            "factor": ("v", codes[:, None] == [1, 2]),
            "zoned": ("I(v.dt.hour + y)", None),
        }.get(role, ("g", rows[:9, None] % 2))
        if role == "zoned":
            hours = [pd.Timestamp(levels[k]).tz_convert(ZONE).hour for k in codes]
            expected = (hours + np.sin(rows[:9]))[:, None]
        for name, convert in FRAMES.items():
            spec = rlmm(f"y ~ {term} + (1|v)", convert(table))._spec
            np.testing.assert_array_equal(spec.design.exog[:, 1:], expected, name)
            np.testing.assert_array_equal(dense(spec.design.terms[0]), np.eye(3)[codes], name)
            ((blocks, _),) = spec.new_rows(table, include_re=True).terms[0]
            np.testing.assert_array_equal(blocks[:9], codes, name)


@pytest.mark.parametrize("first", [1, 2**100])
def test_integers_that_only_polars_has(data, first):
    ids = pl.Series([None, *(first + int(g) for g in data.g[1:])], dtype=pl.Int128)
    large = pl.Series([int(s) * 2**70 for s in data.s], dtype=pl.Int128)
    frame = pl.DataFrame({"y": data.y, "g": ids, "s": large})
    expected = rlmm("y ~ s + (1|g)", data[1:].assign(s=data.s * 2.0**70))
    assert_same_design(rlmm("y ~ s + (1|g)", frame), expected)


def test_polars_without_pyarrow(data, monkeypatch):
    when = pd.date_range("2020-03-07", periods=96, freq="h", tz=ZONE)
    data = data.assign(when=when, g=pd.array([None, *(10**18 + data.g[1:])], "Int64"))
    frame, formula = pl.from_pandas(data), "y ~ when.dt.hour + (1|g)"
    expected = rlmm(formula, data)
    monkeypatch.setattr(pl.Series, "to_arrow", lambda _: __import__("pyarrow"))
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert_same_design(rlmm(formula, frame), expected)


def test_declared_orders_are_kept(data):
    data["f"] = pd.Categorical(data.f, ["c", "a", "b"])
    enum = pl.from_pandas(data).cast({"f": pl.String}).cast({"f": pl.Enum(["c", "a", "b"])})
    ordered = pa.table(data.assign(f=data.f.cat.as_ordered()))
    for frame in (enum, pa.table(data), FRAMES["arrow-backed"](ordered)):
        assert rlmm("y ~ f + (1|g)", frame).exog_names == ["Intercept", "f[T.a]", "f[T.b]"]


def test_labels_that_floats_have_rounded_warn(data):
    with pytest.warns(ValueWarning, match="too long for floats"):
        rlmm("y ~ x + (1|g)", data.assign(g=(10**17 + 10 * data.g).where(data.index > 0)))


@pytest.mark.parametrize("levels", [["g", "visit"], ["g"], ["x", "w", "g"]])
def test_index_levels_serve_as_columns(data, levels):
    data.loc[3, "y"] = np.nan
    panel, formula, g = data.set_index(levels), "y ~ center(x) + visit + (1|g)", "a loop's last"  # noqa: F841
    model, expected = rlmm(formula, panel, weights="w"), rlmm(formula, data, weights="w")
    assert_same_design(model, expected)
    assert_same_design(rlmm("y ~ center(x) + visit", panel, groups="g", weights="w"), expected)
    assert model.data.row_labels.names == levels
    for each in (model, pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(each._spec.new_rows(panel[4:9]).exog, expected.exog[3:8])
        assert each.data.frame.groupby("g").size().tolist() == [11] + [12] * 7


def test_any_level_can_be_named_later(data):
    model = rlmm("y ~ x + (1|g)", data.set_index(["g", "visit"]))
    for each in (model, pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(each._spec.align("visit", "groups"), data.visit)


def test_a_column_comes_before_a_level_and_that_before_a_variable(data):
    expected = rlmm("y ~ x + (1|g)", data)
    assert_same_design(rlmm("y ~ x + (1|g)", data.set_index(data.t.rename("x"))), expected)
    assert_same_design(rlmm("y ~ x + (1|g)", data.set_index("x"), eval_env={"x": data.x}), expected)
    with pytest.warns(ValueWarning, match="taken from the data's index"):
        model = rlmm("y ~ x + (1|g)", data.set_index("x"), eval_env={"x": data.t})
    assert_same_design(model, expected)
