import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from statsmodels_rlmm import rlmm
from statsmodels_rlmm._spec.formula.errors import FormulaError
from statsmodels_rlmm._spec.formula.syntax import parse_formula
from tests.spec.support import panel


@pytest.mark.parametrize(
    ("formula", "fixed"),
    [
        ("y ~ (1|g)", "y ~ 1"),
        ("y ~ (1|g) + x", "y ~ x"),
        ("y ~ x + ((1|g)) - 1", "y ~ x - 1"),
        ("y ~ I(a | b) + (1|g) + Q('a|b + (c')", "y ~ I(a | b) + Q('a|b + (c')"),
        ("\n y ~ x +\n (1|g) + I(1e-3*x)", "y ~ x + I(1e-3*x)"),
    ],
)
def test_fixed_part(formula, fixed):
    parsed = parse_formula(formula)
    assert parsed.fixed_text == fixed
    assert [bar.grouping for bar in parsed.bars] == [("g",)]


def test_nesting_expands():
    bars = parse_formula("y ~ (x|a/b/c)").bars
    assert [bar.grouping for bar in bars] == [("a",), ("a", "b"), ("a", "b", "c")]


@pytest.mark.parametrize(
    ("term", "structure", "hom"),
    [
        ("(x||g)", "diag", False),
        ("diag(x|g, hom=True)", "diag", True),
        ("cs(x|g)", "cs", False),
        ("ar1(x|g)", "ar1", True),
        ("ar1(C(v, Sum)|g, hom = FALSE)", "ar1", False),
    ],
)
def test_structures(term, structure, hom):
    (bar,) = parse_formula(f"y ~ {term}").bars
    assert (bar.structure, bar.hom) == (structure, hom)


@pytest.mark.parametrize(
    ("formula", "marked"),
    [
        ("y ~ x + 1|g", "|"),
        ("y ~ x + (1|g", "("),
        ("y ~ x + (1|g))", ")"),
        ("y ~ x * (1|g)", "|"),
        ("y ~ x - (1|g)", "|"),
        ("y ~ (1|g|h)", "|"),
        ("y ~ cs(x|g, rho=1)", ", rho=1"),
        ("y ~ (1|g) + my var", "my var"),
        ("y ~ (1|g) + I(x^2)", "I(x^2)"),
        ("y ~ (0|g)", "(0"),
        ("y ~ `a b` + (1|g)", "`"),
        ("y ~ x ~ (1|g)", "~"),
    ],
)
def test_errors_point_at_the_place(formula, marked):
    with pytest.raises(FormulaError) as caught:
        parse_formula(formula)
    line, carets = str(caught.value).splitlines()[-2:]
    assert line[carets.index("^") : len(carets)] == marked


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x" * 30_000, "characters"),
        ("(" * 100 + "x" + ")" * 100, "nest at most"),
        ("*".join(f"x{j}" for j in range(40)), "expands to"),
        ("(" + "+".join(f"x{j}" for j in range(40)) + ")**20", "expands to"),
        ("+".join(f"x{j}" for j in range(2000)), "follow each other"),
        (":".join(f"x{j}" for j in range(30)), "interaction"),
        ("+".join(f"(1|g{j})" for j in range(200)), "random-effect terms"),
    ],
    ids=range(7),
)
def test_limits(right, message):
    with pytest.raises(FormulaError, match=message):
        parse_formula(f"y ~ {right}")


def test_long_sum_within_the_limit():
    assert len(parse_formula("y ~ " + "+".join(f"x{j}" for j in range(400))).fixed) == 401


PIECES = [*"xtfg01()|+-*:/,~'[] \n\\.", "||", "**", "cs(", "ar1(", "C(", "(1|g)", "hom=True", "+"]
TEXTS = st.lists(st.sampled_from(PIECES), max_size=10).map("".join)


@settings(max_examples=400, derandomize=True, deadline=None)
@given(st.text(max_size=20) | TEXTS, st.sampled_from(["{}", "y ~ {}", "y ~ ({}|g)", "y ~ (1|{})"]))
def test_any_text_parses_or_is_pointed_at(text, template):
    try:
        outcome = parse_formula(template.format(text)).fixed_text
    except FormulaError as error:
        outcome = str(error)
    assert outcome.endswith("^") or " ~ " in outcome


@settings(max_examples=200, derandomize=True, deadline=None)
@given(TEXTS, st.sampled_from(["y ~ {} + (1|g)", "y ~ ({}|g)", "y ~ (1|{})"]))
def test_any_text_gives_a_model_or_a_value_error(text, template):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            model = rlmm(template.format(text), panel())
        except ValueError:
            return
    assert model.nobs == 96
