"""A scale that is zero, or that ties have shrunk, is put down to its true cause."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import rlmm


def ratings(mean, group_sd=0.8, sd=0.8, top=5, seed=2, size=8):
    rng = np.random.default_rng(seed)
    g, t = np.arange(320) // size, np.arange(320) % 2
    latent = mean - 0.4 * t + group_sd * rng.normal(size=320 // size)[g] + sd * rng.normal(size=320)
    return pd.DataFrame({"g": g, "t": t, "latent": latent, "y": np.clip(np.round(latent), 1, top)})


def model(data):
    return rlmm("y ~ t + (1 | g)", data)


@pytest.mark.parametrize(
    ("data", "ties"),
    [
        (ratings(5.5), "77% of the rows are 5"),
        (ratings(0).assign(y=lambda d: np.maximum(d.latent - 0.35, 0)), "of the rows are 0"),
    ],
)
def test_ties_that_shrink_the_fit_warn(data, ties):
    with pytest.warns(ValueWarning, match=f"{ties}.*Use fit_classical"):
        robust = model(data).fit()
    assert robust.scale < 0.6**2 * model(data).fit_classical().scale


@pytest.mark.parametrize(
    "data",
    [
        ratings(3),
        ratings(5),
        ratings(3.2, 0.45, 0.45),
        ratings(4, 1.5, 0.4, top=7),
        ratings(3, 1, 0.3, size=2),
    ],
)
def test_ordinary_ratings_pass_even_with_wild_codes(data):
    robust = model(data).fit()
    assert robust.scale > 0.75**2 * model(data).fit_classical().scale
    coded = model(data.assign(y=data.y.mask(data.index % 17 == 0, 99))).fit()
    assert coded.scale < 2**2 * robust.scale


@pytest.mark.parametrize(
    ("data", "ties"),
    [
        (ratings(6.2), "of the rows are 5"),
        (ratings(4, 1.5, 0.1, top=7).query("t == 0").eval("t = g % 2"), "usual value of their 'g'"),
    ],
)
def test_ties_that_stop_the_fit(data, ties):
    with pytest.raises(ValueError, match=f"tied.*{ties}.*Use fit_classical"):
        model(data).fit()
    assert model(data).fit_classical().converged


@pytest.mark.parametrize(
    ("response", "cause"),
    [("g * 1.5", "100% of the rows repeat"), ("2 * latent", "reproduces it exactly")],
)
def test_no_remedy_is_named_that_would_fail(response, cause):
    exact = rlmm("y ~ latent + (1 | g)", ratings(3).eval(f"y = {response}"))
    for fit in (exact.fit, exact.fit_classical):
        with pytest.raises(ValueError, match=cause) as caught:
            fit()
        assert "fit_classical" not in str(caught.value)


def test_too_many_effects_are_not_called_ties():
    rng = np.random.default_rng(0)
    a, b = np.array([0, 0, 1, 1, 2, 2, 3, 3, 4]), np.array([0, 1, 1, 2, 2, 3, 3, 4, 4])
    data = {"a": a, "b": b, "y": (10 * rng.normal(size=5))[a] + (10 * rng.normal(size=5))[b]}
    with pytest.raises(ValueError, match="too many effects for the rows, 10 random") as caught:
        rlmm("y ~ (1 | a) + (1 | b)", data).fit()
    assert "tied" not in str(caught.value)
