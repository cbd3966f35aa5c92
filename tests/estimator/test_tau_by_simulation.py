"""DAStau's tau and T, where no recorded fit holds them, against the oracle on a large sample."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from statsmodels_rlmm import norms, rlmm
from statsmodels_rlmm._estimator.consistency.methods import lineariser_of
from statsmodels_rlmm._estimator.method import Method
from statsmodels_rlmm._problem import Problem
from statsmodels_rlmm.norms._settings import resolve_norms

from .. import oracle
from .support import panel

EFFECTS = {1: "1", 2: "t", 3: "t + x", 4: "t * x"}
RULES = [(1, "accurate"), (2, "accurate"), (3, "hermite"), (3, "accurate"), (4, "hermite")]
HERMITE = oracle.normal_rule(2)
# Against 2**19 points, the package's samples err by up to 0.8% of T and the one below by 0.5%.
TOLERANCE = 0.015


@cache
def simulated_rule(dim):
    """Return a scrambled Sobol' sample, which shares no node with the package's rules."""
    nodes = stats.norm.ppf(stats.qmc.Sobol(dim, seed=1).random_base2(15))
    return nodes, np.full(len(nodes), 1 / len(nodes))


@pytest.fixture(autouse=True)
def oracle_simulates(monkeypatch):
    monkeypatch.setattr(oracle, "normal_rule", simulated_rule)


def relative_gap(actual, expected):
    """Return the largest relative error of a variance, over all directions."""
    return np.abs(np.linalg.eigvals(np.linalg.solve(expected, actual)) - 1).max()


@pytest.mark.parametrize(("deviation", "rho_sigma_b"), [(0.3, None), (1.5, norms.SmoothHuber(3))])
@pytest.mark.parametrize(("dim", "integration"), RULES)
def test_t_of_each_block_solves_its_equation(dim, integration, deviation, rho_sigma_b):
    """With 70 unequal groups, some blocks are solved and the others interpolated."""
    design = rlmm(f"y ~ x + ({EFFECTS[dim]}|g)", panel(0, groups=70, rows=6))._spec.design
    chosen = resolve_norms("RSEn", None, None, None, rho_sigma_b, ["g"], [dim])
    problem, working = Problem(design), deviation * np.linalg.cholesky(0.3 + 0.7 * np.eye(dim))
    lineariser = lineariser_of(problem, Method("DAStau", chosen, integration=integration))
    linearised = lineariser.at([working])
    ours = lineariser.calibrate(linearised, 1e-6).block_variance(linearised, 0)

    dense = oracle.Oracle(design, chosen)
    _, m, s = dense.linearise([problem.terms[0].transform @ working])
    for k in range(0, 70, 10):
        block = np.ix_(dense.index[0][k], dense.index[0][k])
        leverage = dense.gamma[0] * m[block]
        noise = s[block] - dense.moments[0][1] * leverage @ leverage
        again = oracle.update_shape(*chosen.b, *chosen.sigma_b, ours[..., k], leverage, noise)
        assert relative_gap(ours[..., k], again) < TOLERANCE


@pytest.mark.parametrize(("dim", "integration"), RULES)
def test_whole_fit_is_the_oracles(dim, integration, monkeypatch):
    if integration == "hermite":  # the rows keep the 13-point rule, whatever the blocks
        monkeypatch.setattr(
            oracle, "normal_rule", lambda d: simulated_rule(d) if d > 2 else HERMITE
        )
    rng = np.random.default_rng(dim)
    g, cell = np.divmod(np.arange(128), 8)  # balanced, so the oracle solves for one T
    data = pd.DataFrame({"g": g, "t": cell % 2 - 0.5, "x": cell // 2 % 2 - 0.5})
    columns = np.column_stack([np.ones(128), 2 * data.t, 2 * data.x, 4 * data.t * data.x])
    data["y"] = (columns * rng.normal(size=(16, 4))[g])[:, :dim].sum(1) + rng.standard_t(5, 128)
    results = rlmm(f"y ~ 1 + ({EFFECTS[dim]}|g)", data).fit("DAStau", integration=integration)
    assert not results.singular

    fit, found = results._fit, results._fit.estimates
    ours = oracle.Solution(
        found.fixed, found.sigma, list(found.factors), [found.spherical[0].T], found.fixed_cov
    )
    plain = oracle.Oracle(fit.design, fit.method.norms, "DAStau").solve(ours, tol=1e-4)
    assert_allclose(np.diag(ours.covariances[0]), np.diag(plain.covariances[0]), rtol=TOLERANCE)
    assert_allclose(ours.sigma, plain.sigma, rtol=1e-3)
    assert_allclose(ours.cov_beta, plain.cov_beta, rtol=TOLERANCE)
