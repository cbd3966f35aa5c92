"""Sandwich covariances, degrees of freedom and influence against the recorded robust fits.

Quantities that rest on derivatives get a multiple of the case's tolerance.
"""

import numpy as np
import pandas as pd
import pytest

from . import cases
from .cases import assert_within


def unpack(name):
    case = cases.recorded(name)
    return cases.fit(name), case["expected"], case["tolerance"]


@pytest.mark.parametrize("name", cases.NAMES)
def test_leverage(name):
    results, expected, tolerance = unpack(name)
    assert_within(results.get_influence().hat_matrix_diag, expected["leverage"], 2, tolerance)


@pytest.mark.filterwarnings("ignore:.*clusters")  # Several of the data sets have few.
@pytest.mark.parametrize("name", cases.having("cov_cluster"))
def test_cluster_sandwich(name):
    results, expected, tolerance = unpack(name)
    ours = results.get_robustcov_results("cluster").cov_params()
    cases.assert_covariance(ours, expected["cov_cluster"], expected["names"], 5 * tolerance)


@pytest.mark.filterwarnings("ignore:.*degrees of freedom are implausible")
@pytest.mark.parametrize("name", cases.having("df"))
def test_satterthwaite_degrees_of_freedom(name):
    results, expected, tolerance = unpack(name)
    ours = pd.Series(np.asarray(results.df_satterthwaite()), results.params.index)
    assert_within(ours[expected["names"]], expected["df"], np.array(expected["df"]), 25 * tolerance)


@pytest.mark.parametrize("name", cases.having("sensitivity"))
def test_sensitivity(name):
    results, expected, tolerance = unpack(name)
    ours = results.get_influence().sensitivity[expected["names"]]
    largest = np.abs(expected["sensitivity"]).max(axis=0)
    assert_within(ours, expected["sensitivity"], largest, 25 * tolerance)


@pytest.mark.parametrize("name", cases.having("joint_distance"))
def test_joint_distance_of_rows(name):
    results, expected, tolerance = unpack(name)
    distances = expected["joint_distance"]
    assert_within(results.get_influence().joint_distance, distances, max(distances), 25 * tolerance)


@pytest.mark.parametrize("name", cases.having("cluster_distance"))
def test_joint_distance_of_clusters(name):
    results, expected, tolerance = unpack(name)
    labels, distances = zip(*expected["cluster_distance"].items(), strict=True)
    ours = cases.by_label(results.get_influence(groups=True).joint_distance, labels)
    assert_within(ours, distances, max(distances), 25 * tolerance)
