"""Each interpolation and shortcut stays within 2e-4 of the exact computation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.robust.norms import HuberT, TukeyBiweight

from statsmodels_rlmm import norms, rlmm
from statsmodels_rlmm._estimator.consistency import block_ratios, block_tau, quadrature, scalar_tau
from statsmodels_rlmm._estimator.iteration import local_steps
from statsmodels_rlmm.norms._kernel import kernel

from .support import panel, spreads

HUBER = kernel(norms.SmoothHuber())
SQUARED = kernel(norms.Squared(norms.SmoothHuber()))


@pytest.mark.parametrize("effect", [norms.SmoothHuber(), HuberT(1.0), TukeyBiweight()])
def test_table_of_tau(effect):
    effect, rng = kernel(effect), np.random.default_rng(0)
    lam, nu = effect.moments(1)
    share = rng.random(600)
    leverage, noise = (
        share / lam,
        np.sqrt(nu * share * (1 - share) * rng.uniform(0.5, 2, 600)) / lam,
    )
    noise[0] = 3  # beyond the table
    tau = scalar_tau.ScalarTau(effect, SQUARED, "hermite")
    assert_allclose(np.sqrt(tau(leverage, noise)), np.sqrt(tau.solve(leverage, noise)), rtol=2e-4)


@pytest.mark.parametrize(("random", "rows"), [("(t|g)", 4), ("(t|g)", 10), ("(t + x|g)", 6)])
def test_fit_with_interpolated_tau_and_t(random, rows, monkeypatch):
    model = rlmm(f"y ~ x + {random}", panel(0, groups=200, rows=rows, sds=(1.5, 1, 1)))
    fast = model.fit("DAStau")
    monkeypatch.setattr(block_ratios, "_LEAST", 200)
    monkeypatch.setattr(block_ratios, "_MOST", 200)
    monkeypatch.setattr(scalar_tau, "_EXACT", 10**6)
    exact = model.fit("DAStau")
    assert not np.array_equal(spreads(fast), spreads(exact))
    correlation = (exact.variance_components()["name2"] != "").to_numpy()
    assert (
        np.abs((spreads(fast) - spreads(exact)) / np.where(correlation, 1, spreads(exact))).max()
        < 2e-4
    )


@pytest.mark.parametrize("random", ["(t|g)", "(1|g/h)", "(1|g) + (1|h)"])
def test_extra_steps_for_lagging_clusters_keep_the_root(random, monkeypatch):
    model = rlmm(
        f"y ~ x + {random}", panel(1, groups=800, sds=(4, 2, 0), wild=0.1).eval("y = y + h")
    )
    plain, calls = model.fit("DASvar"), []
    solve = local_steps._solve_rows
    monkeypatch.setattr(local_steps, "_ROWS_FOR_A_STEP", 300)
    monkeypatch.setattr(local_steps, "_STANDS_OUT", 10)
    monkeypatch.setattr(local_steps, "_SHARE", 0.5)
    monkeypatch.setattr(local_steps, "_solve_rows", lambda *given: calls.append(1) or solve(*given))
    assert_allclose(spreads(model.fit("DASvar")), spreads(plain), atol=2e-4)
    assert calls


def test_lazy_iteration_reaches_its_tolerance():
    model = rlmm("y ~ x + (t|g) + (1|h)", panel(4, sds=(1.5, 1, 0)).eval("y = y + h"))
    assert_allclose(spreads(model.fit()), spreads(model.fit(tol=1e-11)), atol=2e-6)


def test_dropped_hermite_nodes(monkeypatch):
    loadings = np.array([[[1, 0, -0.3, -0.1, -0.4, 0], [0, 1, -0.1, -0.5, -0.1, -0.45]]])
    norm = kernel(norms.SmoothHuber(5.14))
    pruned = block_tau.BlockTau(norm, norm, 2, "hermite").solve(loadings, np.eye(2)[None], 1e-10)
    nodes, weights = np.polynomial.hermite_e.hermegauss(13)
    whole = quadrature._product(nodes, weights, 4, 0)
    monkeypatch.setattr(block_tau, "rule", lambda *_: whole)
    exact = block_tau.BlockTau(norm, norm, 2, "hermite").solve(loadings, np.eye(2)[None], 1e-10)
    assert_allclose(pruned, exact, atol=2e-5)


def test_tau_without_leverage_is_one_only_under_the_accurate_rule():
    zero = np.zeros(1)
    crude, accurate = (
        np.sqrt(scalar_tau.ScalarTau(HUBER, SQUARED, name).solve(zero, zero)[0])
        for name in ("hermite", "accurate")
    )
    assert crude == pytest.approx(0.981, abs=5e-4)
    assert accurate == pytest.approx(1, abs=2e-4)


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_accurate_t_is_the_identity_when_effects_are_known(dim):
    norm = kernel(norms.SmoothHuber(5.5))
    tau = block_tau.BlockTau(norm, norm, dim, "accurate")
    solved = tau.solve(np.eye(dim, 3 * dim)[None], 0.8 * np.eye(dim)[None], 1e-9)
    assert_allclose(solved[0], np.eye(dim), atol=1e-3)


def test_accurate_sigma_is_unbiased_with_long_groups():
    model = rlmm("y ~ x + (1|g)", panel(0, groups=100, rows=3000, wild=0))
    classical = model.fit_classical().scale
    assert np.sqrt(model.fit(integration="accurate").scale / classical) == pytest.approx(
        1, abs=2e-3
    )
    assert np.sqrt(model.fit("DAStau").scale / classical) > 1.012
