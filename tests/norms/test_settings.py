"""Default norms for each setting, and errors in the user's choice."""

import json

import pytest
from numpy.testing import assert_allclose
from statsmodels.robust.norms import HuberT, LeastSquares, TukeyBiweight

from statsmodels_rlmm.norms import LQQ, SmoothHuber, Squared, efficiency
from statsmodels_rlmm.norms._kernel import kernel
from statsmodels_rlmm.norms._redescending import MScale
from statsmodels_rlmm.norms._settings import NormSet, least_squares, resolve_norms

from .examples import Logistic

HUBER, BLOCK, LINEAR = SmoothHuber(), SmoothHuber(5.14), LeastSquares()
SQUARED, RETUNED, BISQUARE = Squared(HUBER), Squared(SmoothHuber(2.28)), TukeyBiweight(3.444)


def resolve(setting="RSEn", e=None, b=None, sigma_e=None, sigma_b=None, dims=(1, 2)):
    return resolve_norms(setting, e, b, sigma_e, sigma_b, ["g", "h"], dims)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [HUBER, SQUARED, HUBER, BLOCK, SQUARED, BLOCK]),
        ({"setting": "RSEa"}, [HUBER, RETUNED, HUBER, BLOCK, RETUNED, BLOCK]),
        ({"setting": "RSEhb"}, [BISQUARE, MScale(), BISQUARE, BLOCK, MScale(), BLOCK]),
        ({"e": LQQ()}, [LQQ(), SQUARED, HUBER, BLOCK, SQUARED, BLOCK]),
        (
            {"e": HuberT()},
            [HuberT(), Squared(HuberT()), HuberT(), HuberT(5.14), Squared(HuberT()), HuberT(5.14)],
        ),
        ({"b": {"g": LINEAR}}, [HUBER, SQUARED, LINEAR, BLOCK, LINEAR, BLOCK]),
        ({"b": LQQ()}, [HUBER, SQUARED, LQQ(), LQQ(), Squared(LQQ()), LQQ()]),
        ({"sigma_b": {"h": LINEAR}}, [HUBER, SQUARED, HUBER, BLOCK, SQUARED, LINEAR]),
    ],
)
def test_defaults(options, expected):
    norms = resolve(**options)
    assert [norms.e, norms.sigma_e, *norms.b, *norms.sigma_b] == list(map(kernel, expected))
    assert NormSet.from_state(json.loads(json.dumps(norms.state()))) == norms


@pytest.mark.parametrize("setting", ["RSEn", "RSEa"])
def test_least_squares_carries_through(setting):
    assert resolve(setting, LINEAR) == least_squares(2)


@pytest.mark.parametrize("norm", [SmoothHuber(2), HuberT(1), Logistic()])
def test_untabulated_norms_are_tuned_to_the_same_efficiency(norm):
    norms, target = resolve("RSEa", norm, dims=(1, 9)), efficiency(norm, "location")
    assert_allclose(efficiency(norms.sigma_e.norm, "scale"), target)
    assert_allclose(efficiency(norms.b[1].norm, "size", 9), target)
    assert NormSet.from_state(norms.state()) == norms


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"setting": "rsea"}, ValueError, "'RSEn', 'RSEa', 'RSEhb', 'RSEmm', not 'rsea'"),
        ({"b": {"G": HUBER}}, ValueError, "rho_b names the group 'G', but the groups are 'g', 'h'"),
        ({"sigma_b": {"g": 1.345}}, TypeError, r"rho_sigma_b\['g'\] must be a statsmodels"),
        ({"e": SmoothHuber}, TypeError, r"rho_e must be an instance.*SmoothHuber\(\)"),
        ({"sigma_e": {"g": HUBER}}, TypeError, "rho_sigma_e must be a statsmodels"),
        ({"setting": "RSEa", "sigma_e": HUBER, "sigma_b": HUBER}, ValueError, "no effect"),
    ],
)
def test_bad_choices(options, error, message):
    with pytest.raises(error, match=message):
        resolve(**options)
