"""Efficiencies and tuning, against Tables 2 to 5 of robustlmm's tutorial (Koller 2016)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.robust.norms import HuberT, LeastSquares, TukeyBiweight

from statsmodels_rlmm.norms import GGW, LQQ, Optimal, SmoothHuber, Squared, efficiency, tune
from statsmodels_rlmm.norms._kernel import kernel

from .examples import OWN, STOCK, Logistic, name

LEVELS = [0.80, 0.85, 0.90, 0.95]
EQUATIONS = [("location", 1), ("location", 3), ("scale", 1), ("size", 2), ("shape", 4)]


def test_table_2_huber_location_and_scale():
    location = [tune(HuberT(), level, "location").t for level in LEVELS]
    scale = [tune(HuberT(), level, "scale").t for level in LEVELS]
    squared = [tune(Squared(HuberT()), level, "scale").norm.t for level in LEVELS]
    assert_allclose(location, [0.53, 0.73, 0.98, 1.345], atol=0.005)
    assert_allclose(scale, [0.50, 0.71, 1.08, 1.66], atol=0.005)
    assert_allclose(squared, [1.49, 1.69, 1.94, 2.28], atol=0.005)


@pytest.mark.parametrize(
    ("equation", "printed"),
    [
        ("shape", [5.66, 6.41, 7.14, 7.87, 8.58, 9.28]),
        ("size", [5.15, 5.55, 5.91, 6.25, 6.55, 6.84]),
        ("location", [1.5, 1.63, 1.73, 1.81, 1.87, 1.9]),
    ],
)
def test_table_3_huber_blocks(equation, printed):
    ours = [tune(HuberT(), 0.95, equation, dim).t for dim in range(2, 8)]
    assert_allclose(ours, printed, atol=0.005)


def test_table_4_lqq_location():
    ours = [tune(LQQ(), level, "location") for level in LEVELS]
    printed = [(0.946, 0.631), (1.058, 0.705), (1.214, 0.809), (1.474, 0.982)]
    # To one unit of the last digit: the table has 1.474 for the customary 1.4734.
    assert_allclose([(norm.b, norm.c) for norm in ours], printed, atol=0.001)


@pytest.mark.parametrize("level", LEVELS)
def test_lqq_scale_matches_adaptive_quadrature(level):
    """Table 4's scale column does not follow from the efficiency that gives Table 2's."""
    norm = tune(LQQ(), level, "scale")

    def mean(function):
        def integrand(z):
            return 2 * stats.norm.pdf(z) * function(z**2, norm.weights(z))

        return integrate.quad(integrand, 0, 12, points=norm._kinks())[0]

    kappa = mean(lambda v, w: v * w) / mean(lambda v, w: w)
    slope = mean(lambda v, w: w * (v - kappa) * (v - 1))
    assert_allclose(slope**2 / (2 * mean(lambda v, w: (w * (v - kappa)) ** 2)), level)


@pytest.mark.parametrize(
    ("equation", "printed"),
    [
        ("shape", [4.29, 4.82, 5.34, 5.85, 6.35]),
        ("size", [3.97, 4.27, 4.55, 4.8, 5.03]),
        ("location", [1.09, 1.18, 1.26, 1.32, 1.39]),
    ],
)
def test_table_5_lqq_blocks(equation, printed):
    ours = [tune(LQQ(), 0.95, equation, dim) for dim in range(2, 7)]
    assert_allclose([norm.c for norm in ours], printed, atol=0.005)
    assert_allclose([norm.b / norm.c for norm in ours], 1.5, rtol=1e-6)


@pytest.mark.parametrize(
    "norm", [SmoothHuber(), LQQ(), GGW(), Optimal(), TukeyBiweight()], ids=name
)
def test_default_constants_give_95_percent(norm):
    assert_allclose(efficiency(norm, "location"), 0.95, atol=1e-3)


@pytest.mark.parametrize(("equation", "dim"), EQUATIONS)
def test_least_squares_is_fully_efficient(equation, dim):
    assert_allclose(efficiency(LeastSquares(), equation, dim), 1)


@pytest.mark.parametrize("norm", OWN + STOCK, ids=name)
def test_tune_reaches_the_target_within_the_family(norm):
    before = kernel(norm)
    for equation, dim in EQUATIONS:
        tuned = tune(norm, 0.93, equation, dim)
        assert type(tuned) is type(norm)
        assert_allclose(efficiency(tuned, equation, dim), 0.93)
    assert kernel(norm) == before


def test_tuning_stretches_a_custom_norm():
    tuned = tune(Logistic(), 0.9, "location")
    x, bound = np.linspace(-4, 4, 9), tuned.psi(1e6)
    assert_allclose(efficiency(tuned, "location"), 0.9)
    assert_allclose(tuned.psi(x), bound * np.tanh(x / bound))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((HuberT(), 95, "location"), "below 1"),
        ((HuberT(), 0, "location"), "positive"),
        ((HuberT(), 0.5, "location"), "lowest found is 0.637"),
        ((SmoothHuber(), 0.5, "location"), "cannot be tuned down"),
        ((LeastSquares(), 0.9, "location"), "no constant"),
        ((HuberT(), 0.9, "mean"), "'location', 'scale', 'size', 'shape'"),
        ((HuberT(), 0.9, "scale", 2), "use 'size' or 'shape'"),
        ((HuberT(), 0.9, "size"), "dim >= 2"),
        ((HuberT(), 0.9, "location", 1.5), "positive integer"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        tune(*arguments)
