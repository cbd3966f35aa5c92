"""Type II and III tables, and what every table says about itself."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from statsmodels_rlmm import RobustMixedLM, anova, rlmm

from .support import TABLES, classical, factorial, of_case


def by_name(table):
    return table.rename(lambda term: ":".join(sorted(term.replace(" ", "").split(":"))))


def text(table):
    return " ".join(repr(table).split())


@pytest.mark.parametrize("kind", [2, 3])
@pytest.mark.parametrize("name", TABLES)
def test_equals_lmertest(name, kind):
    expected = by_name(pd.DataFrame(TABLES[name][str(kind)]).set_index("term"))
    table = by_name(anova(of_case(name), typ=kind)).loc[expected.index]
    assert_allclose(table[["statistic", "df"]], expected[["statistic", "df"]], rtol=1e-4)
    # With empty cells lmerTest's rows are another basis of the same hypothesis.
    assert_allclose(table["df_denom"], expected["df_denom"], 5e-3 if "empty" in name else 1e-4)


CODINGS = st.sampled_from(["{}", "C({}, Sum)", "C({}, Helmert)", "C({}, Poly)", "C({}, Diff)"])


@settings(max_examples=8)
@given(
    CODINGS, CODINGS, st.permutations("pqr"), st.booleans(), st.sampled_from(["growth", "holed"])
)
def test_coding_does_not_matter(one, two, order, intercept, name):
    data = factorial(name).astype({"a": pd.CategoricalDtype(order)})
    a, b = one.format("a"), two.format("b")
    with pytest.warns(match="dropped") if name == "holed" else np.errstate():
        model = rlmm(f"y ~ {int(intercept)} + {a} * {b} + {a} * x + (1|g)", data)
    results, plain = model.fit_classical(use_t=True), classical("y ~ a * b + a * x + (1|g)", name)
    for kind in (2, 3):
        table = anova(results, typ=kind).rename(lambda t: t.replace(a, "a").replace(b, "b"))
        expected = anova(plain, typ=kind)
        assert_allclose(table.loc[expected.index], expected, rtol=1e-5)


def test_type_3_of_a_robust_fit_tests_its_sum_coded_coefficients():
    options = {"cov_type": "cluster", "method": "DASvar"}
    plain, summed = (
        rlmm(f"y ~ {terms} + (1|g)", factorial()).fit(**options)
        for terms in ("a + a:b", "C(a, Sum) + C(a, Sum):C(b, Sum)")
    )
    table = anova(plain, typ="III")
    assert_allclose(table, anova(summed).iloc[1:], rtol=1e-5)
    assert "clustered by g" in text(table) and anova(summed).notes == table.notes


def test_terms_that_the_others_determine():
    data = factorial().assign(top=lambda frame: frame["a"] == "p")
    with pytest.warns(match="dropped"):
        results = rlmm("y ~ top + a + x + I(2 * x) + (1|g)", data).fit_classical()
    for kind in (2, 3):
        table = anova(results, typ=kind)
        assert table["df"].to_dict() == {"top": 0, "a": 1, "x": 1}
        assert_allclose(table.loc[["a", "x"]], anova(results).loc[["a", "x"]])
        assert "nothing to test of 'top'" in text(table)


def test_a_few_contrasts_act_as_covariates_and_arrays_have_a_term_a_column():
    table = anova(classical("y ~ C(a, [[-1], [0], [1]]) * k + (1|g)"), typ=3)
    data = factorial().assign(s=lambda frame: frame["a"].map({"p": -1, "q": 0, "r": 1}))
    expected = anova(rlmm("y ~ s * k + (1|g)", data).fit_classical(use_t=True), typ=3)
    assert_allclose(table.sort_values("pvalue"), expected.sort_values("pvalue"), rtol=1e-6)
    arrays = RobustMixedLM(data["y"], data.assign(one=1)[["one", "x"]], data["g"]).fit_classical()
    assert_allclose(anova(arrays, typ=2), anova(arrays).loc[["x"]])
    assert anova(classical("y ~ 1 + (1|g)"), typ=3).empty


def test_tables_name_their_statistic_and_the_values_that_they_hold_fixed():
    results = classical("y ~ b * a + a * t + x + (1|g)")
    coded, third = anova(results), pickle.loads(pickle.dumps(anova(results, typ=3)))
    assert "'b' is tested at the reference level of 'a'." in text(coded)
    assert text(third).startswith("Type III Wald tests, F statistics (Satterthwaite df)")
    assert "reference" not in text(third) and "'a' is tested at t = 0" in text(third)
    assert third.title in third._repr_html_() and "t = 0" in third._repr_html_()
    normal = results.get_robustcov_results("nonrobust", use_t=False)
    assert "chi-squared" in anova(normal, typ=2).title
    assert_allclose(anova(normal, typ=3)["statistic"], third["statistic"] * third["df"])
    assert not anova(classical("y ~ a + b + (1|g)")).notes
    assert "is tested at" not in text(anova(classical("y ~ a * center(t) + (1|g)"), typ=3))
    assert "<0.0001" in text(third) and third["pvalue"].min() < 1e-6


def test_tables_follow_the_degrees_of_freedom_of_the_results():
    results = classical("y ~ a + b + (1|g)")
    results = results.get_robustcov_results("nonrobust", df_method="kenward-roger")
    table, test = anova(results, typ=2), results.f_test("a[T.q] = 0, a[T.r] = 0")
    assert_allclose(table.loc["a"], [test.statistic, 2, test.df_denom, test.pvalue])
    assert "Kenward" in table.title


def test_bad_types():
    results = classical("y ~ a + b + (1|g)")
    for kind in (1, "3", [2]):
        with pytest.raises(ValueError, match="typ must be"):
            anova(results, typ=kind)
    with pytest.raises(ValueError, match="typ has no effect"):
        anova(classical("y ~ 1 + (1|g)"), results, typ=3)
