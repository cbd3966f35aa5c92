"""The dense oracle against recorded fits, with designs built by hand."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from patsy import dmatrices, dmatrix

from statsmodels_rlmm._design import Design, Part, Term
from statsmodels_rlmm.norms._settings import least_squares, resolve_norms

from . import cases, oracle
from .datasets import load

# For each case, the grouping column and the columns of its one term, then any structure.
TERMS = {
    "dyestuff": ("Batch", "1"),
    "dyestuff2_boundary": ("Batch", "1"),
    "panel_singular_dasvar": ("g", "t"),
    "sleepstudy_size_obr": ("Subject", "Days"),
}


def build(name):
    case, (group, columns, *structure) = cases.recorded(name), TERMS[name]
    data, options = load(case["data"]), cases.options(name)
    y, x = dmatrices(case["formula"].rpartition("+ (")[0], data)
    codes, levels = pd.factorize(data[group])
    term = Term((Part(codes, np.asarray(dmatrix(columns, data)), len(levels)),), *structure)
    norms = resolve_norms("RSEn", None, None, None, None, [group], [term.dim])
    return oracle.Oracle(Design(np.ravel(y), np.asarray(x), (term,)), norms, **options)


@cache
def solved(name):
    problem = build(name)
    return problem, problem.solve()


@pytest.mark.parametrize("name", TERMS)
def test_reproduces_the_recorded_fit(name):
    problem, solution = solved(name)
    expected = cases.recorded(name)["expected"]
    deviations = [value for *_, name2, value in expected["sd_corr"] if not name2]
    assert_allclose(solution.beta, expected["params"], rtol=1e-4)
    assert_allclose(solution.sigma, expected["sigma"], rtol=1e-4)
    assert_allclose(np.sqrt(np.diag(solution.covariances[0])), deviations, rtol=1e-4)
    assert_allclose(np.diag(solution.cov_beta), np.diag(expected["cov_params"]), rtol=2e-4)
    assert_allclose(problem.leverage(solution.factors), expected["leverage"], atol=1e-4)


@pytest.mark.parametrize("name", ["dyestuff", "sleepstudy_size_obr"])
def test_equations_vanish_at_the_solution_only(name):
    problem, fit = solved(name)
    effects = oracle.spherical(fit.factors, fit.ranef)
    for stretch, holds in [(1, True), (1.01, False)]:
        score, scale, terms = problem.equations(fit.beta, stretch * fit.sigma, fit.factors, effects)
        assert [np.abs(part).max() < 1e-6 for part in (score, scale, *terms)] == [holds] * 3


def test_least_squares_norms_give_reml():
    design = build("sleepstudy_size_obr").design
    reml = oracle.classical(design)
    start = oracle.classical(design, reml=False)
    fit = oracle.Oracle(design, least_squares(1), "DASvar").solve(start)
    assert_allclose(fit.covariances, reml.covariances, rtol=1e-5)
    assert_allclose(fit.cov_beta, reml.cov_beta, rtol=1e-5)
    assert_allclose([reml.llf, start.llf], [-871.8141, -875.9697], atol=1e-4)  # lme4's
