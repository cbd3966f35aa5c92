import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from statsmodels.regression.mixed_linear_model import MixedLM, VCSpec

from statsmodels_rlmm import RobustMixedLM, rlmm
from statsmodels_rlmm._solver.ordering import parents
from tests.spec.support import assert_same_design, dense

COMPONENTS = [
    "0 + C(s)",
    "C(s)",
    "0 + x",
    "x + t",
    "0 + C(f):C(s)",
    "0 + x:f",
    "f*visit",
    "0 + center(x)",
    "0 + I(x - x.mean())",
    "C(f, Sum)",
    "0 + bs(t, df=5, degree=1)",
]


def mixedlm_columns(model):
    """Return MixedLM's non-zero random-effect columns, by group and label."""
    columns = {}
    for g, label in enumerate(model.group_labels):
        named = (
            list(zip(model.data.exog_re_names, model.exog_re_li[g].T, strict=True))
            if model.k_re
            else []
        )
        vc = model.exog_vc
        for name, names, mats in zip(vc.names, vc.colnames, vc.mats, strict=True):
            named += [(f"{name}[{c}]", z) for c, z in zip(names[g], mats[g].T, strict=True)]
        for name, z in named:
            if z.any():
                columns[label, name] = np.zeros(model.nobs)
                columns[label, name][model.row_indices[label]] = z
    return columns


def assert_same_effects(model, reference):
    spec, expected = model._spec, mixedlm_columns(reference)
    z = np.hstack([dense(term) for term in spec.design.terms])
    ours = {
        (key, name): z[:, j]
        for key, names, positions in spec.labels.entries()
        for name, j in zip(names, positions, strict=True)
    }
    assert list(ours) == list(expected)
    np.testing.assert_allclose(list(ours.values()), list(expected.values()), atol=1e-13)
    for term, labels in zip(spec.design.terms, spec.terms, strict=True):
        assert len(labels.levels) == term.n_blocks
        for part in term.parts:
            assert parents(part.codes, part.n_levels, spec.labels.groups.codes) is not None


@pytest.fixture
def patsy_engine(monkeypatch):
    """Keep the reference on patsy, whose column names ours follow."""
    from statsmodels import formula

    if hasattr(formula, "options"):
        monkeypatch.setattr(formula.options, "formula_engine", "patsy")


@pytest.mark.usefixtures("patsy_engine")
@pytest.mark.parametrize("component", COMPONENTS)
def test_components_mean_what_they_do_in_mixedlm(data, component):
    data = data[data.g < 5].sample(frac=1, random_state=0).reset_index(drop=True)
    options = {"groups": "g", "re_formula": "~t", "vc_formula": {"v": component, "a": "0 + w"}}
    reference = MixedLM.from_formula("y ~ x", data, **options)
    model = rlmm("y ~ x", data, **options)
    assert_same_effects(model, reference)
    assert_same_effects(RobustMixedLM.from_mixedlm(reference), reference)
    chosen = (data.g % 3 == 1).to_numpy()
    rows = model._spec.new_rows(data[chosen], include_re=True)
    for term, parts in zip(model._spec.design.terms, rows.terms, strict=True):
        np.testing.assert_allclose(dense(term, parts), dense(term)[chosen], atol=1e-13)


@pytest.mark.usefixtures("patsy_engine")
def test_declared_levels_keep_their_reference(data):
    data["s"] = pd.Categorical(data.s, [4, 3, 9, 2, 1, 0])
    options = {"groups": "g", "vc_formula": {"s": "C(s)"}}
    assert_same_effects(
        rlmm("y ~ x", data, **options), MixedLM.from_formula("y ~ x", data, **options)
    )


def test_default_intercept_vanishes_with_components(data):
    assert_same_design(rlmm("y ~ x", data, groups="g"), rlmm("y ~ x + (1|g)", data))
    model = rlmm("y ~ x", data, groups="g", vc_formula={"f": "0 + C(f)"})
    assert_same_design(model, rlmm("y ~ x + (1|g:f)", data))
    assert model._spec.top_cluster == "g"
    assert model._spec.terms[0].levels[0] == "0:a"
    assert model._spec.labels.cov_re([np.eye(1)]).shape == (0, 0)


def test_crossed_components_are_single_parts(data):
    options = {"groups": np.ones(96), "vc_formula": {"s": "0 + C(s)", "g": "0 + C(g)"}}
    model = rlmm("y ~ x", data, **options)
    converted = RobustMixedLM.from_mixedlm(MixedLM.from_formula("y ~ x", data, **options))
    for one in (model, converted):
        assert_same_design(one, rlmm("y ~ x + (1|g) + (1|s)", data))
        assert [len(term.parts) for term in one._spec.design.terms] == [1, 1]
        assert one._spec.top_cluster is None
        assert one._spec.ngroups == {"Group": 1, "g": 8, "s": 5}
    assert list(model._spec.terms[1].levels) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("exog_re", [None, ["t", "w"]])
def test_arrays_have_mixedlms_names(data, exog_re):
    exog = np.column_stack([data.x, np.ones(96), data.t])
    arrays = data.y.to_numpy(), exog, data.g.to_numpy(), exog_re and data[exog_re].to_numpy()
    reference = MixedLM(*arrays)
    for model in (RobustMixedLM(*arrays), RobustMixedLM.from_mixedlm(reference)):
        assert_same_effects(model, reference)
        assert (model.endog_names, model.exog_names) == ("y", ["x1", "const", "x2"])
        assert (model.k_constant, model._spec.is_pandas) == (1, False)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_matrices_lose_the_dropped_rows(data, store):
    def build(d, **options):
        mats = [store(rows[["t", "w"]].to_numpy()) for _, rows in d.groupby("g")]
        vc = VCSpec(["v"], [[["t", "w"]] * len(mats)], [mats])
        return RobustMixedLM(d.y, d.x, d.g, exog_vc=vc, **options)

    data.loc[data.g == 2, "y"] = np.nan
    data.loc[40, "t"] = np.nan
    assert_same_design(build(data, missing="drop"), build(data.dropna()))


def test_converted_formula_predicts(data):
    reference = MixedLM.from_formula("y ~ f*center(x) + np.log(w)", data, "~t", groups="g")
    model = RobustMixedLM.from_mixedlm(reference)
    assert model.exog_names == reference.exog_names
    assert model._spec.terms[0].group == "g"
    rows = model._spec.new_rows(data[20:30], include_re=True)
    np.testing.assert_allclose(rows.exog, reference.exog[20:30])
    (term,) = model._spec.design.terms
    np.testing.assert_array_equal(dense(term, rows.terms[0]), dense(term)[20:30])
    with pytest.raises(TypeError, match="Expected a MixedLM"):
        RobustMixedLM.from_mixedlm(data)
