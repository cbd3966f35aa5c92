"""A kernel's constants, identity and stored state."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats
from statsmodels.robust import norms as stock

from statsmodels_rlmm import norms
from statsmodels_rlmm.norms._kernel import kernel, kernel_from_state

from .examples import ALL, OWN, STOCK, Clipped, Logistic, name


def test_published_constants():
    huber = norms.SmoothHuber
    assert_allclose(kernel(huber()).moments(1), [0.817698, 0.703352], atol=5e-7)
    assert_allclose(kernel(norms.Squared(huber())).kappa(1), 0.756965, atol=5e-7)
    assert_allclose(kernel(norms.Squared(huber(2.28))).kappa(1), 0.962775, atol=5e-7)
    assert_allclose(kernel(huber(5.14)).kappa(2), 0.970951, atol=5e-7)


@pytest.mark.parametrize("norm", [stock.HuberT(2**0.5), Clipped(2.0)], ids=name)
def test_huber_moments_match_their_closed_form(norm):
    inside = stats.chi2.cdf(2, 1)
    expected = inside, stats.chi2.cdf(2, 3) + 2 * (1 - inside)
    assert_allclose(kernel(norm).moments(1), expected, rtol=1e-11)


def test_a_hidden_jump_is_found():
    class Skipped(stock.RobustNorm):
        def psi(self, z):
            return z * (z**2 < 4.001)

    ours = kernel(Skipped())
    assert_allclose(ours.moments(1), stats.chi2.cdf(4.001, 3), rtol=1e-10)
    assert_allclose(ours.rejection_point, 4.001**0.5)


@pytest.mark.parametrize("dim", [1, 2, 5, 30])
@pytest.mark.parametrize("norm", [norms.SmoothHuber(), norms.GGW(), norms.LQQ()], ids=name)
def test_constants_match_a_fine_grid(norm, dim):
    ours = kernel(norm)
    root = np.linspace(0, 15, 200_001)
    density, v = stats.chi.pdf(root, dim), root**2

    def mean(values):
        return integrate.simpson(values * density, x=root)

    weight = ours.weight(root if dim == 1 else v)
    assert_allclose(ours.moments(dim), [mean(v * weight**i) / dim for i in (1, 2)], atol=1e-10)
    centred = v - dim * ours.kappa(dim)
    assert abs(mean(weight * centred if dim == 1 else ours.psi(centred))) < 1e-10


def test_size_obr_weight():
    k, dim = 5.14, 2

    def clipped_mean(centre):  # v is exponential with mean 2, and centre < k.
        return 2 * (1 - np.exp(-(centre + k) / 2)) - centre

    d, ours = np.linspace(0, 40, 50), kernel(norms.SmoothHuber(k))
    expected = np.minimum(1, k / np.abs(d - optimize.brentq(clipped_mean, 0, k)))
    assert_allclose(ours.obr_weight(d, dim), expected, rtol=1e-10)
    difference = (ours.obr_weight(d + 1e-6, dim) - ours.obr_weight(d - 1e-6, dim)) / 2e-6
    assert_allclose(ours.obr_slope(d, dim), difference, atol=1e-8)


@pytest.mark.parametrize("norm", [stock.LeastSquares(), norms.Squared(stock.LeastSquares())])
def test_least_squares_is_exact(norm):
    ours, x = kernel(norm), np.array([-1e100, 0, 3])
    assert ours.is_linear
    assert (*ours.moments(3), ours.kappa(1), ours.kappa(3)) == (1, 1, 1, 1)
    assert_array_equal(ours.psi(x), x)
    assert_array_equal([ours.obr_weight(x, 2), 1 + ours.obr_slope(x, 2)], 1)
    assert_allclose(ours.rho(x), x**2 / 2)


@pytest.mark.parametrize(
    ("norm", "redescends", "rejection_point"),
    [
        (stock.LeastSquares(), False, np.inf),
        (stock.HuberT(), False, np.inf),
        (norms.SmoothHuber(), False, np.inf),
        (Logistic(), False, np.inf),
        (norms.GGW(), True, np.inf),
        (stock.RamsayE(), True, np.inf),
        (stock.TukeyBiweight(), True, 4.685),
        (stock.AndrewWave(2), True, 2 * np.pi),
        (norms.LQQ(1.5, 1), True, 8),
        (norms.Squared(norms.Optimal(1)), True, 3),
    ],
)
def test_tail_behaviour(norm, redescends, rejection_point):
    assert kernel(norm).redescends == redescends
    assert_allclose(kernel(norm).rejection_point, rejection_point)


@pytest.mark.parametrize(
    ("norm", "attribute"),
    [(norms.SmoothHuber(), "k"), (stock.HuberT(), "t"), (Clipped(2), "squared_bound")],
)
def test_changing_a_norm_leaves_its_kernel(norm, attribute):
    before = kernel(norm)
    bound = before.psi(100)
    assert kernel(norm) is before
    setattr(norm, attribute, 9)
    setattr(before.norm, attribute, 9)
    assert before.psi(100) == bound
    assert kernel(norm) != before
    assert kernel(norm).psi(100) > 2.9


def test_a_subclass_is_not_taken_for_its_parent():
    class Wider(norms.SmoothHuber):
        def psi(self, z):
            return 2 * super().psi(z / 2)

    assert_allclose(kernel(Wider()).weight(100), 2 * 1.345 / 100)


def test_unpicklable_attributes_are_accepted():
    norm = stock.RobustNorm()
    norm.psi = lambda z: np.clip(z, -2, 2)
    assert_allclose(kernel(norm).moments(1), kernel(stock.HuberT(2)).moments(1))


@pytest.mark.parametrize("norm", ALL, ids=name)
def test_pickle_round_trip(norm):
    assert pickle.loads(pickle.dumps(kernel(norm))) == kernel(norm)


@pytest.mark.parametrize("norm", OWN + STOCK, ids=name)
def test_state_of_a_known_family_is_plain_data(norm):
    assert kernel_from_state(json.loads(json.dumps(kernel(norm).state()))) == kernel(norm)


def test_labels():
    squared = norms.Squared(norms.SmoothHuber())
    assert kernel(squared).label == "smoothed Huber (k=1.345, s=10), squared"
    assert kernel(stock.LeastSquares()).label == "least squares"
    assert kernel(Logistic()).label == "Logistic"


def test_unusable_norms_are_refused():
    class Absolute(stock.RobustNorm):
        def psi(self, z):
            return np.sign(z)

    with pytest.raises(ValueError, match="finite slope at 0"):
        kernel(Absolute())
    with pytest.raises(ValueError, match="not symmetric"):
        kernel(stock.MQuantileNorm(0.3, stock.HuberT()))
    with pytest.raises(TypeError, match="does not define psi"):
        kernel(stock.RobustNorm())
