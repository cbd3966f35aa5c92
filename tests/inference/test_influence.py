"""Deletion measures against OLS, published values and true refits; the table of outliers."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from statsmodels_rlmm import rlmm

from .. import cases
from ..datasets import load
from ..oracle import Dense

SHARED = [
    "hat_matrix_diag",
    "resid_studentized",
    "resid_studentized_internal",
    "resid_studentized_external",
    "resid_press",
    "sigma2_not_obsi",
    "params_not_obsi",
    "dfbeta",
    "dfbetas",
    "cov_ratio",
    "cooks_distance",
]


@pytest.fixture(scope="module")
def ungrouped():
    """A fit whose group variance is 0, and the OLS fit that it equals."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(40, 3)), np.arange(40)[::-1], ["x", "z", "e"])
    data["g"] = np.arange(40) % 8
    data["y"] = data["x"] + data["e"] - data.groupby("g")["e"].transform("mean")
    ours = rlmm("y ~ x + z + (1|g)", data).fit_classical()
    assert ours.singular
    return ours, smf.ols("y ~ x + z", data).fit().get_influence()


@pytest.mark.parametrize("name", SHARED)
def test_without_group_variance_a_measure_is_that_of_ols(ungrouped, name):
    results, ols = ungrouped
    assert_allclose(getattr(results.get_influence(), name), getattr(ols, name), 1e-5, 1e-7)


@pytest.mark.parametrize("groups", [None, np.arange(40)])
def test_without_group_variance_the_frame_is_that_of_ols(ungrouped, groups):
    results, ols = ungrouped
    influence, expected = results.get_influence(groups), ols.summary_frame()
    assert list(influence.summary_frame()) == list(expected)
    assert_allclose(influence.summary_frame(), expected, 1e-5, 1e-7)
    assert influence.dffits[1] == pytest.approx(ols.dffits[1])
    assert groups is not None or influence.summary_frame().index.equals(expected.index)


def test_the_feature_tours_distances_and_leverages():
    rows = cases.fit("penicillin_dasvar").get_influence().joint_distance.nlargest(5)
    assert list(rows.index + 1) == [85, 68, 19, 86, 122]
    assert_allclose(rows, [2.856, 2.813, 2.755, 2.741, 2.718], atol=6e-4)
    results = cases.fit("sleepstudy_dasvar")
    subjects = results.get_influence(groups="Subject").joint_distance.nlargest(5)
    assert list(subjects.index) == [335, 337, 308, 309, 370]
    assert_allclose(subjects, [3.591, 3.395, 3.247, 3.101, 2.911], atol=6e-4)
    leverage = results.get_influence().hat_matrix_diag
    assert_allclose([leverage.min(), leverage.max()], [0.1193, 0.3925], atol=6e-5)


@pytest.mark.parametrize("name", ["crossed_slope", "panel_weights_offset"])
def test_row_deletion_is_exact_for_least_squares_at_fixed_variances(name):
    results = cases.model(name).fit_classical()
    dense, influence = Dense(results._fit.design), results.get_influence()
    g = dense.g(results._fit.estimates.factors)
    for i in (0, 17, 101):
        rest, y = np.delete(g, i, 0), np.delete(dense.y, i)
        c = np.linalg.solve(rest.T @ rest + np.diag(dense.penalty), rest.T @ y)
        squares = np.sum((y - rest @ c) ** 2) + c**2 @ dense.penalty
        assert_allclose(influence.params_not_obsi[i], c[: dense.p], 1e-7)
        assert_allclose(influence.resid_press[i], (dense.y[i] - g[i] @ c) / dense.root[i], 1e-6)
        assert_allclose(influence.sigma2_not_obsi[i], squares / (dense.n - dense.p - 1), 1e-5)


