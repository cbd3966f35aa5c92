"""sigma_formula and corr_formula: how times and series are read, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import rlmm


@pytest.fixture
def data():
    rng, row = np.random.default_rng(0), np.arange(120)
    frame = pd.DataFrame(
        {"g": row // 4, "t": row % 4, "site": row // 24, "x": rng.normal(size=120)}
    )
    return frame.assign(arm=np.where(frame.g % 2, "a", "b"), y=rng.normal(size=120))


def times(data, values, structure="ar1", time="when"):
    data = data.assign(when=values.take(data["t"].to_numpy()))
    model = rlmm("y ~ x", data, corr_formula=f"{structure}({time} | g)")
    own = model._spec.design.residual.series.times[:4]
    return list(own - own[0]), model._spec.residual.series.clock.unit


def dates(*days):
    return pd.DatetimeIndex(days)


@pytest.mark.parametrize(
    ("values", "expected", "unit"),
    [
        (np.array([0.5, 1, 3, 7]), [0, 0.5, 2.5, 6.5], None),
        (dates("2019-12-31", "2020-12-31", "2022-12-31", "2023-12-31"), [0, 1, 3, 4], "year"),
        (dates("2020-01-31", "2020-02-29", "2020-04-30", "2020-05-31"), [0, 1, 3, 4], "month"),
        (dates("2020-01-01", "2020-04-01", "2020-07-01", "2021-01-01"), [0, 1, 2, 4], "quarter"),
        (
            pd.date_range("2020-03-18", periods=4, freq="7D", tz="Europe/Zurich"),
            [0, 1, 2, 3],
            "week",
        ),
        (
            pd.date_range("2020-10-25", periods=4, freq="h", tz="Europe/Zurich"),
            [0, 1, 2, 3],
            "hour",
        ),
        (dates("2020-01-30", "2020-01-31", "2020-02-02", "2020-02-09").date, [0, 1, 3, 10], "day"),
        (pd.to_timedelta([0, 5, 10, 30], "min"), [0, 5, 10, 30], "minute"),
        (
            pd.PeriodIndex(["2020Q1", "2020Q2", "2020Q4", "2021Q1"], freq="Q"),
            [0, 1, 3, 4],
            "period",
        ),
        (pd.Categorical(list("zyab"), list("zyxab")), [0, 1, 3, 4], None),
        (np.array(["V8", "V9", "V10", "V11"]), [0, 1, 2, 3], None),
        (np.array(["-2", "-1", "0", "1"]), [0, 1, 2, 3], None),
    ],
)
def test_times_of_ar1(data, values, expected, unit):
    assert times(data, values) == (expected, unit)


def test_factors_and_visits_are_ranked(data):
    assert times(data, np.array([1, 2, 4, 8]), time="C(when)")[0] == [0, 1, 2, 3]
    assert times(data, np.array([1, 2, 4, 8]), "toep")[0] == [0, 1, 2, 3]
    assert times(data, pd.Categorical(list("zyab"), list("zyxab")), "us")[0] == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["start", "mid", "late", "end"], "order of their text"),
        (["Week 1", "Week 2", "Week 4", "Week 12"], "equally spaced"),
        (["2020-01-01", "2020-01-02", "2020-01-09", "2020-03-01"], "to_datetime"),
    ],
)
def test_doubtful_text_is_warned_of(data, labels, message):
    with pytest.warns(ValueWarning, match=message):
        times(data, np.array(labels))


def test_visits_out_of_order_matter_to_us_under_dropout(data):
    labels = np.array(["start", "mid", "late", "end"])
    times(data, labels, "us")
    with pytest.warns(ValueWarning, match="order of their text"):
        times(data.query("t < 2 or g < 15"), labels, "us")


def test_spellings_of_one_model(data):
    data["within"] = data["g"] % 6
    expected = rlmm("y ~ x + (1|site)", data, sigma_formula="arm", corr_formula="ar1(t|g)")
    others = [
        rlmm(
            "y ~ x", data, groups="site", sigma_formula="~ arm", corr_formula="~ar1(t|site/within)"
        ),
        rlmm(
            "y ~ x + (1|site)",
            data,
            sigma_formula="0 + arm",
            corr_formula="ar1(0+C(t)|within:site)",
        ),
    ]
    for model in others:
        assert model.fit_classical().llf == pytest.approx(expected.fit_classical().llf)


def test_us_does_not_repeat_the_visits_of_sigma_formula(data):
    sizes = [
        len(rlmm("y ~ x", data, corr_formula="us(t|g)", sigma_formula=text)._spec.residual.picks)
        for text in (None, "t", "C(t)", "arm", "arm * C(t)")
    ]
    assert sizes == [3, 3, 3, 4, 7]


def test_missing_values_drop_rows(data):
    data = data.astype({"t": float, "g": float})
    data.loc[1, "t"] = data.loc[6, "g"] = data.loc[11, "arm"] = np.nan
    options = {"sigma_formula": "arm", "corr_formula": "ar1(t|g)"}
    one, other = (rlmm("y ~ x", each, **options).fit_classical() for each in (data, data.dropna()))
    assert_array_equal(one.residual_sd.index, data.dropna().index)
    assert_allclose(one.params, other.params)
    with pytest.raises(ValueError, match="missing values"):
        rlmm("y ~ x", data, missing="raise", **options)


@pytest.mark.parametrize(
    ("random", "corr", "rows", "message"),
    [
        ("", "ar1(t | site)", "", r"site 0 has two rows at one time, t = 0.*site:part"),
        ("", "ar1(t)", "", r"the data have two rows at one time.*ar1\(t \| unit\)"),
        ("", "ar1(t | x)", "", "no level of 'x' has two rows"),
        ("+ (1|t)", "ar1(t | g)", "", r"cut across the grouping factor 't'.*C\(t\)"),
        ("+ (1|g)", "cs(t | g)", "", "duplicate"),
        ("+ (1|g)", "toep(t | g)", "", "duplicate"),
        ("+ (0 + t|g)", "us(t | g)", "", "duplicate"),
        ("+ (1|g)", "ar1(t | g)", "t < 2", "duplicate"),
        ("+ ar1(0 + C(t)|g)", "ar1(t | g)", "", "duplicate"),
        ("+ C(g)", "cs(t | g)", "", "each series .* its own mean"),
        ("", "us(t | g)", "t < 3 or g < 2", "the visit 3 has too few rows: 2"),
        ("", "us(t | g)", "t != 3 * (g % 2)", "both the visits 0, 3: 0"),
        ("", "toep(t | g)", "t != 3 * (g % 2)", "lag 3 has too few pairs"),
        ("", "us(t | g)", "g < 4", "too few series"),
        ("", "us(g | t)", "", r"30 visits; the limit for us is 20.*ar1\(g \| t\)"),
        ("", "cs(x | g)", "", "120 visits; the limit for cs is 50"),
        ("", "ma1(t | g)", "", "corr_formula is one of"),
        ("", "ar1(t | g) + cs(t | g)", "", "corr_formula is one of"),
        ("", "ar1(t | g, hom=False)", "", "no options"),
        ("", "ar1(t | g + site)", "", "Name one series"),
        ("", "cs(1 | g)", "", "Name one column"),
        ("", "ar1(tt | g)", "", "no column 'tt'"),
        ("+ us(0 + C(t)|g)", None, "", r"corr_formula='us\(t \| g\)'"),
        ("+ cs(0 + C(t)|g)", None, "", r"corr_formula='cs\(t \| g\)'"),
        ("+ diag(0 + C(t)|g)", None, "", r"sigma_formula='C\(t\)'"),
        ("+ toep(0 + C(t) | g)", None, "", r"corr_formula='toep\(C\(t\) \| g\)'"),
    ],
)
def test_refused_series(data, random, corr, rows, message):
    with pytest.raises(ValueError, match=message):
        rlmm(f"y ~ x {random}", data.query(rows) if rows else data, corr_formula=corr)


@pytest.mark.parametrize(
    ("random", "corr"),
    [
        ("(1|g)", "ar1(t|g)"),
        ("(t|g)", "ar1(t|g)"),
        ("(0 + t|g)", "cs(t|g)"),
        ("(0 + x|g)", "us(t|g)"),
        ("(1|site)", "us(t|g)"),
        ("C(g)", "ar1(t|g)"),
    ],
)
def test_identified_combinations_are_accepted(data, random, corr):
    assert rlmm(f"y ~ x + {random}", data, corr_formula=corr).n_groups in (5, 30)


@pytest.mark.parametrize(
    ("sigma", "message"),
    [
        ("I(x > 1.9)", r"level True of 'I\(x > 1.9\)' has too few rows"),
        ("I(1 * (x > 1.9))", "too few rows"),
        ("C(g):C(t > 1)", "too few rows for a sigma of its own, and so have 59 other"),
        ("arm + C(g)", "combinations of earlier ones"),
        ("C(g) * C(site) * C(t)", "600 columns; the limit"),
        ("y ~ arm", "takes no response"),
        ("(1 | g)", "takes no bar"),
        ("~ 1 | arm", r"takes no bar.*'C\(g\)'"),
        ("varPower(form=~x)", r"sigma_formula='np.log\(x\)'"),
    ],
)
def test_refused_strata(data, sigma, message):
    with pytest.raises(ValueError, match=message):
        rlmm("y ~ x", data, sigma_formula=sigma)


def test_a_lost_or_remote_sigma_is_explained(data):
    change = data.assign(y=data["y"] * (data["t"] > 0))
    with pytest.raises(ValueError, match="where t is 0, 100% of its values are 0"):
        rlmm("y ~ C(t)", change, corr_formula="us(t|g)").fit_classical()
    growing = data.assign(y=data["y"] * np.exp(data["t"]), year=data["t"] + 2000)
    with pytest.raises(ValueError, match=r"columns 'year' of .* Centre the covariates"):
        rlmm("y ~ x", growing, sigma_formula="arm + year").fit_classical()


def test_sigma_may_follow_an_earlier_response_but_not_its_own(data):
    rlmm("y ~ x", data.query("g > 0"), sigma_formula="abs(lag(y, g, t))")
    with pytest.warns(ValueWarning, match="reads the response"):
        rlmm("y ~ x", data, sigma_formula="abs(y)")
