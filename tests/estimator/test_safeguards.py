"""For each safeguard of the iteration, data on which a fit fails without it.

The cases come from a search over small random designs. If a change makes one pass without its
safeguard, find another case or delete the safeguard. To compute the recorded roots afresh, run
``python -m tests.estimator.test_safeguards``.
"""

import inspect
import textwrap
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from numpy import inf
from statsmodels.robust.norms import HuberT, LeastSquares, TukeyBiweight

from statsmodels_rlmm import rlmm
from statsmodels_rlmm._estimator import coordinates
from statsmodels_rlmm._estimator.consistency.methods import lineariser_of
from statsmodels_rlmm._estimator.estimate import estimate
from statsmodels_rlmm._estimator.iteration import (
    boundary,
    broyden,
    effects,
    evaluation,
    iterate,
    local_steps,
    plain_updates,
    solve,
)
from statsmodels_rlmm._estimator.method import Method
from statsmodels_rlmm._estimator.problem import Problem, ZeroScaleError
from statsmodels_rlmm.norms._settings import resolve_norms

from ..oracle import Oracle
from .support import panel, spreads
from .test_singular_blocks import visits

MANY_MORE = 1.5  # times the steps with the safeguard
NORMS = {  # rho_e and rho_b
    "default": (None, None),
    "bisquare": (TukeyBiweight(), None),
    "huber": (HuberT(0.5), None),
    "linear": (None, LeastSquares()),
}


class Case(NamedTuple):
    """The random part, the arguments of `panel`, outliers for a `share` of rows, and the norms."""

    random: str
    seed: int
    groups: int
    rows: int
    sds: tuple
    share: float = 0
    shift: float = 0
    norms: str = "default"


WEAK_SLOPE = Case("(t||g)", 11, 20, 4, (0, 3, 0), 0.1, 1000)
NO_INTERCEPT = Case("(t|g)", 55, 8, 3, (0, 0.6, 0))
PAIRS = Case("(t|g)", 51, 12, 2, (0.6, 3, 0), 0.1, 20)
WILD_AR1 = Case("ar1(t + x|g, hom=False)", 93, 12, 4, (3, 1, 0.6), 0.2, 1000)
FLAT_PSI = Case("(1|g)", 47, 40, 8, (3, 0, 0), 0.2, 1000, "huber")
FLAT_PAIRS = Case("(1|g)", 39, 40, 2, (0.6, 0, 0), 0.2, 20, "huber")
FIVE_GROUPS = Case("(t|g)", 17, 5, 3, (3, 0.3, 0), 0.2, 1000)
REDESCENDING = Case("(t|g)", 25, 20, 6, (0.6, 3, 0), norms="bisquare")
COLLAPSES = Case("(t + x|g)", 55, 20, 5, (0, 1, 0), 0.1, 5, "linear")
WILD_CS = Case("cs(t + x|g, hom=False)", 16, 20, 8, (1, 0.3, 3), 0.1, 1000, "huber")
ONE_SLOPE = Case("cs(t + x|g, hom=False)", 64, 20, 5, (0, 0.3, 3))
STALLS = Case("ar1(t + x|g, hom=False)", 8, 8, 4, (3, 30, 30), 0.1, 20)

# Sigma and the standard deviations at which the oracle's plain iteration ends.
ROOTS = {
    WEAK_SLOPE: [1.259, 0, 1.753],
    NO_INTERCEPT: [0.74, 0.184, 1.536],
    PAIRS: [6.391, 0, 0],
    WILD_AR1: [1.414, 3.541, 2.18, 0.922],
    FLAT_PSI: [1.584, 1.533],
}

