"""A fixed factor of many levels stays sparse, and gives the results of the dense matrix."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import RobustMixedLM, rlmm
from statsmodels_rlmm._fit import error_check
from statsmodels_rlmm._inference import cluster_scores
from statsmodels_rlmm._inference.cluster_sums import cluster_covariance, totals
from statsmodels_rlmm._solver import blocks
from statsmodels_rlmm._utils import sparse_matrix
from statsmodels_rlmm._utils.sparse_matrix import SparseMatrix


def panel(n=1500):
    rng = np.random.default_rng(0)
    counts = {"g": 120, "cell": 45, "item": 25, "kind": 3}
    data = pd.DataFrame({name: rng.integers(0, count, n) for name, count in counts.items()})
    data = data.assign(x=rng.normal(size=n), w=rng.uniform(0.5, 2, n), year=2000 + data["item"])
    effects = [rng.normal(size=count)[data[name]] for name, count in counts.items()]
    slopes = data["x"] * rng.normal(1, size=120)[data["g"]]
    return data.assign(y=sum(effects) + slopes + rng.standard_t(4, n))


def keep_sparse(monkeypatch):
    monkeypatch.setattr(sparse_matrix, "_FEWEST_ENTRIES", 0)
    monkeypatch.setattr(sparse_matrix, "_DENSE_SELECTION", 5000)
    monkeypatch.setattr(error_check, "_MOST_FOR_CR2", 0)  # as at any size that is kept sparse


def numbers(results):
    return [
        results.params,
        results.bse,
        results.variance_components()["cov"],
        results.resid,
        results.get_robustcov_results().bse,
        results.get_influence().hat_matrix_diag,
        results.df_satterthwaite(),
        results.get_prediction(panel().head(), include_re=True).se_mean,
    ]


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + year + C(cell) + (1|g)",
        "y ~ 0 + C(cell) + C(item) + C(kind, Sum) + (x|g)",
        "y ~ C(cell) * x + (1|g) + (1|item)",
    ],
)
def test_results_are_those_of_the_dense_matrix_which_is_never_built(monkeypatch, formula):
    data = panel(2100)
    model = rlmm(formula, data, weights="w")
    wanted, llf = numbers(model.fit()), model.fit_classical().llf
    keep_sparse(monkeypatch)
    with monkeypatch.context() as patch:
        # The check for gross errors looks at a dense sample of 2,000 rows.
        patch.setattr(sparse_matrix, "MAX_DENSE_ENTRIES", 2000 * model.k_fe)
        results = pickle.loads(pickle.dumps(rlmm(formula, data, weights="w").fit()))
        for found, value in zip(numbers(results), wanted, strict=True):
            assert_allclose(found, value, rtol=1e-6, atol=1e-8)
        assert_allclose(results.model.fit_classical().llf, llf, rtol=1e-10)
        assert results.model.k_constant == 1
        assert "C(cell)" in str(results.summary())
        with pytest.raises(ValueError, match="as a dense matrix"):
            _ = results.model.exog
    assert type(results.model.exog) is np.ndarray
    assert_array_equal(results.model.exog, model.exog)


def test_aliased_dummies_are_dropped_alike(monkeypatch):
    data = panel().assign(region=lambda d: d["cell"] // 4, size=lambda d: np.sqrt(d["cell"]))
    found = []
    for _ in range(2):
        with pytest.warns(ValueWarning, match="dropped"):
            found.append(rlmm("y ~ C(region) + C(cell) + size + x + (1|g)", data))
        keep_sparse(monkeypatch)
    assert found[1].exog_names == found[0].exog_names
    assert_allclose(*(model._spec.fixed.null_space for model in found), atol=1e-9)
    assert_allclose(*(model.fit_classical().params for model in found), rtol=1e-7)


def test_dummies_in_an_array_are_found(monkeypatch):
    data = panel()
    model = RobustMixedLM(data["y"], np.asarray(patsy.dmatrix("x + C(cell)", data)), data["g"])
    wanted = model.fit_classical().params
    keep_sparse(monkeypatch)
    results = model.fit_classical()
    assert results._fit.problem.layout.n_dense == 2
    assert_allclose(results.params, wanted, rtol=1e-7)


@pytest.mark.parametrize("mixed", [0, 4])
@pytest.mark.parametrize("limit", [0, 1000])
def test_sparse_matrix_acts_as_its_array(monkeypatch, mixed, limit):
    monkeypatch.setattr(sparse_matrix, "_DENSE_SELECTION", limit)
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(9, 6)) * (rng.random((9, 6)) < 0.4)
    matrix = SparseMatrix(sparse.csr_array(dense), rng.normal(size=(mixed, mixed)))
    dense[:, :mixed] = dense[:, :mixed] @ matrix.mixing
    v, w = rng.normal(size=6), rng.normal(size=(2, 3, 9))
    for use in [
        *(lambda a: a @ v, lambda a: v @ a.T, lambda a: w @ a, lambda a: a.T @ w[0].T),
        *(lambda a: a.T @ a, lambda a: a @ a.T, lambda a: a.T * w[0, 0], lambda a: a.sum(0)),
        *(lambda a: a[2], lambda a: a[:0], lambda a: a[w[0, 0] > 0], lambda a: a[3, 1]),
        *(lambda a: a[:, 1], lambda a: a[:, [0, 5]], lambda a: a.T[1], lambda a: a.T[:, 2:5]),
        *(
            lambda a: a[::2, 1],
            lambda a: a[1, 2:],
            lambda a: a[[1, 2], [3, 4]],
            lambda a: a[..., 1],
            lambda a: a[:, None],
            lambda a: a[None],
            lambda a: list(a.T),
        ),
    ]:
        assert np.shape(use(matrix)) == np.shape(use(dense))
        assert_allclose(use(matrix), use(dense), atol=1e-12)


@pytest.mark.parametrize("ways", [["g"], ["kind"], ["g", "item"]])
def test_sandwich_in_pieces_equals_that_of_all_rows(monkeypatch, ways):
    data = panel(600)
    effects = rlmm("y ~ x + (x|g) + (1|item)", data).fit()._fit.effects_jacobian
    clusterings = [pd.factorize(data[name])[0] for name in ways]
    vectors = effects.fixed_units @ effects.fixed_rows
    monkeypatch.setattr(cluster_scores, "_FEWEST_ROWS", 1)
    monkeypatch.setattr(blocks, "_CACHE_ELEMENTS", 74)
    matrix, counts = cluster_scores.ClusterScores(effects).sandwich(clusterings, adjust=True)
    assert_allclose(matrix, cluster_covariance(effects.row_scores(vectors), clusterings))
    if len(ways) == 1:
        parts = effects.slope * effects.along_rows(vectors) ** 2
        penalised = np.array([vector * effects.penalise(vector) for vector in vectors])
        for t, term in enumerate(effects.problem.terms):
            parts += effects.share(t, penalised[:, term.positions].sum(1))
        parts = np.abs(totals(parts, clusterings[0]))
        assert_allclose(counts, parts.sum(1) ** 2 / np.square(parts).sum(1))
