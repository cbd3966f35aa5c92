"""The fit does not depend on order, labels or units."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from statsmodels_rlmm import rlmm

from .support import panel, spreads

RANDOM = st.sampled_from(["(1|g)", "(t|g)", "(t||g)", "(1|g) + (1|h)", "(1|g/h)"])
SEEDS = st.integers(0, 1000)
POWERS = st.sampled_from([1e-8, 1e-3, 7.0, 1e8])


def sample(seed):
    return panel(seed, groups=12, rows=10, sds=(2, 1.5, 0)).eval("y = y + h")


@settings(max_examples=10)
@given(SEEDS, RANDOM)
def test_row_order_and_relabelling(seed, random):
    data = sample(seed)
    other = data.sample(frac=1, random_state=seed).assign(g=lambda d: (-7 * d.g % 13).astype(str))
    first, second = (rlmm(f"y ~ x + {random}", each).fit() for each in (data, other))
    assert_allclose(second.params, first.params, atol=1e-5)
    assert_allclose(spreads(second), spreads(first), atol=1e-5)
    assert_allclose(second.weights.sort_index(), first.weights, atol=1e-5)


@settings(max_examples=12)
@given(SEEDS, RANDOM, POWERS, POWERS)
def test_scale_of_response_and_predictors(seed, random, y_unit, x_unit):
    data = sample(seed)
    other = data.assign(y=data.y * y_unit, x=data.x * x_unit, t=data.t * x_unit)
    first, second = (rlmm(f"y ~ x + {random}", each).fit() for each in (data, other))
    assert second.converged
    assert second.singular == first.singular
    assert_allclose(second.params * [1, x_unit] / y_unit, first.params, atol=1e-5)
    assert_allclose(second.tvalues, first.tvalues, atol=1e-4)
    assert_allclose(second.fittedvalues / y_unit, first.fittedvalues, atol=1e-4)


def test_huge_constant_in_the_response():
    data = sample(0)
    first, second = (rlmm("y ~ x + (t|g)", d).fit() for d in (data, data.eval("y = y + 1e9")))
    assert second.converged
    assert_allclose(second.params - [1e9, 0], first.params, atol=1e-5)
    assert_allclose(spreads(second), spreads(first), atol=1e-5)


@pytest.mark.parametrize(("method", "tolerance"), [("DASvar", 1e-5), ("DAStau", 2e-3)])
def test_calendar_year_as_slope(method, tolerance):
    """The Hermite rule is not invariant under rotation, which DAStau's tolerance reflects."""
    data = sample(1)
    first, second = (
        rlmm("y ~ t + (t|g)", each).fit(method) for each in (data, data.eval("t = t + 2020"))
    )
    assert second.converged
    assert not second.singular
    assert_allclose(second.fittedvalues, first.fittedvalues, atol=2 * tolerance)
    assert_allclose(spreads(second)[[1, 3]], spreads(first)[[1, 3]], rtol=tolerance)


def test_weights_times_100_change_only_sigma():
    data = sample(2).eval("w = 1 + h")
    first, second = (rlmm("y ~ x + (t|g)", data, weights=data.w * k).fit() for k in (1, 100))
    assert_allclose(spreads(second), spreads(first) * [1, 1, 1, 10], rtol=1e-6)
    assert_allclose([second.params, second.bse], [first.params, first.bse], rtol=1e-6)


def test_zero_weights_equal_the_fit_without_those_rows():
    data = sample(3)
    kept = (data.g > 0) & (data.h > 0)
    weighted = rlmm("y ~ x + (1|g)", data, weights=kept.astype(float)).fit()
    assert_allclose(spreads(weighted), spreads(rlmm("y ~ x + (1|g)", data[kept]).fit()))
    assert np.array_equal(weighted.resid.index, data.index[kept])
