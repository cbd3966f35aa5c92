"""Data on which the iteration once failed, or found another root, under every method.

The cases come from a search over small random designs. To compute the recorded roots afresh, run
``python -m tests.estimator.test_safeguards``.
"""

from typing import NamedTuple

import numpy as np
import pytest
from statsmodels.robust.norms import HuberT, LeastSquares, TukeyBiweight

from statsmodels_rlmm import rlmm
from statsmodels_rlmm._estimator.automatic import fit_by_rule
from statsmodels_rlmm._estimator.method import Method
from statsmodels_rlmm._problem import Problem, ZeroScaleError
from statsmodels_rlmm.norms._settings import resolve_norms

from ..oracle import Oracle
from .support import panel, spreads
from .test_singular_blocks import visits

METHODS = ["DASvar", "DAStau", "DASscore"]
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
ONE_SLOPE = Case("cs(t + x|g, hom=False)", 64, 20, 5, (0, 0.3, 3))
MORE_EFFECTS_THAN_ROWS = Case("(t||g)", 47, 40, 2, (3, 1, 0), 0.2, 1000, "huber")

# Sigma and the standard deviations at which the oracle's plain iteration of DASvar ends.
ROOTS = {
    WEAK_SLOPE: [1.259, 0, 1.753],
    NO_INTERCEPT: [0.74, 0.184, 1.536],
    PAIRS: [6.391, 0, 0],
    WILD_AR1: [1.414, 3.541, 2.18, 0.922],
    FLAT_PSI: [1.584, 1.533],
}

CASES = [
    *ROOTS,
    ONE_SLOPE,
    Case("(1|g)", 39, 40, 2, (0.6, 0, 0), 0.2, 20, "huber"),
    Case("(1|g)", 93, 12, 30, (1, 0, 0), 0.2, 1000),
    Case("(1|g)", 28, 12, 4, (0, 0, 0), 0.2, 5, "bisquare"),
    Case("(1|g)", 25, 5, 4, (1e5, 0, 0)),
    Case("(1|g)", 83, 40, 3, (3, 0, 0), 0.2, 1000),
    Case("(t|g)", 17, 5, 3, (3, 0.3, 0), 0.2, 1000),
    Case("(t|g)", 25, 20, 6, (0.6, 3, 0), norms="bisquare"),
    Case("(t|g)", 52, 8, 3, (1, 3, 0), 0.2, 1000, "bisquare"),
    MORE_EFFECTS_THAN_ROWS,
    Case("(t + x|g)", 55, 20, 5, (0, 1, 0), 0.1, 5, "linear"),
    Case("cs(t + x|g, hom=False)", 16, 20, 8, (1, 0.3, 3), 0.1, 1000, "huber"),
    Case("ar1(t + x|g, hom=False)", 8, 8, 4, (3, 30, 30), 0.1, 20),
    Case("ar1(t + x|g, hom=False)", 15, 20, 5, (0.3, 0.6, 3), 0.2, 1000),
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


def fit(case, method):
    design, norms = prepare(case)
    return fit_by_rule(Problem(design), Method(method, norms), None, None).estimates


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.random}-{case.seed}")
def test_a_hard_case_converges(case, method):
    if (case, method) == (MORE_EFFECTS_THAN_ROWS, "DASscore"):
        with pytest.raises(ZeroScaleError):
            fit(case, method)
        return
    found = fit(case, method)
    assert found.converged
    if method == "DASvar" and (root := ROOTS.get(case)):
        assert np.allclose(deviations(found), root, rtol=0.005, atol=0.005 * root[0])


@pytest.mark.parametrize("method", ["DASvar", "DAStau"])  # the oracle solves no other
def test_tau_is_calibrated_at_the_root(method):
    case = Case("(1|g)", 66, 8, 6, (3, 0, 0), 0.1, 20)
    root = deviations(Oracle(*prepare(case), method).solve(tol=1e-8))
    assert np.allclose(deviations(fit(case, method)), root, rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_collapsed_variance_does_not_inflate_the_others(method):
    """The oracle's plain projection has this fault, so the true deviation of 3 is the judge."""
    assert deviations(fit(ONE_SLOPE, method))[-1] == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_least_squares_reach_reml_at_a_correlation_of_one(method):
    model = rlmm("y ~ C(v) + cs(0 + C(v)|g, hom=False)", visits(0, [1, 1.5, 2], calm=0.3))
    found = model.fit(method, rho_e=LeastSquares(), start_params=model.fit("DASvar"), maxiter=60)
    assert np.allclose(spreads(found), spreads(model.fit_classical()), rtol=1e-4)


if __name__ == "__main__":
    for case in ROOTS:
        print(case, deviations(Oracle(*prepare(case), "DASvar").solve(tol=1e-6)).round(3))
