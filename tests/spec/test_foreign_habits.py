"""What Python, Arrow, dateutil and patsy would do to a formula or its data, left to themselves."""

import pickle
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import norms, rlmm
from statsmodels_rlmm._saved import user_objects


@pytest.fixture
def data():
    rng, row = np.random.default_rng(0), np.arange(60)
    data = pd.DataFrame({"a": row // 15 + 1, "b": row // 5 % 3 + 1, "t": row % 5, "g": row // 5})
    data["day"] = pd.to_datetime(data["t"], unit="D").astype("datetime64[ns]")
    return data.assign(x=rng.normal(size=60), y=rng.normal(size=60) + data["g"])


@pytest.mark.parametrize("groups", ["a/b", "a:b", "C(a) : Q('b')", "a/b/g"])
def test_groups_are_combined_as_after_a_bar(data, groups):
    formula = "y ~ within(x, {0}) + between(x, {0}) + lag(x, {0}, t).fillna(0) + (1 | a)"
    ours, expected = (rlmm(formula.format(g), data).fit_classical() for g in (groups, "g"))
    assert_allclose(ours.model.exog, expected.model.exog)
    assert_allclose(pickle.loads(pickle.dumps(ours)).predict(data[5:25]), ours.predict()[5:25])
    slope = rlmm(f"y ~ within(x, {groups}) + (1 | a)", data).fit_classical()
    table = slope.marginal_slopes(f"within(x, {groups})").summary_frame()
    assert_allclose(table["estimate"], slope.params.iloc[1])


def test_other_arithmetic_on_groups(data):
    with pytest.warns(ValueWarning, match="computed as arithmetic"):
        rlmm("y ~ within(x, a * b) + (1 | a)", data)
    halves, expected = (rlmm(f"y ~ within(x, {g}) + (1 | a)", data) for g in ("g / 2", "g"))
    assert_allclose(halves.exog, expected.exog)


def test_advice_for_a_text_factor_and_for_a_list_of_groups(data):
    with pytest.raises(ValueError, match=r"write C\(f\)"):
        rlmm("y ~ within(f, g) + (1 | g)", data.assign(f=np.resize(["no", "yes"], 60)))
    with pytest.raises(ValueError, match=r"write \(1 \| a\) \+ \(1 \| b\)"):
        rlmm("y ~ x", data, groups=["a", "b"])


def test_an_arrow_factors_levels_do_not_follow_the_rows(data):
    pa = pytest.importorskip("pyarrow")
    arms = ["placebo", "low", "high"]
    data["arm"] = pd.Categorical(np.resize(arms, 60), arms)
    for rows in (data, data[::-1]):
        declared = pa.Table.from_pandas(rows)
        assert rlmm("y ~ arm + (1 | g)", declared).exog_names[1:] == ["arm[T.low]", "arm[T.high]"]
        encoded = declared.append_column("f", pa.array(list(rows["arm"])).dictionary_encode())
        assert rlmm("y ~ f + (1 | g)", encoded).exog_names[1:] == ["f[T.low]", "f[T.placebo]"]


def test_an_arrow_dictionary_does_not_hide_misread_numbers(data):
    pa = pytest.importorskip("pyarrow")
    text = pa.array(["#DIV/0!", *data["x"][1:].round().astype(str)]).dictionary_encode()
    with pytest.warns(ValueWarning, match="#DIV/0!"):
        rlmm("y ~ f + (1 | g)", pa.Table.from_pandas(data).append_column("f", text))


def test_arrow_names_readers_and_keys(data):
    pa = pytest.importorskip("pyarrow")
    table = pa.Table.from_pandas(data)
    doubled = table.append_column("x", table["t"])
    for each in (doubled, doubled.to_batches()[0]):
        with pytest.raises(ValueError, match="more than one column named 'x'"):
            rlmm("y ~ x + (1 | g)", each)
        assert rlmm("y ~ t + (1 | g)", each).nobs == 60
    with pytest.raises(TypeError, match="an Arrow table"):
        rlmm("y ~ x + (1 | g)", table.to_reader())
    if hasattr(pa, "uuid"):
        keys = pa.array([int(g).to_bytes(16, "big") for g in data["g"]], pa.binary(16))
        data["key"] = pd.arrays.ArrowExtensionArray(keys.cast(pa.uuid()))
        assert rlmm("y ~ x + (1 | key)", data).fit_classical().ngroups == {"key": 12}


@pytest.mark.parametrize(
    "code",
    [
        "bs(x, df=5100)",
        "cr(x, 5100, constraints='center')",
        "cc(x, knots=np.linspace(-1, 1, 6000))",
        "te(cr(x, df=80), cr(y, df=80))",
        "I(2 * bs(x, df=10**9))",
    ],
)
def test_a_wide_spline_is_refused_before_it_is_built(data, code):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="the limit is 5000 columns"):
            rlmm(f"y ~ {code} + (1 | g)", data)
        assert tracemalloc.get_traced_memory()[1] < 60 * 5100 * 8 / 2
    finally:
        tracemalloc.stop()


def test_a_long_sum_is_built_or_refused(data):
    model = rlmm(f"y ~ I({' + '.join(['x'] * 270)}) + (1 | g)", data)
    assert_allclose(model.exog[:, 1], 270 * data["x"])
    for code in (
        " + ".join(["x"] * 350),
        "+".join(["x"] * 5000),
        "x" + ".abs()" * 200,
        "-" * 390 + "x",
    ):
        with pytest.raises(ValueError, match="at most 275 operations"):
            rlmm(f"y ~ I({code}) + (1 | g)", data)


@pytest.mark.parametrize(
    "code", ["x.groupby(day).transform('mean')", "I(day.astype('int64') / 1e14)", "C(day)"]
)
def test_the_unit_of_dates_does_not_matter(data, code):
    results = pickle.loads(pickle.dumps(rlmm(f"y ~ {code} + (1 | g)", data).fit_classical()))
    assert_allclose(results.predict(data.astype({"day": "datetime64[s]"})), results.predict())


def test_a_saved_time_zone_is_a_name(data):
    zone = tz.gettz("Europe/Zurich")
    try:
        data["day"] = data["day"].dt.tz_localize(zone)
    except AttributeError:
        pytest.skip("This pandas cannot read the zones of this dateutil.")
    model = rlmm("y ~ day.dt.tz_convert(zone).dt.day + (1 | day)", data.set_axis(data["day"].array))
    saved = pickle.dumps(results := model.fit_classical())
    assert b"dateutil.tz" not in saved and zone
    loaded = pickle.loads(saved)
    assert list(map(str, loaded.resid.index)) == list(map(str, data["day"]))
    assert_allclose(loaded.predict(data, include_re=True), results.fittedvalues)


def test_a_scripts_norm_names_the_python_that_it_needs(monkeypatch):
    own = type("OwnNorm", (norms.SmoothHuber,), {"__module__": "__main__"})
    with monkeypatch.context() as script:
        script.setattr(sys.modules["__main__"], "OwnNorm", own, raising=False)
        by_name, by_value, _, parts = user_objects.take_apart(own())
    with pytest.raises(pickle.UnpicklingError, match=r"needs Python 3\.9"):
        user_objects.put_together(by_name, by_value, "cpython-39", parts)
