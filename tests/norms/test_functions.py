"""The values of rho, psi, its derivative and the weights."""

import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.robust import norms as stock

from statsmodels_rlmm import norms
from statsmodels_rlmm.norms._kernel import kernel
from statsmodels_rlmm.norms._redescending import MScale

from .examples import ALL, CONTINUOUS, OWN, STOCK, name

ROBUSTBASE = json.loads((Path(__file__).parents[1] / "reference" / "robustbase.json").read_text())
GRID = np.linspace(-12.01, 12.01, 400)


@pytest.mark.parametrize(
    ("family", "norm"),
    [
        ("lqq", norms.LQQ()),
        ("ggw", norms.GGW()),
        ("optimal", norms.Optimal()),
        ("bisquare", stock.TukeyBiweight()),
        ("hampel", stock.Hampel(1.352413, 3.155630, 7.212868)),
        ("huber", stock.HuberT()),
    ],
)
def test_matches_robustbase(family, norm):
    x, expected, ours = ROBUSTBASE["x"], ROBUSTBASE["norms"][family], kernel(norm)
    assert_allclose(ours.psi(x), expected["psi"], atol=1e-10)
    assert_allclose(ours.weight(x), expected["weights"], atol=1e-10)
    assert_allclose(ours.slope(x), expected["psi_deriv"], atol=1e-10)
    if family != "ggw":  # robustbase only approximates this loss.
        assert_allclose(ours.rho(x), expected["rho"], atol=1e-10)


@given(st.floats(1.3, 10), st.integers(1, 40) | st.floats(0.5, 40))
def test_smooth_huber_follows_its_definition(k, s):
    c = k - s ** (-s / (s + 1))
    d = c - s ** (1 / (s + 1))
    x = np.linspace(0, 15, 61)
    expected = [value if value <= c else k - (value - d) ** -s for value in x]
    norm = norms.SmoothHuber(k, s)
    assert_allclose(norm.psi(x), expected, rtol=1e-12)
    assert (norm.weights(x[x <= c]) == 1).all()


def test_m_scale_weight_follows_its_definition_through_the_singularity():
    c = 1.547645
    kappa = c**2 * (1 - 0.5 ** (1 / 3))
    ours = kernel(MScale())
    rho = 1 - np.maximum(1 - (GRID / c) ** 2, 0) ** 3
    assert_allclose(ours.weight(GRID) * 0.5 / kappa, (rho - 0.5) / (GRID**2 - kappa))
    assert_allclose(ours.kappa(1), kappa, rtol=1e-6)
    assert np.ptp(ours.weight(np.sqrt(kappa) + np.array([-1e-12, 0, 1e-12]))) < 1e-11


@pytest.mark.parametrize("norm", CONTINUOUS, ids=name)
def test_functions_are_consistent(norm):
    ours, step = kernel(norm), 1e-5
    for function, derivative in [(ours.rho, ours.psi), (ours.psi, ours.slope)]:
        difference = (function(GRID + step) - function(GRID - step)) / (2 * step)
        assert_allclose(derivative(GRID), difference, atol=1e-7)
    assert_allclose(ours.weight(GRID) * GRID, ours.psi(GRID), atol=1e-14)
    expected = ours.weight(GRID), ours.slope(GRID)
    assert_allclose(ours.weight_and_slope(GRID), expected, atol=1e-14)


@pytest.mark.parametrize("norm", ALL, ids=name)
def test_right_at_zero_and_far_out(norm):
    ours = kernel(norm)
    assert_allclose([ours.psi(0), ours.rho(0)], 0, atol=1e-15)
    assert_allclose([ours.weight(0), ours.slope(0), ours.weight(1e-300)], 1, rtol=1e-6)
    far = np.array([1e20, -1e200, np.inf])
    assert_allclose([ours.weight(far), ours.slope(far)], 0, atol=1e-15)
    assert_allclose(ours.psi(far) * np.sign(far), ours.psi(1e15), atol=1e-12)
    assert (ours.rho(far) >= ours.rho(50) - 1e-12).all()


@pytest.mark.parametrize("norm", [*ALL, stock.LeastSquares()], ids=name)
def test_any_shape_gives_floats_and_leaves_the_input(norm):
    ours, x = kernel(norm), np.arange(-12, 12).reshape(2, 3, 4).T
    floats = x.astype(float)
    for function in (ours.rho, ours.psi, ours.weight, ours.slope):
        assert function(x).dtype == float
        assert_allclose(function(floats), function(x.ravel()).reshape(x.shape))
        assert function(np.empty((0, 2))).shape == (0, 2)
        assert np.shape(function(1.5)) == ()
    assert_array_equal(floats, x)


def test_long_arrays_equal_their_parts():
    ours = kernel(norms.Squared(norms.SmoothHuber()))
    repeated = np.tile(GRID, (170, 1))
    assert_array_equal(ours.psi(repeated), np.tile(ours.psi(GRID), (170, 1)))
    assert_array_equal(ours.weight_and_slope(repeated)[1], np.tile(ours.slope(GRID), (170, 1)))


@pytest.mark.parametrize("norm", STOCK, ids=name)
def test_stock_norms_keep_their_values(norm):
    assert_allclose(kernel(norm).weight(GRID), norm.weights(GRID), atol=1e-14)
    assert_allclose(norms.Squared(norm).weights(GRID), norm.weights(GRID) ** 2, atol=1e-14)


@pytest.mark.parametrize("norm", OWN, ids=name)
def test_works_in_rlm(norm):
    rng = np.random.default_rng(0)
    exog = sm.add_constant(rng.normal(size=400))
    endog = exog @ [1, 2] + rng.normal(size=400) + 30 * (np.arange(400) < 8)
    results = sm.RLM(endog, exog, M=norm).fit()
    assert_allclose(results.params, [1, 2], atol=0.2)
    assert_allclose(results.bse, 0.055, atol=0.015)
    assert results.weights[:8].max() < 0.25


def test_sharp_smooth_huber_gives_hubers_rlm():
    data = sm.datasets.stackloss.load_pandas()
    ours, theirs = (
        sm.RLM(data.endog, sm.add_constant(data.exog), M=norm).fit()
        for norm in (norms.SmoothHuber(s=1e6), stock.HuberT())
    )
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-6)


def test_reprs_show_the_constants():
    assert repr(norms.Squared(norms.SmoothHuber())) == "Squared(SmoothHuber(k=1.345, s=10.0))"
    assert repr(norms.Squared(stock.HuberT(2))) == "Squared(HuberT(t=2))"


@pytest.mark.parametrize(
    ("family", "arguments", "error", "message"),
    [
        (norms.SmoothHuber, (-1,), ValueError, "k must be positive"),
        (norms.SmoothHuber, (np.nan,), ValueError, "k must be positive"),
        (norms.SmoothHuber, ("1",), TypeError, "k must be a number"),
        (norms.SmoothHuber, (0.1,), ValueError, "k must exceed 0.1233"),
        (norms.LQQ, (1, 1, 4), ValueError, "s must lie between"),
        (norms.GGW, (1, 0.5), ValueError, "b must be at least 1"),
        (norms.Optimal, (0,), ValueError, "c must be positive"),
        (norms.Squared, (stock.HuberT,), TypeError, r"write HuberT\(\)"),
        (norms.Squared, ("huber",), TypeError, "must be a statsmodels"),
    ],
)
def test_bad_arguments(family, arguments, error, message):
    with pytest.raises(error, match=message):
        family(*arguments)
