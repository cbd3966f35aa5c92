"""Fits solve the equations as the dense oracle evaluates them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.robust.norms import Hampel, HuberT, LeastSquares

from statsmodels_rlmm import norms, rlmm

from ..oracle import Oracle, classical
from .support import panel, spreads


def oracle_of(results):
    fit = results._fit
    method = fit.method
    return Oracle(fit.design, method.norms, method.name, method.design_weights, method.size_obr)


def point(results):
    found = results._fit.estimates
    return found.fixed, found.sigma, list(found.factors), [u.T for u in found.spherical]


def rich(seed, cell_sd=1.5):
    data = panel(seed, groups=20, rows=10, sds=(3, 2.5, 2.5))
    rng = np.random.default_rng(seed)
    data["y"] += 2 * rng.normal(size=6)[data.h]
    data["y"] += cell_sd * rng.normal(size=120)[6 * data.g + data.h]
    return data.assign(w=rng.uniform(0.5, 2, len(data)), eta=rng.uniform(0.4, 1, len(data)))


@pytest.mark.parametrize(
    ("random", "options"),
    [
        ("(1|g)", {"rho_e": HuberT(1.0)}),
        ("(1|g)", {"rho_e": norms.GGW(), "rho_b": Hampel(2, 4, 8)}),
        ("(1|g)", {"setting": "RSEhb"}),
        ("(1|g/h) + (1|h)", {"design_weights": "eta"}),
        ("(t|g) + (1|h)", {"rho_b": {"h": LeastSquares()}}),
        ("(t|g) + (0 + x|g)", {"design_weights": "eta", "size_obr": True}),
        ("(t + x|g)", {"method": "DASvar", "setting": "RSEa"}),
        ("diag(t + x|g, hom=True)", {}),
    ],
)
def test_interior_fits(random, options):
    # Cells of two rows need a large variance, or the only root is zero.
    data = rich(3, cell_sd=3) if "g/h" in random else rich(3)
    results = rlmm(f"y ~ x + {random}", data, weights="w").fit(**{"method": "DAStau", **options})
    assert results.converged
    assert not results.singular
    effects, scale, terms = oracle_of(results).equations(*point(results))
    assert np.abs(effects).max() < 1e-4
    assert abs(scale) < 1e-5 * results.nobs * results.scale
    assert max(np.abs(term).max() for term in terms) < 1e-4


@pytest.mark.parametrize("method", ["DASvar", "DAStau"])
def test_correlation_of_one_solves_the_boundary_equations(method):
    data = panel(1, groups=15, rows=8, sds=(0, 0, 0))
    data["y"] += np.random.default_rng(0).normal(size=15)[data.g] * (2 + data.t)
    results = rlmm("y ~ x + (t|g)", data).fit(method)
    assert results.converged
    assert results.singular
    assert spreads(results)[2] == 1
    assert np.abs(oracle_of(results).boundary_equations(*point(results))).max() < 1e-3


@pytest.mark.filterwarnings("ignore:DASvar lost a variance")
@pytest.mark.parametrize("seed", range(8))
def test_weak_variance_ends_where_the_plain_iteration_does(seed):
    """Acceleration must not jump over an interior root to zero."""
    results = rlmm("y ~ x + (1|g)", panel(seed, 12, sds=(0.45, 0, 0))).fit("DASvar")
    oracle = oracle_of(results)
    start = classical(oracle.design)
    start.factors = [np.ones((1, 1))]
    plain = oracle.solve(start, tol=1e-7)
    assert_allclose(spreads(results)[0], plain.sigma * plain.factors[0][0, 0], atol=1e-4)
    assert results.singular == (plain.factors[0][0, 0] == 0)


@pytest.mark.parametrize("structure", ["cs(t + x|g)", "ar1(t + x|g)", "ar1(t + x|g, hom=False)"])
def test_structured_likelihood_is_a_maximum_within_its_structure(structure):
    data = panel(2, rows=10, sds=(1, 1, 1))
    fits = [
        rlmm(f"y ~ x + {random}", data).fit_classical()
        for random in ("diag(t + x|g, hom=True)", structure, "(t + x|g)")
    ]
    assert fits[0].llf < fits[1].llf < fits[2].llf
    first, far, second = spreads(fits[1])[3:6]
    assert_allclose([second, far], [first, first if "cs" in structure else first**2], atol=1e-9)
