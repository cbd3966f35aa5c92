"""A slip in a formula or a column is named, with what to write instead."""

import re

import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import rlmm


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y ~ x + x**2 + (1|g)", "I(x**2)"),
        ("y ~ f * np.log(x) ** 3 + (1|g)", "I(np.log(x)**3)"),
        ("y ~ x + (1 + t**2|g)", "I(t**2)"),
        ("y ~ x*x + (1|g)", "I(x**2)"),
        ("y ~ x + f:x:x + (1|g)", "I(x**2)"),
        ("y ~ x - t + (1|g)", "I(a - t)"),
        ("y ~ x/w + (1|g)", "I(x/w)"),
        ("y - t ~ x + (1|g)", "I(y - t)"),
        ("y**2 ~ x + (1|g)", "I(y**2)"),
        ("y - 1 ~ x + (1|g)", "I(y - 1)"),
    ],
)
def test_arithmetic_outside_identity_warns_each_time(data, formula, remedy):
    for _ in range(2):
        with pytest.warns(ValueWarning, match=re.escape(remedy)):
            rlmm(formula, data)


def test_arithmetic_in_mixedlms_spelling_warns(data):
    for options in ({"re_formula": "~x**2"}, {"vc_formula": {"v": "0 + x**2"}}):
        with pytest.warns(ValueWarning, match=re.escape("I(x**2)")):
            rlmm("y ~ x", data, groups="g", **options)


@pytest.mark.parametrize(
    "right", ["(x + t)**2", "x*t - x:t", "x - 1", "(x + t)*(x + w)", "f/x", "treated/x", "I(x**2)"]
)
def test_proper_term_algebra_does_not(data, right):
    assert rlmm(f"y ~ {right} + (1|g/f)", data.assign(treated=data.s % 2)).nobs == 96


@pytest.mark.parametrize(
    ("term", "remedy"),
    [
        ("poly(x, 2)", "I(x**2)"),
        ("ns(x, 3)", "cr(x, df=3"),
        ("as.factor(s)", "C(x)"),
        ("i.s", "C(x)"),
        ("relevel(f, 'b')", "Treatment"),
        ("C(f, contr.sum)", "C(x, Sum)"),
        ("ifelse(x > 1, 1, 0)", "np.where"),
        ("log(x)", "np.log"),
        ("lag(x)", "lag(x, g, t)"),
        ("L.x", "lag(x, group, time)"),
        ("centre(x)", "center()"),
        ("mine(x)", "Define or import it"),
        ("ou(1|s)", "cs() and ar1()"),
        ("TimeEffects", "C(year)"),
        ("x/10", "I(x / 10)"),
        ("x**0.5", "inside I()"),
        (".", "name them"),
        ("pd.cut(x, 3)", "import it"),
    ],
)
def test_habits_from_elsewhere(data, term, remedy):
    with pytest.raises(ValueError, match=re.escape(remedy)) as caught:
        rlmm(f"y ~ {term} + (1|g)", data, eval_env=-1)
    assert ("ar1" in str(caught.value)) == ("|" in term)


@pytest.mark.parametrize(
    "name", ["x.pre", "x.T", "sub.id", "t.1", "pre-test", "mass (kg)", "mass(kg)", "class", "2nd"]
)
@pytest.mark.parametrize("formula", ["y ~ np.abs({}) + (1|g)", "y ~ (1|{})", "{} ~ (1|g)"])
def test_unusual_names(data, name, formula):
    data[name], quoted = data.s, f"Q({name!r})"
    with pytest.raises(ValueError, match=re.escape(quoted)):
        rlmm(formula.format(name), data)
    assert rlmm(formula.format(quoted), data).nobs == 96


@pytest.mark.parametrize(
    "form",
    [
        *["%d/%m/%Y", "%m/%d/%y", "%Y-%m-%d", "%d.%m.%Y", "%Y-%m", "%d %b %Y", "%B %d, %Y"],
        *["%d%b%Y", "%b-%y", "%Y-%m-%dT%H:%M:%SZ", "%a, %d %b %Y", "%m/%d/%Y %I:%M %p", "%H:%M"],
    ],
)
def test_dates_as_text_warn(data, form):
    data["seen"] = pd.to_datetime(data.s * 977, unit="h", origin="2020-01-20").dt.strftime(form)
    with pytest.warns(ValueWarning, match="'seen' holds dates or times as text.*C\\(seen\\)"):
        rlmm("y ~ seen + (1|g)", data)
    assert rlmm("y ~ C(seen) + (1|g) + (1|seen:g)", data).k_fe == 5
    with pytest.raises(ValueError, match="dates as text"):
        rlmm("y ~ center(seen) + (1|g)", data)


def test_date_objects_warn_and_so_does_their_order_as_text(data):
    days = pd.to_datetime(data.s * 20, unit="D", origin="2020-01-20")
    for seen in (days.dt.date, days.dt.to_period("D")):
        with pytest.warns(ValueWarning, match="holds dates or times, so it becomes a factor"):
            rlmm("y ~ seen + (1|g)", data.assign(seen=seen))
    with pytest.warns(ValueWarning, match="order of their text"):
        rlmm("y ~ ar1(0 + C(seen)|g)", data.assign(seen=days.dt.strftime("%d/%m/%Y")))


@pytest.mark.parametrize(
    "labels",
    [["10-14", "15-19", "20-24"], ["2010-11", "2011-12", "2012-13"], ["May", "June", "July"]],
)
def test_labels_that_resemble_dates_do_not(data, labels):
    assert rlmm("y ~ f + (1|g)", data.assign(f=labels * 32)).k_fe == 3


def test_a_crossed_factor_written_as_nested(data):
    data["k"] = data.index % 12
    with pytest.raises(ValueError, match=r"crossed.*\(1 \| g\) \+ \(1 \| f\)"):
        rlmm("y ~ 1", data, groups="g", re_formula="1", vc_formula={"k": "0 + C(k)"})
    with pytest.raises(ValueError, match="crossed and not nested"):
        rlmm("y ~ (1|g/k)", data)
