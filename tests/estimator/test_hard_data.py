"""Data on which mixed-model fits commonly fail."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.robust.norms import LeastSquares
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from statsmodels_rlmm import rlmm

from .support import panel, spreads


@pytest.mark.parametrize("centred", [False, True])
def test_pure_noise_in_three_groups(centred):
    singular = []
    for seed in range(12):
        data = panel(seed, groups=3, rows=10, sds=(0, 0, 0), wild=0)
        data["y"] -= data.x
        if centred:
            data["y"] += 1 - data.groupby("g").y.transform("mean")
        results = rlmm("y ~ 1 + (1|g)", data).fit()
        assert results.converged
        assert results.singular == (spreads(results)[0] == 0)
        assert results.singular == (results.ranef["g"] == 0).all(axis=None)
        assert results.params.iloc[0] == pytest.approx(data.y.mean(), abs=0.25)
        singular.append(results.singular)
    assert all(singular) if centred else 0 < sum(singular) < 12


@pytest.mark.parametrize("size", [300, 1e6, 1e14])
@pytest.mark.parametrize("random", ["(1|g)", "(t|g)"])
def test_huge_outliers_do_not_trap_the_variance_at_zero(size, random):
    data = panel(0, sds=(2, 1, 0), wild=0)
    clean = rlmm(f"y ~ x + {random}", data).fit()
    data.loc[[0, 1, 50, 51], "y"] += size * np.array([1, -1, 1, -1])
    model = rlmm(f"y ~ x + {random}", data)
    assert spreads(rlmm("y ~ x + (1|g)", data).fit_classical())[0] == 0
    results = model.fit()
    assert results.converged
    assert_allclose(spreads(results)[[0, -1]], spreads(clean)[[0, -1]], rtol=0.2)


@pytest.mark.parametrize("shift", [1e3, 1e9])
def test_a_remote_group(shift):
    data = panel(0, wild=0)
    clean = rlmm("y ~ x + (1|g)", data).fit()
    results = rlmm("y ~ x + (1|g)", data.assign(y=data.y + shift * (data.g == 4))).fit()
    assert results.converged
    assert_allclose(spreads(results), spreads(clean), rtol=0.1)
    assert results.re_weights["g"]["Intercept"].idxmin() == 4


@pytest.mark.parametrize("method", ["fit", "fit_classical"])
@pytest.mark.parametrize("code", [999, 99999])
def test_missing_value_code_in_the_slope_variable(code, method):
    data = panel(0, groups=100, sds=(1, 0.7, 0), wild=0)
    clean = getattr(rlmm("y ~ x + t + (t|g)", data), method)()
    data.loc[0, "t"] = code
    results = getattr(rlmm("y ~ x + t + (t|g)", data), method)()
    assert results.converged
    assert_allclose(spreads(results), spreads(clean), atol=0.05)


def test_value_near_overflow_is_refused():
    data = panel(0)
    data.loc[0, "y"] = 8.99e307
    with pytest.raises(ValueError, match=r"'y' holds 8.99e\+307"):
        rlmm("y ~ x + (1|g)", data)


def test_groups_far_apart_relative_to_the_noise():
    results = rlmm("y ~ x + (1|g)", panel(0, sds=(1e4, 0, 0))).fit()
    assert results.converged
    assert_allclose(spreads(results), [1e4, 1], rtol=0.3)


def test_single_row_groups_under_a_slope():
    data = panel(5, groups=60, sds=(1.5, 1, 0))
    data = data[(data.g < 30) | ~data.g.duplicated()]
    model = rlmm("y ~ x + (t|g)", data)
    results = model.fit(use_t=True)
    assert results.converged
    assert np.isfinite(results.conf_int()).all(axis=None)
    linear = model.fit(rho_e=LeastSquares())
    assert_allclose(spreads(linear), spreads(model.fit_classical()), atol=1e-5)


@pytest.mark.parametrize("classical", [False, True])
@pytest.mark.parametrize("response", ["1 + 2 * x", "g * g + 0.5", "0 * x + 3", "x + 1e9 + g"])
def test_exact_response_has_zero_scale(response, classical):
    model = rlmm("y ~ x + (1|g)", panel(0).eval(f"y = {response}"))
    with pytest.raises(ValueError, match="scale of 'y' is zero"):
        model.fit_classical() if classical else model.fit()


@pytest.mark.parametrize("options", [{}, {"method": "DASvar"}, {"setting": "RSEhb"}])
@pytest.mark.parametrize("random", ["(1|g)", "(t|g)"])
def test_mostly_tied_response_has_zero_scale(options, random):
    data = panel(0)
    data.loc[data.index % 5 > 0, "y"] = 2.0
    with pytest.raises(ValueError, match="scale of 'y' is zero"):
        rlmm(f"y ~ x + {random}", data).fit(**options)


@pytest.mark.parametrize("method", ["fit", "fit_classical"])
def test_one_iteration_is_reported(method):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        results = getattr(rlmm("y ~ x + (t|g)", panel(0)), method)(maxiter=1)
    assert not results.converged
    assert "did not converge" in str(results.summary())


def test_factor_in_both_parts_warns():
    with pytest.warns(ValueWarning, match="random effects of 'h'"):
        rlmm("y ~ C(h) + (1|g) + (1|h)", panel(0)).fit()


def test_crossed_factors_beyond_the_limit_are_refused():
    rows = np.arange(60_000)
    data = pd.DataFrame({"y": np.sin(rows), "a": rows % 15_000, "b": rows % 12_001})
    with pytest.raises(ValueError, match=r"'b'.*12,002 unknowns; the limit is 10,000.*a/b"):
        rlmm("y ~ 1 + (1|a) + (1|b)", data).fit(solver="exact")
