"""DAStau on blocks that are singular, or nearly so, in one direction and large in another.

The data are clean, so the robust estimates must lie near REML's.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.robust.norms import LeastSquares

from statsmodels_rlmm import rlmm

from .support import panel, spreads

pytestmark = pytest.mark.filterwarnings("ignore:DAStau lost a variance")


def visits(seed, loadings, own=0.0, calm=0.0):
    """Make 30 groups with three rows a visit, whose effects share one factor.

    `calm` takes that share off each visit's mean error, which drives the correlation to its limit.
    """
    rng, count = np.random.default_rng(seed), len(loadings)
    g, v = np.divmod(np.arange(90 * count) // 3, count)
    effects = np.outer(rng.normal(size=30), loadings) + own * rng.normal(size=(30, count))
    errors = rng.normal(size=(30 * count, 3))
    errors -= calm * errors.mean(axis=1, keepdims=True)
    return pd.DataFrame({"y": effects[g, v] + errors.ravel(), "g": g, "v": v})


def assert_near_reml(model, count, **options):
    results, reml = model.fit("DAStau", **options), spreads(model.fit_classical())
    assert results.converged
    kept = [*range(count), -1]
    assert_allclose(spreads(results)[kept], reml[kept], rtol=0.2, atol=0.15)
    return results


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("effects", "count", "integration"), [("t + x", 3, "hermite"), ("x", 2, "accurate")]
)
def test_absent_slopes_leave_the_intercept_its_variance(seed, effects, count, integration):
    model = rlmm(f"y ~ t + x + ({effects}|g)", panel(seed, 40, 10, (2, 0, 0), wild=0))
    assert_near_reml(model, count, integration=integration)


@pytest.mark.parametrize(("seed", "size", "own"), [(0, 3, 0), (1, 1, 0.7), (4, 1, 0.5)])
def test_highly_correlated_visits(seed, size, own):
    assert_near_reml(rlmm("y ~ C(v) + (0 + C(v)|g)", visits(seed, [size] * 4, own)), 4)


@pytest.mark.parametrize(
    ("structure", "loadings"),
    [("cs", [1, 1.5, 2]), ("ar1", [1, 1.5, 2]), ("ar1", [1, -2, 1]), ("cs", [1, -2])],
)
def test_unequal_variances_with_the_correlation_at_its_limit(structure, loadings):
    data = visits(0, loadings, calm=0.3)
    model = rlmm(f"y ~ C(v) + {structure}(0 + C(v)|g, hom=False)", data)
    results = assert_near_reml(model, len(loadings))
    assert results.singular

    plain = model.fit("DAStau", rho_e=LeastSquares(), rho_b=LeastSquares(), start_params=results)
    # ar1 stops at 0.999, so up to 0.4% of a variance lies outside the one column that is solved.
    rtol = 4e-3 if structure == "ar1" else 1e-4
    assert_allclose(spreads(plain), spreads(model.fit_classical()), rtol=rtol)

    up, down = (results.refit(data.y + h * (data.index == 7)) for h in (0.01, -0.01))
    refits = (spreads(up) - spreads(down))[: len(loadings)] / 0.02
    sensitivity = results.get_influence().sensitivity.iloc[7].filter(like="sd(C(v)")
    assert_allclose(sensitivity, refits, atol=0.03 * np.abs(refits).max())


@pytest.mark.parametrize("structure", ["cs", "ar1"])
@pytest.mark.parametrize("seed", range(3))
def test_a_collapsed_variance_does_not_inflate_the_others(structure, seed):
    for loadings in ([0, 0, 0, 0], [0, 1, 1, 2]):
        model = rlmm(f"y ~ C(v) + {structure}(0 + C(v)|g, hom=False)", visits(seed, loadings))
        results = model.fit("DAStau")
        assert results.converged
        assert np.all(spreads(results)[:4] < 1.2 * spreads(model.fit_classical())[:4] + 0.25)
