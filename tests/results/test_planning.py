"""`simulate_design` draws the distribution that it is asked for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsmodels_rlmm import compare, rlmm, simulate_design

from ..datasets import load

DESIGN = {"g": list("aaabbbcc"), "h": [0, 1, 2] * 2 + [0, 1], "x": [0.0, 1, 2, 0, 1, 3, -1, 2]}
FORMULA = "y ~ x + (x | g) + (1 | h)"
CORRELATION = "corr(Intercept, x | g)"
PARAMS = {"Intercept": 5, "x": -1, "sd(Intercept | g)": 2, "sd(x | g)": 1, CORRELATION: -0.6}
PARAMS |= {"sd(Intercept | h)": 1.5, "sd(Residual)": 3}


@pytest.mark.parametrize("correlation", [-0.6, 1, None])
def test_mean_and_covariance(correlation):
    params = {k: v for k, v in (PARAMS | {CORRELATION: correlation}).items() if v is not None}
    g, h, x = map(np.array, DESIGN.values())
    weights, offset, count = np.arange(1.0, 9), np.arange(8.0) ** 2, 8000
    draws = simulate_design(FORMULA, DESIGN, params, count, 0, weights=weights, offset=offset)
    within = 4 + np.outer(x, x) + 2 * (correlation or 0) * np.add.outer(x, x)
    expected = within * (g[:, None] == g) + 2.25 * (h[:, None] == h) + np.diag(9 / weights)
    white = np.linalg.solve(np.linalg.cholesky(expected), draws - (5 - x + offset)[:, None])
    assert_allclose(white @ white.T / count, np.eye(8), atol=5 / np.sqrt(count))
    assert_allclose(white.mean(1), 0, atol=4 / np.sqrt(count))


def test_a_fits_printed_parameters_give_its_own_simulation():
    data = load("sleepstudy")
    results = rlmm("Reaction ~ Days + (Days || Subject)", data).fit_classical()
    table = compare(results)
    params = {**table.params["REML"], **table.sd_corr["REML"]}
    for formula in ("~ Days + (Days || Subject)", "np.log(absent) ~ Days + (Days || Subject)"):
        assert_allclose(simulate_design(formula, data, params, 3, 1), results.simulate(3, rng=1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"z": 1}, "has 'z', but"),
        ({"x": None}, "lacks 'x'"),
        ({"x": "big"}, "finite number for 'x'"),
        ({"sd(x | g)": -1}, "negative"),
        ({"sd(Residual)": 0}, "positive"),
        ({CORRELATION: 1.1}, "No random effects can"),
    ],
)
def test_bad_parameters(change, message):
    params = {k: v for k, v in (PARAMS | change).items() if v is not None}
    with pytest.raises(ValueError, match=message):
        simulate_design(FORMULA, DESIGN, params)


def test_no_row_is_left_out():
    with pytest.raises(ValueError, match="'x'"):
        simulate_design(FORMULA, DESIGN | {"x": [np.nan, *range(7)]}, PARAMS)
    with pytest.raises(ValueError, match="weights must be positive"):
        simulate_design(FORMULA, DESIGN, PARAMS, weights=np.arange(8))


def test_a_missing_predictor_gets_advice_that_can_be_followed():
    data = {"g": [0, 0, 1, 1, 2, 2], "x": [0, 1, 2, None, 4, 5]}
    with pytest.raises(ValueError, match=r"missing values \(1 in .x.\)(?!.*drop)"):
        simulate_design("y ~ x + (1 | g)", data, {})
