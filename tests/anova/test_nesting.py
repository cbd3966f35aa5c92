"""Which random parts lie within which, and on how much of their boundary."""

from functools import cache

import pytest

from statsmodels_rlmm import anova, rlmm
from statsmodels_rlmm._problem import Problem
from statsmodels_rlmm._variance_tests.nesting import RandomPart

from .support import classical, factorial

CS, AR1, FREE = "cs(0 + v|g, hom={})", "ar1(0 + v|g, hom={})", "(v|g)"


@cache
def part(text):
    data = factorial().assign(day=lambda frame: frame.groupby("g").cumcount() // 2 % 4)
    data = data.assign(v="day" + data["day"].astype(str), year=data["t"] + 2000)
    data["seen"] = "day" + (data["day"] % 2 + data["g"] % 3).astype(str)  # two neighbours of four
    return RandomPart.of(Problem(rlmm(f"y ~ t + {text}", data)._spec.design))


@pytest.mark.parametrize(
    ("small", "large"),
    [
        (AR1.format(True), CS.format(False)),
        (CS.format(True), AR1.format(False)),
        ("(1|g/v)", AR1.format(False)),
        ("(day|g)", CS.format(False)),
        ("(1|g) + diag(0 + v|g)", CS.format(False)),
        (CS.format(True), "(1|g) + diag(0 + v|g)"),  # which has no negative correlation
        ("(0 + I(day - 1)|g)", AR1.format(False)),
        ("(1|g)", "(0 + I(t + 1)|g) + (0 + I(t - 1)|g) + (0 + t|g)"),
    ],
)
def test_not_nested(small, large):
    assert not part(small).within(part(large))


@pytest.mark.parametrize(
    ("small", "large", "boundary"),
    [
        ("(1|g)", "(t|g)", 1),
        ("(1|g)", "(year|g)", 1),
        ("(1|g)", "(year||g)", 1),
        ("(year||g)", "(t|g)", 0),
        ("(1|g)", "(t + x|g)", 3),
        ("(1|g)", "(t + x||g)", 2),
        ("(1|g:v)", "(1|g/v)", 1),
        ("(1|g)", AR1.format(True), 1),
        ("(1|g:v)", AR1.format(True), 0),
        ("(1|g/v)", CS.format(False), 0),
        ("(day|g)", FREE, 3),
        (AR1.format(True), AR1.format(False), 0),
        (AR1.format(False), FREE, 0),
        (AR1.format(True), "(1|g) + " + AR1.format(True), 1),
        ("cs(0 + seen|g, hom=True)", "cs(0 + seen|g)", 0),
    ],
)
def test_nested(small, large, boundary):
    assert part(small).within(part(large))
    assert part(small).boundary_size(part(large)) == boundary


def test_anova_refuses_ar1_in_compound_symmetry():
    small, large = (classical(f"y ~ t + {name}(0 + b|g)") for name in ("ar1", "cs"))
    for test in ("lr", "bootstrap"):
        with pytest.raises(ValueError, match="not nested"):
            anova(small, large, test)
