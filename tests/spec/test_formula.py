import numpy as np
import pandas as pd
import patsy
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import RobustMixedLM, rlmm
from tests.spec.support import assert_same_design, dense, panel


@pytest.mark.parametrize(
    "right",
    [
        "x*f",
        "0 + x:t + w + t + 1",
        "0 + f:visit",
        "f:visit + t",
        "x:f + C(s, Sum)",
        "C(f, Treatment('b')) * center(x)",
        "bs(x, df=4):C(visit, Poly) + np.log(w)",
        "C(f, levels=['c', 'a', 'b']) + I(x > 5) + standardize(t)",
        "cr(x, df=3, constraints='center')",
    ],
)
def test_fixed_matrix_is_patsys(data, right):
    expected = patsy.dmatrix(right, data)
    model = rlmm(f"y ~ {right} + (1|g)", data)
    assert model.exog_names == expected.design_info.column_names
    np.testing.assert_allclose(model.exog, expected, atol=1e-14)
    assert model._spec.fixed.term_slices == dict(expected.design_info.term_name_slices)
    (rebuilt,) = patsy.build_design_matrices([model.data.design_info], data[:5])
    np.testing.assert_allclose(rebuilt, expected[:5], atol=1e-14)


def test_slope_term(data):
    spec = rlmm("y ~ x + (x|g)", data)._spec
    np.testing.assert_array_equal(
        dense(spec.design.terms[0])[:, 1::2], patsy.dmatrix("0 + C(g):x", data)
    )
    assert spec.terms[0].columns == ("Intercept", "x")
    assert (spec.formula, spec.fixed_formula) == ("y ~ x + (x|g)", "y ~ x")


def test_nested_layout(data):
    spec = rlmm("y ~ (x|g:f) + (x||g)", data)._spec
    assert spec.top_cluster == "g"
    assert spec.ngroups == {"g:f": len(data.groupby(["g", "f"])), "g": 8}
    covariances = [np.array([[1, 0.5], [0.5, 2]]), np.array([[3.0]]), np.array([[4.0]])]
    np.testing.assert_array_equal(spec.labels.cov_re(covariances), np.diag([3, 4]))
    np.testing.assert_array_equal(spec.labels.vcomp(covariances), [1, 2])
    rng = np.random.default_rng(1)
    effects = [rng.normal(size=(t.n_blocks, t.dim)) for t in spec.design.terms]
    frames, series = spec.labels.by_group(effects), spec.labels.random_effects(effects)
    assert series[3]["x"] == frames["g"].loc[3, "x"] == effects[2][3, 0]
    assert series[3]["g:f[3:b]:x"] == frames["g:f"].loc["3:b", "x"]


def test_crossed_layout(data):
    spec = rlmm("y ~ (1|g) + (1|s)", data)._spec
    assert spec.top_cluster is None
    effects = spec.labels.random_effects([np.zeros((8, 1)), np.arange(5.0)[:, None]])
    assert list(effects) == ["all"]
    assert effects["all"]["s[3]"] == 3


def test_equal_variances_are_one_term(data):
    spec = rlmm("y ~ diag(0 + visit|g, hom=True)", data)._spec
    (term,) = spec.design.terms
    np.testing.assert_array_equal(dense(term), patsy.dmatrix("0 + C(g):visit", data))
    frame = spec.labels.by_group([np.arange(32.0)])["g"]
    assert frame.loc[1, "visit[v3]"] == 17
    np.testing.assert_array_equal(spec.labels.cov_re([np.array([[2.0]])]), 2 * np.eye(4))


def test_callers_variables(data):
    def double(x):
        return 2 * x

    z = data.t.to_numpy().copy()
    z[3] = np.nan
    other = data.assign(unused=np.nan)  # noqa: F841
    for build in (rlmm, RobustMixedLM.from_formula):
        model = build("y ~ double(x) + other.w + (z|g)", data)
        np.testing.assert_array_equal(model.exog[:, 1], 2 * data.x.drop(3))

    def inner():
        return rlmm("y ~ double(x) + (1|g)", data, eval_env=1)

    assert_same_design(inner(), rlmm("y ~ k(x) + (1|g)", data, eval_env={"k": double}))
    with pytest.raises(ValueError, match="no function 'double'"):
        rlmm("y ~ double(x) + (1|g)", data, eval_env=-1)


