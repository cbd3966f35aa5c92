"""New rows get the columns that they would have had in the fit, or they are refused."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy import stats
from statsmodels import formula as engines
from statsmodels.regression.mixed_linear_model import MixedLM
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import RobustMixedLM, rlmm
from tests.spec.support import dense

NAMES = {"pd": pd, "stats": stats, "centred": lambda x: x - x.mean(), "half": lambda x: x / 2}
REMEMBERED = [
    "I(x - x.mean())",
    "I((x - np.mean(x)) / x.std())",
    "np.log(x / x.max())",
    "I(x > x.median())",
    "I(x - x.sum() / len(x))",
    "x.clip(upper=x.quantile(0.9))",
    "I(x - t.mean())",
    "bs(x - x.min(), df=4)",
    "I((day - day.min()).dt.days)",
    "f.map(f.value_counts())",
    "np.digitize(x, np.percentile(x, [30, 60]))",
    "half(x)",
    "I(x * np.ones(len(x)))",
    "np.where(f == 'b', x, 0)",
    "pd.cut(x, [0, 3, 10])",
    "grade.cat.codes",
    "I(grade > 'low')",
]
REFUSED = [
    "x.rank()",
    "x.cumsum()",
    "centred(x)",
    "stats.zscore(x)",
    "x.groupby(g).shift().fillna(0)",
    "I(x - x.groupby(f).transform('mean'))",
    "pd.qcut(x, 3, labels=False)",
    "pd.cut(x, 3)",
    "I(pd.factorize(f)[0])",
    "I(x / len(x))",
    "I(x * x.index)",
    "np.asarray(stats.mstats.winsorize(t, 0.02))",
]


@pytest.fixture
def wide(data):
    grade = pd.Categorical.from_codes(data.s % 3, ["low", "middle", "high"], ordered=True)
    return data.assign(day=pd.to_datetime(data.s * 9 + data.g, unit="D"), grade=grade)


def bare(model):
    return pickle.loads(pickle.dumps(model))._spec.without_data()


@pytest.mark.parametrize("term", REMEMBERED)
def test_summaries_and_orders_are_those_of_the_fit(wide, term):
    model = rlmm(f"y ~ {term} + (0 + {term} || g)", wide, eval_env=NAMES)
    new = wide.astype({"grade": str})
    for spec, rows in ((model._spec, [5]), (bare(model), [40, 7, 8])):
        found = spec.new_rows(new.iloc[rows], include_re=True)
        np.testing.assert_allclose(found.exog, model.exog[rows], atol=1e-13)
        for own, parts in zip(model._spec.design.terms, found.terms, strict=True):
            np.testing.assert_allclose(dense(own, parts), dense(own)[rows], atol=1e-13)


@pytest.mark.parametrize("term", REFUSED)
def test_other_dependence_is_refused_but_for_the_models_rows(wide, term):
    model = rlmm(f"y ~ {term} + (1|g)", wide, eval_env=NAMES)
    for spec in (model._spec, bare(model)):
        np.testing.assert_array_equal(spec.new_rows(wide.assign(w=0)).exog, model.exog)
        for new in (wide[:1], wide[:50], wide.assign(x=wide.x**2, t=-wide.t, f="a")):
            with pytest.raises(ValueError, match="depends on the other rows"):
                spec.new_rows(new)


def test_the_models_rows_may_be_shuffled_unless_order_matters(data):
    model = rlmm("y ~ x.rank() + (1|g)", data)
    np.testing.assert_array_equal(model._spec.new_rows(data[::-1]).exog, model.exog[::-1])
    with pytest.raises(ValueError, match="depends on the other rows"):
        rlmm("y ~ x.cumsum() + (1|g)", data)._spec.new_rows(data[::-1])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + (t.rank()|g)", {}),
        ("y ~ x + (1|pd.qcut(t, 6, labels=False))", {}),
        ("y ~ x", {"groups": "g", "vc_formula": {"v": "0 + t.rank()"}}),
    ],
)
def test_the_random_part_is_refused_only_where_it_is_used(data, formula, options):
    model = rlmm(formula, data, eval_env=NAMES, **options)
    np.testing.assert_array_equal(model._spec.new_rows(data[:5]).exog, model.exog[:5])
    with pytest.raises(ValueError, match="depends on the other rows"):
        model._spec.new_rows(data[:5], include_re=True)


def test_patsy_builds_rows_under_the_same_rules(data):
    model = rlmm("y ~ I(x - x.mean()) + (1|g)", data)
    (rows,) = patsy.build_design_matrices([model.data.design_info], data[:2])
    np.testing.assert_array_equal(rows, model.exog[:2])
    model = rlmm("y ~ x.rank() + (1|g)", data)
    (rows,) = patsy.build_design_matrices([model.data.design_info], data)
    np.testing.assert_array_equal(rows, model.exog)
    with pytest.raises(ValueError, match="depends on the other rows"):
        patsy.build_design_matrices([model.data.design_info], data[:2])


def test_a_lag_across_dropped_rows_warns(data):
    data.loc[5, "y"] = np.nan
    assert rlmm("y ~ x.rank() + (1|g)", data).nobs == 95
    with pytest.warns(ValueWarning, match="after 1 rows were left out"):
        rlmm("y ~ x.cumsum() + (1|g)", data)


def test_a_gap_in_new_rows_gets_the_fits_mean(data):
    spec = rlmm("y ~ x.fillna(x.mean()) + (1|g)", data)._spec
    np.testing.assert_allclose(spec.new_rows({"x": [np.nan, 1]}).exog[:, 1], [data.x.mean(), 1])


def test_values_from_outside_the_data_are_not_matched_by_position(data):
    model = rlmm("y ~ extra['z'] + (1|g)", data, eval_env={"extra": {"z": data.t.to_numpy()}})
    with pytest.raises(ValueError, match="comes from no column"):
        model._spec.new_rows(data[::-1])


@pytest.mark.parametrize("with_data", [True, False])
def test_what_release_0_1_saved_is_tried_when_it_is_used(data, with_data):
    spec = rlmm("y ~ I(x - x.mean()) + half(t) + (1|g)", data, eval_env=NAMES)._spec
    for expression in spec.fixed.basis.expressions.values():
        vars(expression).pop("patsy_factor")
        captured = {name: NAMES[name] for name in expression.captured if name in NAMES}
        vars(expression).update(settled_code=None, rows_key=None, captured=captured)
    with pytest.raises(ValueError, match=r"x.mean\(\)\)' depends on the other rows"):
        (spec if with_data else spec.without_data()).new_rows(data[:1])


@pytest.mark.parametrize("term", ["np.log(s + 1)", "center(s)", "C(s)"])
def test_a_converted_formula_is_refused_if_its_data_were_edited(data, term):
    classical, new = MixedLM.from_formula(f"y ~ {term}", data, groups="g"), data[["s", "g"]][:3]
    classical.data.frame["s"] = data.s + 1
    model = RobustMixedLM.from_mixedlm(classical)
    with pytest.raises(ValueError, match="could not be rebuilt"):
        model._spec.new_rows(new)
    matrix = pd.DataFrame(classical.exog, columns=classical.exog_names)
    np.testing.assert_array_equal(model._spec.new_rows(matrix.iloc[:, ::-1]).exog, matrix)


@pytest.mark.skipif(not hasattr(engines, "options"), reason="needs statsmodels 0.15")
def test_formulaics_own_functions_are_refused(data, monkeypatch):
    monkeypatch.setattr(engines.options, "formula_engine", "formulaic")

    def convert(right):
        return RobustMixedLM.from_mixedlm(MixedLM.from_formula(f"y ~ {right}", data, groups="g"))

    for right in ("scale(x) + t", "poly(x, 2)", "0 + scale(x) + scale(t) + scale(w)"):
        with pytest.raises(ValueError, match="could not be rebuilt"):
            convert(right)._spec.new_rows(data[["x", "t", "w"]])
    shared = convert("center(x) + f")
    np.testing.assert_allclose(shared._spec.new_rows(data[:3]).exog, shared.exog[:3])


def test_frames_for_an_array_model_are_read_by_name(data):
    spec = RobustMixedLM(data.y, data[["x", "w"]], data.g, data[["t", "s"]])._spec
    rows = spec.new_rows(data[:4], True, groups=data.g[:4], exog_re=data[["s", "t"]][3::-1])
    np.testing.assert_array_equal(rows.terms[0][0][1], data[["t", "s"]][:4])
    with pytest.raises(ValueError, match="exog_re has 2 rows"):
        spec.new_rows(data[:4], True, groups=data.g[:4], exog_re=np.ones((2, 4)))
    with pytest.warns(ValueWarning, match="taken by position"):
        spec.new_rows(data[["t", "s"]])


def test_a_misspelt_group_is_not_quietly_new(data):
    spec = rlmm("y ~ x + (1|visit)", data)._spec
    with pytest.warns(ValueWarning, match="'V2 ', which counts as a new group.*'v2'"):
        spec.new_rows({"x": 1, "visit": ["v9", "V2 "]}, include_re=True)