@pytest.mark.parametrize(
    ("name", "groups"),
    [
        ("sleepstudy_intercept", None),
        ("panel_design_weights", None),
        ("panel_weights_offset", None),
        ("crossed_intercepts", None),
        ("sleepstudy_dasvar", "Subject"),
        ("nested_intercepts", "school"),
        ("crossed_intercepts", "item"),
    ],
)
def test_one_step_tracks_true_deletion(name, groups):
    case, results = cases.recorded(name), cases.fit(name)
    data, influence = load(case["data"]), results.get_influence(groups)
    units = data.index if groups is None else data[groups]
    order = np.argsort(-influence.cooks_distance[0])
    chosen = order[np.r_[:3, len(order) // 3]]
    true = [
        results.params
        - rlmm(case["formula"], data[units != label], **case["model"])
        .fit(**cases.options(name))
        .params
        for label in influence.labels[chosen]
    ]
    true, ours = true / results.bse.to_numpy(), influence.dfbeta[chosen] / results.bse.to_numpy()
    assert np.linalg.norm(ours - true) < 0.25 * np.linalg.norm(true)


def test_a_row_between_two_outliers_takes_a_bounded_step():
    data = load("sleepstudy").assign(rare=lambda d: 1.0 * d.index.isin([20, 45, 70]))
    data.loc[[20, 45], "Reaction"] += [2000, -2000]
    results = rlmm("Reaction ~ Days + rare + (1|Subject)", data).fit()
    assert np.abs(results.get_influence().dfbetas).max() < 3


def test_a_row_with_its_own_coefficient_has_no_deletion_measures():
    data = load("sleepstudy").assign(own=lambda d: 1.0 * (d.index == 20))
    frame = rlmm("Reaction ~ own + (1|Subject)", data).fit().get_influence().summary_frame()
    assert frame.loc[20].drop("hat_diag").isna().all()
    assert np.isfinite(frame.drop(20)).all(axis=None)


@settings(max_examples=3)
@given(st.integers(0, 1000), st.sampled_from([1e-8, 1e8]))
def test_influence_is_free_of_units_and_row_order(seed, unit):
    data = load("sleepstudy").sample(frac=1, random_state=seed)
    data["Reaction"] *= unit
    ours = rlmm("Reaction ~ Days + (Days|Subject)", data).fit("DASvar")
    for groups in (None, True):
        a, b = ours.get_influence(groups), cases.fit("sleepstudy_dasvar").get_influence(groups)
        assert_allclose(a.summary_frame().sort_index(), b.summary_frame(), atol=1e-4)
        assert_allclose(a.joint_distance.sort_index(), b.joint_distance, atol=1e-4)


def test_clusters_keep_their_labels():
    results = cases.fit("penicillin_dasvar")
    by_name = results.get_influence("sample").summary_frame()
    by_values = results.get_influence(load("penicillin")["sample"].str.lower()).summary_frame()
    assert (list(by_name.index), list(by_values.index)) == (list("ABCDEF"), list("abcdef"))
    assert_allclose(by_name, by_values)
    with pytest.raises(ValueError, match=r"'plate', 'sample'\. Choose one"):
        results.get_influence(groups=True)
    with pytest.raises(AttributeError, match="rows only"):
        _ = results.get_influence("plate").resid_press


def test_influence_survives_pickling_and_edits_but_not_remove_data():
    results = pickle.loads(pickle.dumps(cases.fit("sleepstudy_dasvar")))
    first = results.get_influence()
    for array in (first.hat_matrix_diag, first.dfbeta, first.resid_studentized):
        array[:] = 0
    expected = cases.fit("sleepstudy_dasvar").get_influence().summary_frame()
    assert_allclose(results.get_influence().summary_frame(), expected, atol=1e-10)
    results.remove_data()
    for method in (results.get_influence, results.outliers):
        with pytest.raises(ValueError, match="remove_data"):
            method()


def test_outliers_names_the_contaminated_plate_and_reading():
    results, data = cases.fit("penicillin_contaminated"), load("penicillin")
    table = results.outliers()
    assert table["weight"].is_monotonic_increasing
    assert table.query("kind == 'group'").iloc[0][["group", "label"]].tolist() == ["plate", "g"]
    rows = table.query("kind == 'row'")
    assert set(rows["label"]) == set(data.index[results.weights < 0.7])
    assert data.query("plate == 'k' and sample == 'F'").index[0] in set(rows["label"])
    assert_allclose(rows["standardized"], results.resid[rows["label"]] / np.sqrt(results.scale))
    assert results.outliers(0.3).equals(table.query("weight < 0.3"))


def test_outliers_lists_design_weights_and_nothing_for_a_classical_fit():
    table = cases.fit("panel_design_weights").outliers(1).query("kind == 'leverage'")
    assert_allclose(table["weight"], np.sort(load("panel").query("eta < 1")["eta"]))
    empty = cases.model("dyestuff").fit_classical().outliers(1)
    assert empty.empty
    assert list(empty) == ["kind", "group", "effects", "label", "weight", "standardized"]


@pytest.mark.parametrize("threshold", [0, 2, "0.5", np.nan, True])
def test_outliers_checks_its_threshold(threshold):
    with pytest.raises(ValueError, match="threshold"):
        cases.fit("dyestuff").outliers(threshold)
