"""Robust fits in a stack are the single fits of the same responses."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.robust.norms import HuberT, LeastSquares

from statsmodels_rlmm import rlmm
from statsmodels_rlmm._estimator.consistency.methods import lineariser_of
from statsmodels_rlmm._estimator.estimate import estimate
from statsmodels_rlmm._resampling import lockstep
from statsmodels_rlmm._resampling.lockstep import batch_size, fit_together

from ..datasets import load
from .support import panel

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
WEIGHTED = {"weights": "w", "offset": "o"}


def spoiled(data, seed, share=0.06, size=10):
    rng = np.random.default_rng(seed)
    errors = size * (rng.random(len(data)) < share) * rng.choice([-1, 1], len(data))
    return data.assign(y=data["y"] + errors)


def sleepstudy():
    return rlmm("Reaction ~ Days + (Days | Subject)", load("sleepstudy"))


def slopes(bar="|"):
    return rlmm(f"y ~ x + (x {bar} g)", panel(2, groups=12, size=10, slope_sd=1.5), **WEIGHTED)


def intercepts():
    data = spoiled(panel(), 1).assign(eta=lambda frame: frame["w"] / 3)
    return rlmm("y ~ x + f + (1 | g)", data, **WEIGHTED)


def nested():
    data = panel(size=8)
    rng = np.random.default_rng(1)
    for levels, size in ((["g"], 4), (["g", "inner"], 2)):
        data["y"] += size * rng.normal(size=40)[data.groupby(levels).ngroup()]
    return rlmm("y ~ x + (1 | g/inner)", data.sample(frac=1, random_state=0))


def compare(results, responses):
    """Check every fit that the stack gives; return their numbers, and all the single fits."""
    problem, method = results._fit.problem, results._fit.method
    assert batch_size(problem, method)
    found, lineariser = fit_together(problem, method, responses), lineariser_of(problem, method)
    singles = [estimate(lineariser, problem.with_endog(y), None, None)[0] for y in responses]
    for number, actual in found.items():
        single = singles[number]
        assert (actual.converged, actual.singular) == (single.converged, single.singular)
        for name in ("fixed", "fixed_cov", "sigma", "reliability"):
            assert_allclose(getattr(actual, name), getattr(single, name), rtol=2e-5, atol=2e-5)
        for t, factor in enumerate(single.factors):
            assert_allclose(actual.factors[t], factor, atol=2e-5)
            assert_allclose(actual.effects(t), single.effects(t), atol=5e-5 * single.sigma)
    return list(found), singles


@pytest.mark.parametrize(
    ("model", "kind", "options"),
    [
        (sleepstudy, "parametric", {"method": "DAStau"}),
        (sleepstudy, "wild", {"method": "DASscore"}),
        (slopes, "parametric", {"method": "DAStau"}),
        (slopes, "wild", {"method": "DASvar", "size_obr": True}),
        (slopes, "parametric", {"method": "DAStau", "rho_b": LeastSquares()}),
        (lambda: slopes("||"), "wild", {"method": "DAStau", "setting": "RSEa"}),
        (intercepts, "wild", {"method": "DAStau", "rho_e": HuberT()}),
        (intercepts, "parametric", {"method": "DASscore", "design_weights": "eta"}),
        (nested, "parametric", {"method": "DASscore"}),
    ],
)
def test_members_are_single_fits(model, kind, options):
    results = model().fit(**options)
    assert len(compare(results, results.simulate(4, kind, rng=1).T)[0]) >= 3


@pytest.mark.parametrize("method", ["DAStau", "DASscore"])
def test_members_on_the_boundary_are_left_out(method):
    data = panel(4, groups=15, size=4)
    data["y"] += 2.5 * np.random.default_rng(0).normal(size=len(data))
    results = rlmm("y ~ x + (1 | g)", data).fit("DASscore")
    responses = results.simulate(12, rng=1).T
    found, singles = compare(results.model.fit(method), responses)
    assert found and any(single.singular for single in singles)


def test_a_member_with_two_readings_is_left_out(monkeypatch):
    """In these simulated groups of three rows, the stack and a single fit reach different roots."""
    data = pd.read_csv(Path(__file__).parents[1] / "data" / "two_readings.csv")
    fit, responses = rlmm("y ~ x + (x | g)", data).fit("DASscore")._fit, data[["y"]].to_numpy().T
    monkeypatch.setattr(lockstep, "_MOST_STEPS", 100)
    assert not fit_together(fit.problem, fit.method, responses)
    monkeypatch.setattr(lockstep, "_SAME_ROOT", np.inf)
    assert fit_together(fit.problem, fit.method, responses)[0].converged


def test_a_member_does_not_depend_on_the_others():
    results = sleepstudy().fit("DAStau")
    problem, method = results._fit.problem, results._fit.method
    responses = results.simulate(5, rng=1).T.copy()
    responses[1] = results.predict()  # no residual is left
    responses[2, 0] = 1e12
    responses[3, :100] = 250
    together = fit_together(problem, method, responses)
    alone = fit_together(problem, method, responses[4:])[0]
    assert not {1, 2} & set(together) and not fit_together(problem, method, responses[1:3])
    assert together[4].n_iter == alone.n_iter
    assert_allclose(together[4].factors, alone.factors, rtol=1e-10)


@pytest.mark.parametrize(
    ("random", "options"),
    [
        ("(1 | g) + (1 | item)", {}),
        ("cs(0 + f | g)", {}),
        ("(1 | g)", {"setting": "RSEhb"}),
        ("(1 | g)", {"maxiter": 20}),
    ],
)
def test_other_models_are_fitted_one_by_one(random, options):
    fit = rlmm(f"y ~ x + {random}", panel()).fit("DASvar", **options)._fit
    assert batch_size(fit.problem, fit.method) == 0