@pytest.mark.parametrize("structure", ["", "diag", "cs"])
def test_no_replication(structure):
    with pytest.raises(ValueError, match="confounded with the residual"):
        rlmm(f"y ~ {structure}(0 + visit|g)", panel(300, 4))
    assert rlmm(f"y ~ {structure}(0 + visit|g)", panel(30, 8)).nobs == 240


@pytest.mark.parametrize(
    ("terms", "fewest"),
    [
        ("ar1(0 + visit|g)", 3),
        ("ar1(0 + visit|g, hom=False)", 3),
        ("(1|g) + ar1(0 + visit|g)", 4),
    ],
)
def test_serial_correlation_needs_occasions_not_replicates(terms, fewest):
    data = panel(300, 4)
    assert rlmm(f"y ~ {terms}", data[data.visit <= f"v{fewest}"]).nobs == 300 * fewest
    with pytest.raises(ValueError, match="confounded with the residual"):
        rlmm(f"y ~ {terms}", data[data.visit < f"v{fewest}"])


def test_serial_correlation_needs_two_lags():
    data = panel(300, 4)
    start = data.g % 3
    occasion = data.index % 4
    with pytest.raises(ValueError, match="confounded with the residual"):
        rlmm("y ~ ar1(0 + visit|g)", data[(occasion == start) | (occasion == start + 1)])
    assert rlmm("y ~ ar1(0 + visit|g)", data[(occasion == start) | (occasion == 3)]).nobs == 600


def test_effects_that_never_meet(data):
    data["arm"] = np.where(data.g < 4, "p", "q")
    with pytest.raises(ValueError, match="never vary together"):
        rlmm("y ~ cs(0 + arm|g)", data)
    with pytest.warns(ValueWarning, match="never vary together"):
        rlmm("y ~ (arm|g)", data)
    assert len(rlmm("y ~ diag(0 + arm|g)", data)._spec.terms) == 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("term", ["(x|g)", "(x||g)", "(x + t|g)"])
@pytest.mark.parametrize("shift", [0, 2000])
def test_ordinary_slopes_pass(data, term, shift):
    data = data.assign(x=data.x + shift).drop(range(1, 12))
    assert rlmm(f"y ~ x + {term}", data).nobs == 85


def test_occasions_in_text_order_warn(data):
    data["visit"] = data.visit.replace("v4", "v10")
    with pytest.warns(ValueWarning, match="'v1', 'v10', 'v2'"):
        rlmm("y ~ ar1(0 + visit|g)", data)


def test_identical_factors_warn(data):
    with pytest.warns(ValueWarning, match="divide the rows in the same way"):
        rlmm("y ~ (1|g/h)", data.assign(h=1))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {}, "no groups"),
        ("y ~ (1|g)", {"groups": "g"}, "one of the two ways"),
        ("y ~ 0 + (1|g)", {}, "at least one fixed effect"),
        ("y ~ (1|G)", {}, "Did you mean 'g'"),
        ("y ~ (1|g) + (x|g)", {}, "in two terms"),
        ("y ~ ar1(0 + x|g)", {}, "one column"),
        ("y ~ toep(1|g) + (1|g)", {}, "Move it to corr_formula"),
        ("y ~ offset(x) + (1|g)", {}, "offset="),
        ("y ~ (1|g)", {"missing": "omit"}, "'drop', 'raise' or 'none'"),
        ("y ~ (1|g)", {"weights": [1, 2]}, "2 rows"),
        ("y ~ 1", {"groups": "g", "re_formula": "0"}, "no random effects"),
    ],
)
def test_refusals(data, formula, options, message):
    with pytest.raises(ValueError, match=message):
        rlmm(formula, data, **options)


def test_oversized_factors_are_refused():
    n = 200_000
    data = pd.DataFrame({"y": np.arange(n) / 7, "g": np.arange(n) % 7, "f": np.arange(n) % 50_000})
    with pytest.raises(ValueError, match=r"50000 random effects.*limit is 30.*\(1 \| g:f\)"):
        rlmm("y ~ (C(f)|g)", data)
    with pytest.raises(ValueError, match="50000 columns"):
        rlmm("y ~ C(f) + (1|g)", data)
