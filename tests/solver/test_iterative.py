"""The iterative solver of large crossed designs, against the exact one."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from statsmodels_rlmm import rlmm
from statsmodels_rlmm._design import Part
from statsmodels_rlmm._solver import (
    COMPLEX_STEP,
    Factorization,
    Layout,
    cross_products,
    estimated_inverse,
    iterative_core,
    ordering,
    selected_inverse,
)

from .test_against_dense import random_layout

FORMULA = "y ~ x + (1|worker) + (1|firm)"


@cache
def worker_firm(workers=700, firms=180, years=5):
    """Each year a tenth of the workers move, so the firms are thinly connected."""
    rng = np.random.default_rng(0)
    offers = rng.integers(0, firms, (workers, years))
    start = np.maximum.accumulate((rng.random((workers, years)) < 0.1) * np.arange(years), axis=1)
    firm, worker = np.take_along_axis(offers, start, 1).ravel(), np.arange(workers).repeat(years)
    x = rng.normal(size=len(firm))
    y = x + 1.5 * rng.normal(size=workers)[worker] + rng.normal(size=firms)[firm]
    return pd.DataFrame(
        {"y": y + rng.standard_t(4, len(x)), "x": x, "worker": worker, "firm": firm}
    )


@cache
def both(method):
    model = rlmm(FORMULA, worker_firm())
    if method in ("REML", "ML"):
        return [model.fit_classical(method == "REML", solver=s) for s in ("exact", "iterative")]
    return [model.fit(method, solver=s) for s in ("exact", "iterative")]


@pytest.mark.parametrize("method", ["DAStau", "DASscore", "REML", "ML"])
def test_fit_is_close_to_the_exact_one(method):
    exact, iterative = both(method)
    assert iterative.converged
    assert (exact.solver, iterative.solver) == ("exact", "iterative")
    deviations = [each.variance_components()["sd_corr"] for each in (iterative, exact)]
    assert_allclose(*deviations, rtol=1e-3)
    assert_allclose(iterative.params / exact.bse, exact.params / exact.bse, atol=1e-3)
    assert_allclose(iterative.bse, exact.bse, rtol=1e-3)
    assert "approximate" in str(iterative.summary())
    assert "approximate" not in str(exact.summary())


def test_what_follows_the_fit_is_close_too():
    exact, iterative = both("DAStau")
    for value, rtol, atol in [
        (lambda r: r.get_robustcov_results().bse, 1e-3, 0),
        (lambda r: r.df_satterthwaite(), 1e-2, 0),
        (lambda r: r.ranef["firm"], 0, 1e-3),
        (lambda r: r.weights, 0, 1e-3),
        (lambda r: r.get_prediction(worker_firm(), include_re=True).se_mean, 0.05, 0),
        (lambda r: r.get_influence().hat_matrix_diag, 0.1, 0),
    ]:
        assert_allclose(value(iterative), value(exact), rtol, atol)


def test_auto_turns_iterative_beyond_the_limit_and_repeats(monkeypatch):
    earlier = both("DAStau")[1]
    monkeypatch.setattr(ordering, "MAX_CORE", 100)
    results = pickle.loads(pickle.dumps(rlmm(FORMULA, worker_firm()).fit("DAStau")))
    assert results.solver == "iterative"
    assert_array_equal(results.params, earlier.params)
    assert_allclose(results.get_robustcov_results().bse, earlier.get_robustcov_results().bse)


def test_without_crossed_factors_the_fit_is_exact():
    results = rlmm("y ~ x + (1|worker)", worker_firm()).fit_classical(solver="iterative")
    assert results.solver == "exact"
    with pytest.raises(ValueError, match="solver"):
        results.model.fit(solver="cg")


def test_what_needs_the_exact_solver_is_refused():
    results = both("ML")[1]
    with pytest.raises(AttributeError, match=r"likelihood.*solver='exact'"):
        _ = results.aic
    with pytest.raises(ValueError, match=r"whole inverse.*solver='exact'"):
        _ = results.random_effects_cov


def test_unfinished_solves_are_an_error(monkeypatch):
    monkeypatch.setattr(iterative_core, "_MOST_STEPS", 3)
    with pytest.raises(np.linalg.LinAlgError, match="conjugate gradients did not converge"):
        rlmm(FORMULA, worker_firm()).fit(solver="iterative")


@pytest.mark.parametrize("thin", [0, 1000])
@pytest.mark.parametrize("known_fixed", [False, True])
def test_estimated_inverse_and_its_derivative_are_unbiased(monkeypatch, known_fixed, thin):
    """With many probes the error vanishes, for blocks, nested stages and dummies alike."""
    monkeypatch.setattr(estimated_inverse, "_SOLVED_EFFECTS", 3)
    monkeypatch.setattr(estimated_inverse, "_count_probes", lambda *_: 2400)
    monkeypatch.setattr(iterative_core, "_THIN", thin)
    terms, found = [("fine", 2), ("middle", 1), ("item", 2), ("rater", 1)], []
    for solver in ("exact", "iterative"):
        rng = np.random.default_rng(0)
        layout, parts = random_layout(rng, terms, 2, n=120, dummies=4, solver=solver)
        factors = [np.tril(rng.uniform(0.5, 1.5, (part.dim,) * 2)) for part in parts]
        first, second = (cross_products(layout, w) for w in rng.uniform(0.2, 1, (2, layout.nobs)))
        gram = first.map(lambda a, b: a + 1j * COMPLEX_STEP * b, second)
        penalties = [(1 + 0.5j * COMPLEX_STEP) * np.eye(part.dim)[..., None] for part in parts]
        inverse = selected_inverse(Factorization(layout, gram, factors, penalties), known_fixed)
        diagonals = [np.diagonal(block).ravel() for block in inverse.diagonal]
        found.append(np.concatenate([inverse.row_forms(), *diagonals]))
    assert_allclose(found[1].real, found[0].real, rtol=0.015)
    assert_allclose(found[1].imag, found[0].imag, rtol=0.03)


def test_variances_stay_positive_when_the_core_is_ill_conditioned():
    data = worker_firm()
    ones = np.ones((len(data), 1))
    parts = [Part(pd.factorize(data[k])[0], ones, data[k].nunique()) for k in ("worker", "firm")]
    found = []
    for solver in ("exact", "iterative"):
        layout = Layout(ones, parts, solver)
        system = Factorization(layout, cross_products(layout), [np.full((1, 1), 100.0)] * 2)
        found.append(selected_inverse(system))
    assert_allclose(np.log(found[1].diagonal[1]), np.log(found[0].diagonal[1]), atol=0.7)
    assert_allclose(found[1].row_forms(), found[0].row_forms(), atol=0.2)


def test_negative_curvature_is_noticed():
    layout, _ = random_layout(
        np.random.default_rng(0), [("fine", 1), ("item", 1)], 1, solver="iterative"
    )
    twin, _ = random_layout(np.random.default_rng(0), [("fine", 1), ("item", 1)], 1)
    signs = []
    for penalty in np.linspace(-4, 0, 17):
        arguments = [np.eye(1)] * 2, [np.ones((1, 1, 1)), np.full((1, 1, 1), penalty)]
        pair = [Factorization(k, cross_products(k), *arguments).positive for k in (layout, twin)]
        assert pair[0] == pair[1]
        signs.append(pair[0])
    assert set(signs) == {True, False}


@pytest.mark.parametrize(("solved", "error"), [(128, 1e-6), (0, 0.05)])
def test_influence_where_a_curvature_is_negative(solved, error, monkeypatch):
    monkeypatch.setattr(estimated_inverse, "_SOLVED_EFFECTS", solved)
    rng, g = np.random.default_rng(0), np.repeat(np.arange(40), 6)
    data = {"g": g, "h": rng.integers(0, 9, 240), "x": rng.normal(size=240)}
    effects = rng.normal(size=(2, 40))
    data["y"] = effects[0, g] + effects[1, data["h"]] + rng.standard_t(4, 240)
    model = rlmm("y ~ x + (1 | g) + (1 | h)", data)
    fits = [model.fit(setting="RSEmm", solver=solver) for solver in ("iterative", "exact")]
    assert fits[0]._fit.effects_jacobian.slope.min() < 0
    ours, expected = (each.get_influence().summary_frame() for each in fits)
    assert ((ours - expected).abs().max() < error * expected.abs().max()).all()
