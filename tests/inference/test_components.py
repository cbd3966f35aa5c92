"""Standard errors of variances, standard deviations and correlations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import rlmm

from ..datasets import load


def simulate(n_groups, seed=0):
    rng, g = np.random.default_rng(seed), np.arange(6 * n_groups) // 6
    t = np.tile(np.arange(6.0) - 2, n_groups)
    effects = rng.multivariate_normal([0, 0], [[4, 0.8], [0.8, 1]], n_groups)[g]
    y = effects[:, 0] + effects[:, 1] * t + rng.normal(size=len(g))
    return pd.DataFrame({"y": y, "t": t, "g": g})


def test_robust_standard_errors_match_the_jackknife():
    data, columns = simulate(50), ["cov", "sd_corr"]
    results = rlmm("y ~ t + (t|g)", data).fit("DASvar")
    table = results.variance_components(std_err=True)
    models = (rlmm("y ~ t + (t|g)", data[data["g"] != g]) for g in range(50))
    refits = [model.fit("DASvar", start_params=results, tol=1e-4) for model in models]
    jackknife = 7 * np.std([refit.variance_components()[columns] for refit in refits], axis=0)
    assert_allclose(table[["cov_se", "sd_corr_se"]], jackknife, rtol=0.08)


def test_standard_errors_of_reml_match_normal_theory():
    results = rlmm("y ~ t + (t|g)", simulate(4000)).fit_classical()
    # The groups' own least-squares lines have a Wishart covariance, independent of the residuals.
    x = np.column_stack([np.ones(6), np.arange(6) - 2])
    noise = np.linalg.inv(x.T @ x)
    total, residual = np.array([[4, 0.8], [0.8, 1]]) + noise, 2 / (4 * 4000)
    variances = (total**2 + np.outer(np.diag(total), np.diag(total))) / 4000 + noise**2 * residual
    expected = np.sqrt([*np.diag(variances), variances[0, 1], residual])
    assert_allclose(results.variance_components(std_err=True)["cov_se"], expected, rtol=0.08)


def test_standard_errors_follow_the_units():
    data = simulate(40)
    one, other = (
        rlmm("y ~ t + (t|g)", each).fit("DASvar").variance_components(std_err=True)
        for each in (data, data.assign(y=data["y"] * 1e3, t=data["t"] / 100))
    )
    assert_allclose(other["sd_corr_se"], one["sd_corr_se"] * [1e3, 1e5, 1, 1e3], rtol=1e-4)


def test_estimates_on_the_boundary_have_none():
    zero = rlmm("Yield ~ 1 + (1|Batch)", load("dyestuff2")).fit_classical()
    assert zero.variance_components(std_err=True)["cov_se"].isna().tolist() == [True, False]
    assert np.isfinite(zero.df_satterthwaite()).all()
    perfect = rlmm("y ~ x + t + z + (t|g)", load("panel")).fit_classical()
    missing = perfect.variance_components(std_err=True)["sd_corr_se"].isna()
    assert missing.tolist() == [False, False, True, False]


def test_crossed_slopes_have_standard_errors():
    results = rlmm("y ~ x + (x|subject) + (1|item)", load("crossed")).fit("DASvar")
    table = results.variance_components(std_err=True).query("name2 == ''")
    assert (table["sd_corr_se"] / table["sd_corr"]).between(0.02, 1).all()
    assert_allclose(table["cov_se"], 2 * table["sd_corr"] * table["sd_corr_se"], rtol=1e-5)


def test_two_top_clusters_warn():
    data = load("pastes")
    data["half"] = data["batch"] < "F"
    results = rlmm("strength ~ 1 + (1 | half/batch/cask)", data).fit()
    with pytest.warns(ValueWarning, match="2 are too few"):
        results.variance_components(std_err=True)
