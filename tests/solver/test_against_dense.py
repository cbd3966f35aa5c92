"""Every product of the sparse solver equals its dense counterpart."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from statsmodels_rlmm._design import Part
from statsmodels_rlmm._solver import (
    COMPLEX_STEP,
    CoreTooLargeError,
    Factorization,
    Layout,
    cross_products,
    selected_inverse,
)
from statsmodels_rlmm._solver.inverse_forms import InverseForms
from statsmodels_rlmm._utils.sparse_matrix import SparseMatrix

FACTORS = ["fine", "fine_relabelled", "middle", "top", "one", "item", "rater"]


def random_layout(rng, terms, n_fixed, n=90, levels=24, items=7, dummies=0, solver="auto"):
    fine = rng.integers(0, levels, n)
    codes = {
        "fine": fine,
        "fine_relabelled": rng.permutation(levels)[fine],
        "middle": fine % 8,
        "top": fine % 2,
        "one": fine * 0,
        "item": rng.integers(0, items, n),
        "rater": rng.integers(0, 3, n),
    }
    parts = []
    for name, dim in terms:
        seen, dense = np.unique(codes[name], return_inverse=True)
        parts.append(Part(dense, rng.normal(size=(n, dim)), len(seen)))
    exog = rng.normal(size=(n, n_fixed))
    if dummies:  # a row has none, one or two of them
        cells = np.eye(dummies + 1)[
            rng.permuted(np.tile(np.arange(n) % (dummies + 1), (2, 1)), axis=1)
        ]
        stored = np.hstack([cells.sum(0)[:, 1:] * rng.normal(size=(n, 1)), exog])
        mixing = np.eye(dummies) + 0.2 * rng.normal(size=(dummies, dummies))
        exog = SparseMatrix(sparse.csr_array(stored), mixing)
    return Layout(exog, parts, solver), parts


def block_matrix(layout, blocks, rest):
    matrix = np.zeros((layout.size, layout.size))
    matrix[layout.fixed, layout.fixed] = rest * np.eye(layout.n_fixed)
    for place, block in zip(layout.positions, blocks, strict=True):
        matrix[place[:, None], place[None]] = block
    return matrix


def dense_design(layout, parts, factors):
    design = np.zeros((layout.nobs, layout.size))
    design[:, layout.fixed] = layout.exog
    for place, part in zip(layout.positions, parts, strict=True):
        design[np.arange(layout.nobs)[:, None], place.T[part.codes]] = part.values
    return design @ block_matrix(layout, [factor[..., None] for factor in factors], 1)


def check(rng, layout, parts):
    factors = [rng.normal(size=(part.dim, part.dim)) for part in parts]
    roots = [rng.normal(size=(part.dim, part.dim + 3, part.n_levels)) for part in parts]
    penalties = [np.einsum("ijk,ljk->ilk", root, root) for root in roots]
    weights, direction = rng.uniform(0.2, 1, (2, layout.nobs))
    design = dense_design(layout, parts, factors)
    matrix = design.T @ (weights[:, None] * design) + block_matrix(layout, penalties, 0)
    inverse = np.linalg.inv(matrix)
    close = {"rtol": 1e-7, "atol": 1e-9}

    gram = cross_products(layout, weights)
    system = Factorization(layout, gram, factors, penalties)
    rhs = rng.normal(size=(2, layout.size))
    assert_allclose(system.solve(rhs), rhs @ inverse, **close)
    assert system.positive
    assert_allclose(system.fixed_inverse(), inverse[layout.fixed, layout.fixed], **close)
    forms = InverseForms(system)
    a, b = (
        forms.reduce(sparse.csr_array(v[None, : layout.n_random]), v[None, layout.fixed])
        for v in rhs
    )
    assert_allclose(forms.forms(a, b), rhs[0] @ inverse @ rhs[1], **close)
    assert_allclose(forms.fixed_part(a)[0], (rhs[0] @ inverse)[layout.fixed], **close)
    assert_allclose(layout.fitted(layout.scale(factors, rhs)), rhs @ design.T, **close)
    projected = layout.scale(factors, layout.project(weights), transpose=True)
    assert_allclose(projected, weights @ design, **close)
    if layout.solver == "iterative" and layout.sparse_exog is not None:
        return  # the dummies' entries of the inverse are only estimated

    moved = gram.map(lambda a, b: a + 1j * COMPLEX_STEP * b, cross_products(layout, direction))
    slope = -inverse @ design.T @ (direction[:, None] * design) @ inverse
    known = np.zeros_like(matrix)
    random = slice(layout.n_random)
    known[random, random] = np.linalg.inv(matrix[random, random])
    perturbed = selected_inverse(Factorization(layout, moved, factors, penalties))
    for found, pick, wanted in [
        (selected_inverse(system), np.real, inverse),
        (selected_inverse(system, known_fixed=True), np.real, known),
        (perturbed, lambda x: x.imag / COMPLEX_STEP, slope),
    ]:
        assert_allclose(pick(found.fixed), wanted[layout.fixed, layout.fixed], **close)
        assert_allclose(pick(found.row_forms()), ((design @ wanted) * design).sum(1), **close)
        for place, block in zip(layout.positions, found.diagonal, strict=True):
            assert_allclose(pick(block), wanted[place[:, None], place[None]], **close)

    stacked = Factorization(layout, gram, [np.stack([2 * u, u]) for u in factors], penalties)
    assert_allclose(stacked.solve(rhs)[1], rhs[1] @ inverse, **close)
    if layout.solver == "exact":
        assert_allclose(system.logdet(), np.linalg.slogdet(matrix)[1], **close)
        assert_allclose(stacked.logdet()[1], system.logdet(), **close)
    for place, block in zip(layout.positions, selected_inverse(stacked).diagonal, strict=True):
        assert_allclose(block[1], inverse[place[:, None], place[None]], **close)


@settings(max_examples=60, deadline=None)
@given(
    st.lists(st.tuples(st.sampled_from(FACTORS), st.integers(1, 3)), min_size=1, max_size=5),
    st.integers(0, 3),
    st.sampled_from([0, 0, 4]),
    st.sampled_from(["exact", "iterative"]),
    st.integers(0, 2**16),
)
def test_any_mix_of_nested_and_crossed_parts(terms, n_fixed, dummies, solver, seed):
    """The iterative solver estimates nothing when the crossed factors are as small as these."""
    rng = np.random.default_rng(seed)
    check(rng, *random_layout(rng, terms, n_fixed, dummies=dummies, solver=solver))


@pytest.mark.parametrize("solver", ["exact", "iterative"])
def test_products_with_many_links(solver):
    rng = np.random.default_rng(0)
    terms = [("fine", 2), ("middle", 1), ("item", 2), ("rater", 1)]
    layout, parts = random_layout(rng, terms, 2, n=1200, levels=100, items=40, solver=solver)
    assert layout.stages[0].links.size > 2000
    check(rng, layout, parts)


def test_sparse_coupling_to_a_large_core():
    rng = np.random.default_rng(0)
    terms = [("fine", 2), ("middle", 1), ("item", 1), ("rater", 2)]
    layout, parts = random_layout(rng, terms, 2, n=600, levels=240, items=130)
    assert layout.n_crossed > 120
    assert not layout.stages[0].links._dense
    check(rng, layout, parts)


def test_nested_factors_stay_out_of_the_core():
    terms = [("top", 2), ("fine", 1), ("middle", 1), ("fine_relabelled", 1)]
    layout, _ = random_layout(np.random.default_rng(0), terms, 2)
    assert layout.n_crossed == 0
    assert [stage.dim for stage in layout.stages] == [2, 1, 2]


def test_oversized_core_is_iterative_or_refused():
    rows = np.arange(60_000)
    parts = [Part(rows % k, np.ones((len(rows), 1)), k) for k in (15_000, 12_001)]
    assert Layout(np.ones((len(rows), 1)), parts).solver == "iterative"
    with pytest.raises(CoreTooLargeError) as caught:
        Layout(np.ones((len(rows), 1)), parts, "exact")
    assert (caught.value.size, caught.value.parts) == (12_002, [1])