# Each row is a case, then the arguments of `switch_off`.
DECIDE_THE_ROOT = [
    (WEAK_SLOPE, boundary, "_SAFE_VARIANCE", 1e-5),
    (WEAK_SLOPE, iterate, "_SIGMA_FAR", inf),
    (WILD_AR1, solve, "take_plain_updates", lambda point: None),
    (WILD_AR1, plain_updates, "_MOST_STEPS", 1),
    (FLAT_PSI, effects.Effects, "_least_curvature", "self.distance, _LEAST", "_LEAST"),
    (NO_INTERCEPT, coordinates, "_scoring_step", " / signals[:, None]", ""),
    (PAIRS, coordinates, "drop_small_pivots", lambda factor, threshold: factor),
]
SAVE_STEPS = [
    (Case("(1|g)", 93, 12, 30, (1, 0, 0), 0.2, 1000), broyden, "_RADIUS", 1e3),
    (FIVE_GROUPS, broyden, "_LONGEST", 0),
    (FIVE_GROUPS, broyden, "_LEAST_RATE", 0),
    (STALLS, broyden, "_PATIENCE", inf),
    (Case("(t|g)", 52, 8, 3, (1, 3, 0), 0.2, 1000, "bisquare"), broyden, "_PROGRESS", 1),
    (WEAK_SLOPE, broyden.Broyden, "step", "solve(damping *", "solve(1e-6 *"),
    (COLLAPSES, broyden.Broyden, "step", "_idle -= 1", "_idle -= 0"),
    (PAIRS, boundary, "_TO_ZERO", 0),
    (Case("ar1(t + x|g, hom=False)", 15, 20, 5, (0.3, 0.6, 3), 0.2, 1000), boundary, "_RISING", 0),
    (STALLS, evaluation.Evaluator, "at", "if self._exact:", "if False:"),
    (STALLS, evaluation, "_SHARE", 1e9),
    (WILD_AR1, plain_updates, "lifted", lambda term, factor: factor),
    (WILD_CS, plain_updates, "_SIGMA_FAR", inf),
    (WILD_CS, boundary, "lifted", "max(safe, vanished)", "safe"),
    (REDESCENDING, plain_updates, "_SIGMA_NEAR", 0),
    (Case("(1|g)", 28, 12, 4, (0, 0, 0), 0.2, 5, "bisquare"), plain_updates, "_EFFECTS_TOL", 0),
    (FIVE_GROUPS, plain_updates, "_MOST_DRIFT", inf),
    (Case("(1|g)", 25, 5, 4, (1e5, 0, 0)), iterate.Iterate, "_locate", "1e-15 *", "0 *"),
    (Case("(1|g)", 83, 40, 3, (3, 0, 0), 0.2, 1000), evaluation, "_LAZY_TOL", inf),
    (Case("(t||g)", 47, 40, 2, (3, 1, 0), 0.2, 1000, "huber"), evaluation, "_FIRST_TOL", inf),
    (FLAT_PAIRS, effects._Blend, "_blend", "clip(overlap, 0, 1,", "clip(overlap, 1, 1,"),
    (REDESCENDING, effects, "_NEAR_ROOT", 0),
    (ONE_SLOPE, coordinates.LogPatterned, "free", "held[-1] |=", "_ ="),
]


def prepare(case):
    data = panel(case.seed, case.groups, case.rows, case.sds, wild=0)
    rng, n = np.random.default_rng(case.seed + 1), len(data)
    data["y"] += case.shift * (rng.random(n) < case.share) * rng.normal(1, 1, n)
    design = rlmm(f"y ~ x + {case.random}", data)._spec.design
    dims = [term.dim for term in design.terms]
    return design, resolve_norms("RSEn", *NORMS[case.norms], None, None, ["g"] * len(dims), dims)


def deviations(found):
    """Return sigma and the standard deviations."""
    return found.sigma * np.hstack([1, *(np.linalg.norm(u, axis=1) for u in found.factors)])


def fit(case, most_iterations=300, most_steps=inf):
    """Return the deviations, if they are reached, and the steps of the factors and the effects."""
    design, norms = prepare(case)
    problem, steps, step = Problem(design), [], effects.Effects.step

    def counted(self, *given):
        steps.append(self.regression is problem)
        if sum(steps) > most_steps:
            raise TimeoutError
        return step(self, *given)

    method = Method("DASvar", norms, maxiter=most_iterations)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(effects.Effects, "step", counted)
        try:
            found, _ = estimate(lineariser_of(problem, method), problem, None, None)
        except (TimeoutError, ZeroScaleError, np.linalg.LinAlgError):
            return None, 0, 0
    return deviations(found) if found.converged else None, found.n_iter, sum(steps)


