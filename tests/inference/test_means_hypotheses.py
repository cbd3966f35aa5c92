"""One-sided and equivalence tests, ratios, letters, and what the grid does with the formula."""

import itertools
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import rlmm
from statsmodels_rlmm._inference.studentized_range import StudentizedMaximum
from statsmodels_rlmm._results.means.marginal_contrasts import letters

from .support import recorded, with_factors

EMMEANS = recorded("emmeans_hypotheses")
LETTERS = EMMEANS.pop("letters")
DATA = with_factors().assign(v=lambda d: np.exp(d["y"] / 10))


@cache
def fit(formula, offset=None):
    return rlmm(f"{formula} + (1|g)", DATA, offset=offset).fit_classical(use_t=True)


@pytest.mark.parametrize("name", EMMEANS)
def test_equals_emmeans(name):
    case = EMMEANS[name]
    response = case["response"].replace("log", "np.log")
    scale = "model" if response == "y" else "response"
    means = fit(f"{response} ~ a + x").marginal_means("a", scale=scale)
    options = {key: case.get(key) for key in ("method", "alternative", "null", "margin")}
    contrasts = means.contrast(case["spec"], **options)
    for table, key in [(means.summary_frame(), "summary"), (contrasts, "contrasts")]:
        expected = pd.DataFrame(case[key]).astype(float)
        simulated = key == "contrasts" and case["method"] == "mvt"
        for column in expected:
            rough = simulated and column in ("pvalue", "ci_lower", "ci_upper")
            slack = 1e-6 if not rough else 2e-3 if column == "pvalue" else 0.01
            assert_allclose(table[column], expected[column], 1e-4, slack, err_msg=column)


def test_one_sided_maximum_equals_its_integral():
    def tail(limit):
        def given(z):
            return stats.norm.pdf(z) * -np.expm1(4 * stats.norm.logcdf(limit * 2**0.5 - z))

        return integrate.quad(given, -12, 12, epsabs=0, epsrel=1e-6)[0]

    law, limits = StudentizedMaximum((1 + np.eye(4)) / 2, 1), np.array([-9, -1.1, 0, 2.4, 6.3])
    assert_allclose(law.sf(limits * 2**0.5, np.full(5, np.inf)), list(map(tail, limits)), 5e-3)
    assert_allclose(tail(law.isf(0.9, np.array([np.inf]))[0] / 2**0.5), 0.9, 5e-3)


@pytest.mark.parametrize(
    ("one", "other"), [("I(100 * np.log(v))", "np.log(v)"), ("np.log1p(v)", "np.log2(1 + v)")]
)
def test_the_base_of_the_logarithm_does_not_matter(one, other):
    means = [fit(f"{y} ~ a + x").marginal_means("a", scale="response") for y in (one, other)]
    means[0] = pickle.loads(pickle.dumps(means[0]))
    for table in (lambda m: m.summary_frame(), lambda m: m.pairwise(null=1.1, margin=1.3)):
        pd.testing.assert_frame_equal(*map(table, means), rtol=1e-4)
    assert means[0].pairwise().index[0] == "p / q" and "geometric" in repr(means[0])


@pytest.mark.parametrize(
    ("response", "options", "message"),
    [
        ("np.sqrt(v)", {}, "undoes a logarithm"),
        ("v", {}, "undoes a logarithm"),
        ("np.log(v)", {"null": 0}, "null is a ratio"),
        ("np.log(v)", {"margin": 0.2}, "margin must be above 1"),
        ("np.log(v)", {"margin": np.nan}, "finite number"),
        ("np.log(v)", {"alternative": "greater"}, "alternative must be"),
        ("np.log(v)", {"spec": {"c": [1, 1, 0, 0]}}, "sum to 0"),
    ],
)
def test_bad_hypotheses(response, options, message):
    with pytest.raises(ValueError, match=message):
        fit(f"{response} ~ a + x").marginal_means("a", scale="response").contrast(**options)


def shared(marks):
    return [bool(set(one) & set(two)) for one, two in itertools.combinations(marks, 2)]


def test_letters_join_the_pairs_that_multcomp_joins():
    data = DATA.assign(k=(1 + np.arange(len(DATA))) % 8)
    results = rlmm("I(y + 0.35 * k) ~ C(k) + x + t + (1|g)", data).fit_classical()
    table = results.marginal_means("k").letters("mvt")
    assert shared(table["letters"]) == shared(LETTERS.values())
    assert len(set("".join(table["letters"]))) == len(set("".join(LETTERS.values()))) > 2
    assert table["letters"][table["estimate"].idxmin()] == "a"
    table = results.marginal_means("k").letters(descending=True)
    assert table["letters"][table["estimate"].idxmax()] == "a"


