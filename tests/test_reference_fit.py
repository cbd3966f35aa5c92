"""Estimates and robustness weights against the recorded robust fits."""

import numpy as np
import pytest

from . import cases
from .cases import assert_within

pytestmark = pytest.mark.parametrize("name", cases.NAMES)


@pytest.fixture
def results(name):
    return cases.fit(name)


@pytest.fixture
def expected(name):
    return cases.recorded(name)["expected"]


@pytest.fixture
def tolerance(name):
    return cases.recorded(name)["tolerance"]


def test_converges_and_reports_the_boundary(results, expected):
    assert results.converged
    assert results.singular == expected["singular"]


def test_fixed_effects(results, expected, tolerance):
    names, covariance = expected["names"], expected["cov_params"]
    errors = np.sqrt(np.diag(covariance))
    assert_within(results.params[names], expected["params"], errors, tolerance)
    cases.assert_covariance(results.cov_params(), covariance, names, tolerance)


def test_standard_deviations_and_correlations(results, expected, tolerance):
    sigma = expected["sigma"]
    assert_within(np.sqrt(results.scale), sigma, sigma, tolerance)
    ours = cases.components(results, "sd_corr")
    for group, name1, name2, value in expected["sd_corr"]:
        # A correlation is judged against its range, and a standard deviation of 0 against sigma.
        unit = 2 if name2 else value or sigma
        assert_within(ours[cases.component_key(group, name1, name2)], value, unit, tolerance)


def test_fitted_values(results, expected, tolerance):
    assert_within(results.fittedvalues, expected["fittedvalues"], 5 * expected["sigma"], tolerance)


def test_robustness_weights(results, expected, tolerance):
    assert_within(results.weights, expected["weights"], 5, tolerance)
    for group, column, weights in expected["re_weights"]:
        ours = cases.by_label(results.re_weights[group][column], weights)
        assert_within(ours, list(weights.values()), 5, tolerance)