guarded = cache(fit)


def switch_off(patch, owner, name, *change):
    """Give an attribute a new value, or a function new text in place of some old text."""
    if len(change) == 2:
        function, scope = getattr(owner, name), {}
        source = inspect.getsource(function)
        assert source.count(change[0]) == 1
        exec(textwrap.dedent(source.replace(*change)), function.__globals__, scope)
        change = [scope[name]]
    patch.setattr(owner, name, *change)


def is_root(found, root):
    return found is not None and np.allclose(found, root, rtol=0.005, atol=0.005 * root[0])


def label(row):
    _, owner, name, *change = row
    return f"{owner.__name__.rpartition('.')[2]}.{name}" + f"({change[0]})" * (len(change) == 2)


@pytest.mark.parametrize("row", DECIDE_THE_ROOT, ids=label)
def test_another_root_is_found_without(row, monkeypatch):
    case, *safeguard = row
    assert is_root(guarded(case)[0], ROOTS[case])
    switch_off(monkeypatch, *safeguard)
    assert not is_root(fit(case)[0], ROOTS[case])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("row", SAVE_STEPS, ids=label)
def test_many_more_steps_or_an_error_without(row, monkeypatch):
    case, *safeguard = row
    found, iterations, steps = guarded(case)
    assert found is not None
    switch_off(monkeypatch, *safeguard)
    assert fit(case, int(MANY_MORE * iterations), MANY_MORE * steps)[0] is None


def test_the_answer_is_off_unless_tau_is_calibrated_again(monkeypatch):
    case = Case("(1|g)", 66, 8, 6, (3, 0, 0), 0.1, 20)
    root = deviations(Oracle(*prepare(case), "DASvar").solve(tol=1e-8))
    assert np.allclose(guarded(case)[0], root, rtol=1e-5)
    switch_off(monkeypatch, evaluation, "_DRIFT_PER_UPDATE", 1e100)
    assert not np.allclose(fit(case)[0], root, rtol=1e-4)


def test_lagging_clusters_hold_up_a_large_fit_without_their_own_steps(monkeypatch):
    monkeypatch.setattr(local_steps, "_ROWS_FOR_A_STEP", 300)  # as for half a million rows
    row = Case("(t|g)", 6, 4000, 4, (3, 3, 0), 0.1, 20), local_steps, "_FEWEST_STEPS", inf
    test_many_more_steps_or_an_error_without(row, monkeypatch)


def test_a_collapsed_variance_inflates_the_others_without_their_own_span(monkeypatch):
    """The oracle's plain projection has this fault, so the true deviation of 3 is the judge."""
    assert guarded(ONE_SLOPE)[0][-1] == pytest.approx(3, rel=0.1)
    switch_off(monkeypatch, coordinates.LogPatterned, "_update", "not alive.all()", "False")
    assert fit(ONE_SLOPE)[0][-1] > 4.5


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_least_squares_misses_reml_at_a_correlation_of_one_without_one_column(monkeypatch):
    model = rlmm("y ~ C(v) + cs(0 + C(v)|g, hom=False)", visits(0, [1, 1.5, 2], calm=0.3))
    reml = spreads(model.fit_classical())
    options = {"rho_e": LeastSquares(), "start_params": model.fit("DASvar"), "maxiter": 60}
    assert np.allclose(spreads(model.fit("DASvar", **options)), reml, rtol=1e-4)
    switch_off(monkeypatch, coordinates.LogPatterned, "_is_one_column", lambda *_: False)
    without = model.fit("DASvar", **options)
    assert not np.allclose(spreads(without), reml, rtol=0.01)


if __name__ == "__main__":
    for case in ROOTS:
        print(case, deviations(Oracle(*prepare(case), "DASvar").solve(tol=1e-6)).round(3))