def test_letters_follow_the_tests_within_each_family():
    means = fit("y ~ a * b").marginal_means("a", by="b")
    marks, pairs = means.letters("none", 0.4)["letters"], means.pairwise("none")["pvalue"]
    for level in "uvw":
        assert shared(marks[level]) == list(pairs[level] >= 0.4)


def test_letters_show_any_pattern():
    rng = np.random.default_rng(0)
    for count in [*range(1, 12)] * 10:
        differ = np.triu(rng.random((count, count)) < rng.random(), 1)
        marks = letters(~(differ | differ.T))
        assert all(marks) and shared(marks) == list(~differ[np.triu_indices(count, 1)])


@pytest.mark.parametrize(
    ("code", "more"),
    [
        ("C(t > 1)", ""),
        ("I(t > 1)", "+ t"),
        ("I(1.0 * (t > 1))", ""),
        ("C(x > off, Sum)", "+ x"),
        ("C(b == 'u')", ""),
        ("pd.qcut(x, [0, 0.2, 0.5, 1])", ""),
    ],
)
@pytest.mark.parametrize("weights", ["equal", "proportional"])
def test_a_factor_made_in_the_formula_acts_as_a_column(code, more, weights):
    made = eval(code, {"C": lambda x, *_: x, "I": lambda x: x, "Sum": 0, "pd": pd}, dict(DATA))
    column = rlmm(f"y ~ a * made {more} + (1|g)", DATA.assign(made=made)).fit_classical(use_t=True)
    results = fit(f"y ~ a * {code} {more}")
    for ours, theirs in [("a", "a"), (code.replace(" ", ""), "made")]:
        one = results.marginal_means(ours, weights=weights).summary_frame()
        other = column.marginal_means(theirs, weights=weights).summary_frame()
        assert_allclose(one, other, rtol=1e-4, atol=1e-8)
        assert one.index.tolist() == other.index.tolist()


def test_a_made_factor_follows_the_variables_that_are_set():
    results = fit("y ~ C(t > 1) + C(b == 'u')")
    table = results.marginal_means(["t", "b"], at={"t": [0, 3]}).summary_frame()
    assert_allclose(table["estimate"], results.predict(table.index.to_frame()))
    assert results.marginal_means("t").summary_frame().index.tolist() == [False, True]


@pytest.mark.parametrize("fixed", ["a + off", "a"])
def test_an_offset_follows_its_column(fixed):
    results = fit(f"y ~ {fixed}", "off")
    means = results.marginal_means("off", "a", at={"off": [-2, 3]})
    expected = results.predict(means.summary_frame().index.to_frame()).to_numpy()
    assert_allclose(means.summary_frame()["estimate"], expected)
    assert_allclose(means.pairwise()["estimate"], expected[0] - expected[1])
    slope = results.marginal_slopes("off").summary_frame()["estimate"]
    assert_allclose(slope, (expected[1] - expected[0]) / 5)


def test_an_offset_given_as_values():
    same = rlmm("y ~ a + off + (1|g)", DATA, offset=DATA["off"].to_numpy()).fit_classical()
    tables = [r.marginal_means("a", at={"off": 2}) for r in (same, fit("y ~ a + off", "off"))]
    assert_allclose(*(each.summary_frame()["estimate"] for each in tables))
    other = rlmm("y ~ a + off + (1|g)", DATA, offset=np.exp(DATA["off"])).fit_classical()
    with pytest.warns(ValueWarning, match="offset is a function of 'off'"):
        other.marginal_means("a", at={"off": 2})


def test_each_nest_has_its_own_control():
    data = DATA.assign(nest=np.where(DATA["a"] < "r", "one", "two"))
    with pytest.warns(ValueWarning, match="dropped"):
        results = rlmm("y ~ nest / a + (1|g)", data).fit_classical()
    means = results.marginal_means("a", by="nest")
    pd.testing.assert_frame_equal(means.contrast("control"), means.contrast("reverse"))
    assert means.contrast("control").index.tolist() == [("one", "q - p"), ("two", "s - r")]
    assert means.letters()["letters"].str.len().tolist() == [1] * 4
    with pytest.warns(ValueWarning, match="'p' does not occur with 'two'"):
        means.contrast("control", control="p")
