"""Sensitivities against finite-difference refits, where robustlmm gives no valid reference."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsmodels_rlmm import rlmm

from .. import cases
from ..datasets import load

REFITS = [
    ("nested_slope", {}),  # blocks of size 2 and 1
    ("crossed_slope", {"method": "DASvar"}),
    ("sleepstudy", {}),
    ("panel_design_weights", {}),
    ("panel_weights_offset", {}),
    ("visits_cs", {}),
    ("visits_ar1", {}),
    ("panel_singular_dasvar", {}),
    ("dyestuff2_boundary", {}),
    ("sleepstudy_size_obr", {}),
    ("sleepstudy_bisquare", {}),
    ("nested_slope_score", {}),
    ("crossed_slope_score", {}),
    ("panel_design_weights_score", {}),
    ("pastes_score", {}),
    ("visits_cs", {"method": "DASscore"}),
    ("visits_ar1", {"method": "DASscore"}),
    ("panel_singular_dasvar", {"method": "DASscore"}),
    ("dyestuff2_boundary", {"method": "DASscore"}),
    ("nested_slope", "ML"),
    ("visits_ar1", "ML"),
    ("crossed_slope", "REML"),
    ("panel_singular_dasvar", "REML"),
]


def estimates(results):
    return np.r_[results.params, results.variance_components()["sd_corr"]]


@pytest.mark.filterwarnings("ignore:DASvar lost a variance")
@pytest.mark.parametrize(("name", "how"), REFITS, ids=str)
def test_sensitivity_is_the_derivative_of_a_refit(name, how):
    case = cases.recorded(name)
    data, response = load(case["data"]), case["formula"].split()[0]

    def fit(change, **start):
        moved = data.assign(**{response: data[response] + change})
        model = rlmm(case["formula"], moved, **case["model"])
        if isinstance(how, str):
            return model.fit_classical(reml=how == "REML")
        return model.fit(**{**cases.options(name), **how}, tol=1e-10, **start)

    results = fit(0)
    direction = np.random.default_rng(0).normal(size=len(data)) * np.sqrt(results.scale)
    step = 1e-3 if isinstance(how, str) else 1e-4
    up, down = (estimates(fit(h * direction, start_params=results)) for h in (step, -step))
    terms = results.get_influence().sensitivity.to_numpy() * direction[:, None]
    unit = np.linalg.norm(terms, axis=0) + 1e-4
    assert_allclose(terms.sum(0) / unit, (up - down) / (2 * step) / unit, atol=2e-3)


def test_sensitivity_lists_the_fixed_effects_first():
    assert list(cases.fit("sleepstudy_dasvar").get_influence().sensitivity) == [
        "Intercept",
        "Days",
        "sd(Intercept | Subject)",
        "sd(Days | Subject)",
        "corr(Intercept, Days | Subject)",
        "sd(Residual)",
    ]


def test_adding_a_predictor_to_the_response_moves_its_coefficient_alone():
    results = cases.fit("crossed_slope")
    change = results.model.exog.T @ results.get_influence().sensitivity.to_numpy()
    assert_allclose(change, np.eye(*change.shape), atol=1e-6)


def test_a_clusters_sensitivity_is_the_derivative_in_its_weight():
    """Under ML a cluster's share of the equations is its score; a copy doubles its weight."""
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(300), 4)
    data = {
        "g": g,
        "x": rng.normal(size=1200),
        "y": rng.normal(size=300)[g] + rng.normal(size=1200),
    }
    results = rlmm("y ~ x + (1|g)", data).fit_classical(reml=False)
    more = {name: np.r_[values, values[:4]] for name, values in data.items()}
    more["g"][-4:] = 300
    change = estimates(rlmm("y ~ x + (1|g)", more).fit_classical(reml=False)) - estimates(results)
    table = results.get_influence(groups=True).sensitivity
    cases.assert_within(table.loc[0], change, table.std().to_numpy(), 0.02)
