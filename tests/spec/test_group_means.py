"""`within(x, g)` and `between(x, g)`, against pandas and least squares with dummies."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import rlmm
from statsmodels_rlmm._spec.new_data.predictors import free_predictors
from tests.spec.support import assert_same_design

HYBRID = "y ~ within(x, g) + between(x, g) + (1|g)"


@pytest.fixture
def uneven(data):
    data = data.sample(70, random_state=0)
    return data.assign(y=data.y + 0.3 * data.x + data.g**2, x=data.x + data.g)


def by_hand(data):
    means = data.groupby("g").x.transform("mean")
    return data.assign(dev=data.x - means, mean=means)


def test_within_coefficients_are_those_of_group_dummies(uneven):
    hybrid = rlmm(
        "y ~ within(x, g) + between(x, g) + within(t, g) + between(t, g) + (1|g)", uneven
    ).fit_classical()
    dummies = smf.ols("y ~ x + t + C(g)", uneven).fit()
    found = hybrid.fe_params[["within(x, g)", "within(t, g)"]]
    np.testing.assert_allclose(found, dummies.params[["x", "t"]], rtol=1e-9)


def test_a_factor_gives_the_two_way_estimator(uneven):
    formula = "y ~ within(x, g) + between(x, g) + visit + between(C(visit), g) + (1|g)"
    found = rlmm(formula, uneven).fit_classical().fe_params
    dummies = smf.ols("y ~ x + visit + C(g)", uneven).fit()
    assert found["within(x, g)"] == pytest.approx(dummies.params["x"], rel=1e-9)
    assert found.index[-1] == "between(C(visit), g)[T.v4]"


def test_means_are_those_of_the_rows_that_the_model_keeps(uneven):
    uneven.iloc[:5, uneven.columns.get_loc("y")] = np.nan
    uneven.iloc[5:8, uneven.columns.get_loc("w")] = 0
    uneven["t"] += 1.5
    formula = "y ~ {} + {} + np.log(t) + ({}|g)".format
    with pytest.warns(ValueWarning, match="undefined"):
        model = rlmm(
            formula("within(x, g)", "between(x, g)", "within(x, g)"),
            uneven,
            weights="w",
            subset=uneven.s < 4,
        )
    kept = by_hand(uneven.dropna().query("w > 0 and s < 4 and t > 0"))
    expected = rlmm(formula("dev", "mean", "dev"), kept, weights="w")
    np.testing.assert_allclose(model.exog, expected.exog, atol=1e-13)
    slopes = (m._spec.design.terms[0].parts[0].values for m in (model, expected))
    np.testing.assert_allclose(*slopes, atol=1e-13)


def test_undefined_rows_do_not_take_their_group_with_them(data):
    formula = "y ~ within(np.log(t), g) + between(np.log(t), g) + (1|g)"
    with pytest.warns(ValueWarning, match="undefined"):
        assert_same_design(rlmm(formula, data), rlmm(formula, data[data.t > 0]))


def test_new_rows_get_the_remembered_means(uneven):
    results = rlmm(HYBRID, uneven).fit_classical()
    new = pd.DataFrame({"g": ["3", "0"], "x": [20.0, -1.0]})
    means = uneven.groupby("g").x.mean()[[3, 0]].to_numpy()
    expected = np.column_stack([[1, 1], new.x - means, means]) @ results.fe_params
    bare = pickle.loads(pickle.dumps(results))
    bare.remove_data()
    for each in (results, pickle.loads(pickle.dumps(bare))):
        np.testing.assert_allclose(each.predict(new), expected)
    (matrix,) = patsy.build_design_matrices([results.model.data.design_info], new)
    np.testing.assert_allclose(matrix @ results.fe_params.to_numpy(), expected)


def test_an_unseen_group_gets_the_mean_of_its_new_rows(uneven):
    model = rlmm(HYBRID, uneven)
    new = pd.DataFrame({"g": [50, 0, 50, 60], "x": [1.0, 2.0, 5.0, 7.0]})
    with pytest.warns(ValueWarning, match="no group means for 50, 60 of 'g'") as caught:
        rows = model._spec.new_rows(new).exog
    assert caught[0].filename == __file__
    np.testing.assert_allclose(rows[[0, 2, 3], 1:], [[-2, 3], [2, 3], [0, 7]])
    with pytest.raises(ValueWarning):
        model._spec.new_rows(new)


@pytest.mark.parametrize("term", ["within(z, g)", "between(u, g)"])
def test_rounding_errors_are_not_fitted(data, term):
    data = data.assign(z=np.sqrt(data.g + 0.1), u=np.tile([-0.3, 0.1, 0.2], 32) * (data.g + 1))
    with pytest.warns(ValueWarning, match="zero or combinations"):
        assert rlmm(f"y ~ {term} + (1|g)", data).exog_names == ["Intercept"]


def test_only_a_function_of_the_callers_hides_ours(data):
    results = {"within": pd.Series([1.0]), "between": 3}
    assert_same_design(rlmm(HYBRID, data, eval_env=results), rlmm(HYBRID, data))
    own = rlmm("y ~ within(x, g) + (1|g)", data, eval_env={"within": lambda x, g: x + g})
    np.testing.assert_array_equal(own.exog[:, 1], data.x + data.g)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("within(x)", "one column of groups"),
        ("within(x, 'g')", "unquoted"),
        ("within(x, g, visit)", "one column of groups"),
        ("between(f, g)", "must be numeric"),
        ("between(1 / (x - x.min()), g)", "infinite"),
    ],
)
def test_refusals(data, term, message):
    with pytest.raises(ValueError, match=message):
        rlmm(f"y ~ {term} + (1|g)", data)


def test_each_is_a_predictor_of_its_own_on_a_grid(uneven):
    spec = rlmm("y ~ f*within(x, g) + center(between(x, g)) + (1|g)", uneven)._spec
    basis, values = free_predictors(spec.fixed.basis, spec.variables)
    assert list(values) == ["f", "within(x, g)", "between(x, g)"]
    np.testing.assert_allclose(values["between(x, g)"], by_hand(uneven)["mean"])
    some = {name: column[:3] for name, column in values.items()}
    np.testing.assert_allclose(basis.matrix(some, 3), spec.design.exog[:3], atol=1e-13)
    spec = rlmm("y ~ within(x, g) + I(x**2) + (1|g)", uneven)._spec
    with pytest.raises(ValueError, match="both by itself and through"):
        free_predictors(spec.fixed.basis, spec.variables)
