import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.robust.norms import TukeyBiweight
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import Ransac, rlmm, simulate

from .support import panel, parameters, robust

WEIGHTED = {"weights": "w", "offset": "o"}


def test_parametric_draws_have_the_fitted_mean_and_covariance():
    data = panel(groups=8, slope_sd=1)
    data["y"] += data["item"]
    results = rlmm("y ~ x + (x | g) + (1 | item)", data, **WEIGHTED).fit_classical()
    z, (g, item) = sm.add_constant(data["x"].to_numpy()), data[["g", "item"]].to_numpy().T
    covariance = (
        (g[:, None] == g) * (z @ results.cov_re.to_numpy() @ z.T)
        + (item[:, None] == item) * results.vcomp[0]
        + np.diag(results.scale / data["w"])
    )
    draws = results.simulate(5000, rng=0)
    assert draws.shape == (len(data), 5000)
    centred = draws - (z @ results.params.to_numpy() + data["o"].to_numpy())[:, None]
    white = np.linalg.solve(np.linalg.cholesky(covariance), centred)
    assert np.abs(white.mean(1)).max() < 4 / np.sqrt(5000)
    assert np.abs(np.cov(white) - np.eye(len(data))).max() < 5 / np.sqrt(5000)


@pytest.mark.parametrize(
    ("name", "values", "third"),
    [("mammen", [-0.618034, 1.618034], 1), ("rademacher", [-1, 1], 0)],
)
def test_wild_draws_multiply_the_top_cluster(name, values, third):
    data, results = panel(), robust("y ~ x + (1 | g/inner)", **WEIGHTED)
    exog = sm.add_constant(data["x"].to_numpy())
    weighted = exog * np.sqrt(data[["w"]].to_numpy())
    leverage = np.diag(weighted @ np.linalg.pinv(weighted))
    mean = exog @ results.params.to_numpy() + data["o"].to_numpy()
    residuals = (data["y"].to_numpy() - mean) / np.sqrt(1 - leverage)
    draws = results.simulate(500, "wild", rng=0, multipliers=name)
    multipliers = ((draws.T - mean) / residuals).round(6)
    assert_allclose(np.unique(multipliers), values)
    _, first, codes = np.unique(data["g"], return_index=True, return_inverse=True)
    own = multipliers[:, first]
    assert_array_equal(multipliers, own[:, codes])
    assert_allclose([np.mean(own**k) for k in (1, 2, 3)], [0, 1, third], atol=0.06)
    assert np.abs(np.corrcoef(own.T) - np.eye(20)).max() < 0.2


def test_a_row_with_its_own_column_stays_finite():
    data = panel().assign(lone=lambda frame: frame.index == 3)
    results = rlmm("y ~ x + lone + (1 | g)", data).fit_classical()
    with pytest.warns(ValueWarning, match="fewer than three clusters determine 'lone"):
        assert np.abs(results.simulate(5, "wild", rng=0)).max() < 3 * data["y"].abs().max()


def test_mixedlm_results_draw_as_our_classical_fit_does():
    data, options = panel(groups=12, size=8), {"re_formula": "1", "vc_formula": {"s": "0 + x"}}
    data["y"] += data["x"] * (data["g"] > "g005")
    theirs = sm.MixedLM.from_formula("y ~ x", data, groups="g", **options).fit()
    ours = rlmm("y ~ x", data, groups="g", **options).fit_classical()
    for kind in ("parametric", "wild"):
        assert_allclose(simulate(theirs, 3, kind, 1), ours.simulate(3, kind, 1), atol=5e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "DASvar", "design_weights": "eta", "cov_type": "cluster", "use_t": True},
        {"rho_e": TukeyBiweight(), "start_params": Ransac(max_draws=8)},
        {"setting": "RSEhb"},
    ],
)
@pytest.mark.filterwarnings("ignore:DASvar lost a variance")
@pytest.mark.filterwarnings("ignore:This fit may have broken down")
def test_refit_repeats_the_way_of_fitting_even_after_loading(options):
    data = panel().assign(eta=lambda frame: frame["w"] / 3)
    other = data["y"] + panel(1, 40)["x"][: len(data)] + 50 * (data.index % 9 == 0)
    results = rlmm("y ~ x + (1 | g)", data, **WEIGHTED).fit(**options)
    expected = rlmm("y ~ x + (1 | g)", data.assign(y=other), **WEIGHTED).fit(**options)
    actual = pickle.loads(pickle.dumps(results)).refit(other)
    assert_allclose(parameters(actual), parameters(expected), rtol=1e-10)
    assert_allclose(actual.conf_int(), expected.conf_int(), rtol=1e-8)
    assert_array_equal(actual.model.endog, other)
    assert (actual.ransac and actual.ransac.n_draws) == (
        expected.ransac and expected.ransac.n_draws
    )


def test_refit_takes_all_rows_or_the_kept_ones():
    data = panel()
    data.loc[[2, 11], "x"] = np.nan
    results = rlmm("y ~ x + (1 | g)", data).fit_classical()
    for endog in (2 * data["y"], 2 * data.dropna()["y"].to_numpy()):
        assert_allclose(parameters(results.refit(endog)), 2 * parameters(results), rtol=1e-6)
    with pytest.raises(ValueError, match="endog has 3 rows"):
        results.refit([1.0, 2.0, 3.0])


def test_removed_data_is_reported():
    results = rlmm("y ~ x + (1 | g)", panel()).fit_classical()
    results.remove_data()
    for call in (lambda: results.simulate(2), lambda: results.refit("y"), results.bootstrap):
        with pytest.raises(ValueError, match="remove_data"):
            call()
