"""MixedLM's specifications give MixedLM's results, in value and in labels."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.regression.mixed_linear_model import MixedLMParams, VCSpec
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from statsmodels_rlmm import RobustMixedLM, compare, mixedlm_derivatives, rlmm


def simulate(n=200):
    rng = np.random.default_rng(1)
    g, a, b = rng.integers(8, size=n), rng.integers(3, size=n), rng.integers(5, size=n)
    x, t, y = rng.normal(size=(3, n))
    u = rng.normal(size=(5, 24))
    y += x + 2 * u[0, g] + u[1, g] * x + u[2, g] * t + 2 * u[3, 3 * g + a] + u[4, b]
    columns = {"y": y, "x": x, "t": t, "g": np.array(list("hgfedcba"))[g], "a": a, "b": b, "one": 1}
    return pd.DataFrame(columns, index=rng.permutation(n) + 1000)


DATA = simulate()
SPELLINGS = {
    "intercept": ({"groups": "g"}, "(1 | g)"),
    "array of groups": ({"groups": DATA["g"].to_numpy(), "re_formula": "~x"}, "(x | g)"),
    "slope": ({"groups": "g", "re_formula": "~x"}, "(x | g)"),
    "slope alone": ({"groups": "g", "re_formula": "0 + x"}, "(0 + x | g)"),
    "uncorrelated": ({"groups": "g", "re_formula": "1", "vc_formula": {"s": "0 + x"}}, "(x || g)"),
    "nested": (
        {"groups": "g", "re_formula": "~x", "vc_formula": {"a": "0 + C(a)"}},
        "(x | g) + (1 | g:a)",
    ),
    "crossed": (
        {"groups": "one", "vc_formula": {"g": "0 + C(g)", "b": "0 + C(b)"}},
        "(1 | g) + (1 | b)",
    ),
    "dense columns": (
        {"groups": "g", "re_formula": "1", "vc_formula": {"s": "0 + x + t"}},
        "(1 | g) + diag(0 + x + t | g, hom=True)",
    ),
    "intercept and contrasts": ({"groups": "g", "vc_formula": {"a": "C(a)"}}, None),
}
ARRAYS = ["arrays", "frames", "arrays with VCSpec"]


def build(kind, name):
    if name in SPELLINGS:
        return kind.from_formula("y ~ x", DATA, **SPELLINGS[name][0])
    exog = sm.add_constant(DATA[["x"]])
    if name == "frames":
        return kind(DATA["y"], exog, DATA["g"], exog_re=exog)
    exog, components = exog.to_numpy(), None
    if name == "arrays with VCSpec":
        mats = [np.eye(3)[rows["a"]] for _, rows in DATA.groupby("g")]
        components = VCSpec(["a"], [[["a0", "a1", "a2"]] * len(mats)], [mats])
    return kind(DATA["y"].to_numpy(), exog, DATA["g"].to_numpy(), exog, components)


@cache
def theirs(name, reml):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        # MixedLM's gradient methods stop short of the maximum of the crossed model.
        options = {"method": "nm"} if name == "crossed" else {"gtol": 1e-6}
        return build(sm.MixedLM, name).fit(reml=reml, **options)


def assert_alike(actual, expected):
    assert type(actual) is type(expected)
    assert_allclose(actual, expected, rtol=1e-4, atol=1e-4)
    for axis, other in zip(
        *(getattr(each, "axes", []) for each in (actual, expected)), strict=True
    ):
        assert list(axis) == list(other)


@pytest.mark.parametrize("converted", [False, True])
@pytest.mark.parametrize(
    ("name", "reml"), [*((n, True) for n in [*SPELLINGS, *ARRAYS]), ("nested", False)]
)
def test_classical_fit_is_mixedlms(name, reml, converted):
    expected = theirs(name, reml)
    model = RobustMixedLM.from_mixedlm(expected) if converted else build(RobustMixedLM, name)
    actual = model.fit_classical(reml)
    assert actual.llf == pytest.approx(expected.llf, abs=1e-6)
    assert actual.scale == pytest.approx(expected.scale, rel=1e-4)
    assert_allclose(actual.aic, expected.aic)
    for attribute in ("fe_params", "vcomp", "fittedvalues", "resid"):
        assert_alike(getattr(actual, attribute), getattr(expected, attribute))
    # MixedLM's cov_re is an array where the data has no labels.
    assert_alike(
        actual.cov_re, pd.DataFrame(expected.cov_re, *[expected.model.data.exog_re_names] * 2)
    )
    assert list(actual.random_effects) == list(expected.random_effects)
    for key, effects in expected.random_effects.items():
        assert_alike(actual.random_effects[key], effects)
    assert compare(expected, actual).summary_frame().notna().all(axis=None)


@pytest.mark.parametrize("name", [name for name, (_, bars) in SPELLINGS.items() if bars])
def test_robust_fit_does_not_depend_on_the_spelling(name):
    expected = rlmm(f"y ~ x + {SPELLINGS[name][1]}", DATA).fit()
    for model in (build(RobustMixedLM, name), RobustMixedLM.from_mixedlm(theirs(name, True))):
        actual = model.fit()
        table = compare(expected, actual).summary_frame()
        assert_allclose(table.iloc[:, 1], table.iloc[:, 0], rtol=1e-5, equal_nan=False)
        assert_allclose(actual.fittedvalues, expected.fittedvalues, atol=1e-5)
        assert_allclose(actual.weights, expected.weights, atol=1e-5)


def test_a_mask_of_mixedlm_is_not_dropped_silently():
    free = MixedLMParams.from_components(np.ones(2), np.eye(2))
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        model = sm.MixedLM.from_formula("y ~ x", simulate(), groups="g", re_formula="x")
        masked = model.fit(free=free)
    for function in (RobustMixedLM.from_mixedlm, mixedlm_derivatives):
        with pytest.warns(ValueWarning, match="'free', which is ignored"):
            function(masked)
    assert compare(masked).sd_corr.loc["corr(Intercept, x | g)"].item() == pytest.approx(0)
