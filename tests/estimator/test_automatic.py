"""The default follows its rule, in refits too, and says what it chose."""

import io
import pickle
import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.robust.norms import LeastSquares
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from statsmodels_rlmm import rlmm
from statsmodels_rlmm._utils import parallel

from ..datasets import load
from .support import panel, spreads
from .test_dasscore import weak

PASTES = "strength ~ 1 + (1|batch/cask)"


def by_the_rule(model, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "DAStau lost a variance")
        tau = model.fit("DAStau", **options)
    if tau.reliability.min() >= 0.6:
        return tau
    score = model.fit("DASscore")
    one, two = np.nan_to_num(spreads(tau)), np.nan_to_num(spreads(score))
    units = np.where(tau.variance_components()["name2"] == "", np.maximum(one, two), 1)
    return score if (np.abs(one - two) > 0.05 * units).any() else tau


def test_small_data_follow_the_rule():
    chosen = []
    for seed, slope in enumerate([0, 0.3, 0.5, 0.6, 0.7, 0.8, 1.5]):
        model = rlmm("y ~ x + (t|g)", panel(seed, 40, 8, (1.5, slope, 0), wild=0))
        results, expected = model.fit(), by_the_rule(model)
        assert results.method == expected.method
        assert_allclose(spreads(results), spreads(expected), rtol=1e-12)
        chosen.append((results.method, results.reliability.min() >= 0.6))
    assert set(chosen) == {("DASscore", False), ("DAStau", False), ("DAStau", True)}


@pytest.mark.parametrize("icc", [0.02, 0.3])
def test_large_data_get_dasscore(icc):
    model = rlmm("y ~ 1 + (1|g)", weak(1, 1001, 10, icc))
    results = model.fit()
    assert results.method == "DASscore"
    assert_allclose(spreads(results), spreads(model.fit("DASscore")), rtol=1e-12)
    assert "says little" not in str(results.summary())
    with pytest.warns(ValueWarning, match="add method='DAStau'"):
        model.fit(integration="hermite")


def test_robust_replicates_are_default_fits():
    data = weak(0, 20, 5, 0.35)
    results = rlmm("y ~ 1 + (1|g)", data).fit()
    assert results.method == "DAStau"
    replicates = results.bootstrap(30, "parametric", "robust", rng=1).replicates
    fresh = [rlmm("y ~ 1 + (1|g)", data.assign(y=y)).fit() for y in results.simulate(30, rng=1).T]
    assert {each.method for each in fresh} == {"DAStau", "DASscore"}
    assert_allclose(replicates.iloc[:, 1:], [spreads(each) for each in fresh], atol=2e-4)


def test_reliability_of_one_balanced_factor():
    results = rlmm("y ~ 1 + (1|g)", weak(0, 500, 4, 0.3)).fit_classical()
    signal = 4 * results.cov_re.iloc[0, 0] / results.scale
    assert results.reliability["g"] == pytest.approx(signal / (1 + signal) * 499 / 500)


def test_the_choice_is_explained_and_kept():
    results = rlmm(PASTES, load("pastes")).fit()
    assert results.method == "DASscore"
    assert "DASscore was chosen" in str(pickle.loads(pickle.dumps(results)).summary())
    strong = results.model.endog + 20 * (load("pastes")["batch"] > "D")
    assert results.refit(strong).method == "DAStau"
    assert "chosen" not in str(results.model.fit("DASscore").summary())


@pytest.mark.parametrize("method", ["DAStau", "DASvar"])
def test_a_named_method_warns_only_of_a_collapse_that_the_data_contradict(method):
    with pytest.warns(ValueWarning, match=f"{method} lost a variance of 'batch'.*DASscore"):
        assert rlmm(PASTES, load("pastes")).fit(method).singular
    assert rlmm("Yield ~ 1 + (1|Batch)", load("dyestuff2")).fit(method).singular


@pytest.mark.parametrize("watched", [True, False])
def test_a_long_fit_shows_its_progress_to_a_terminal(watched, monkeypatch):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda _: watched})()
    monkeypatch.setattr(sys, "stderr", stream)
    model = rlmm("y ~ x + (1|g)", panel(0))
    monkeypatch.setattr(parallel, "BAR_DELAY", np.inf)
    model.fit()
    assert not stream.getvalue()
    monkeypatch.setattr(parallel, "BAR_DELAY", 0)
    model.fit()
    assert ("DAStau, iteration 2" in stream.getvalue()) == watched


def test_a_converged_fit_stands_in_for_a_circling_one_with_a_warning():
    """One of the nine groups swaps between two roots, and DASscore's variances with it."""
    model = rlmm("y ~ x + t + (t|g)", load("circling"))
    with pytest.warns(ConvergenceWarning, match="so this is DAStau's fit.*rho_b=LeastSquares"):
        results = model.fit(maxiter=60)
    assert (results.method, results.converged) == ("DAStau", True)
    assert model.fit("DASscore", rho_b=LeastSquares()).converged
