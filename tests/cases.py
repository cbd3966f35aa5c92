"""The recorded robust fits, and our own fit of each, computed once."""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from statsmodels.robust import norms as stock

import statsmodels_rlmm
from statsmodels_rlmm import norms

from .datasets import load

FOLDER = Path(__file__).parent / "reference" / "robustlmm"
NAMES = sorted(path.stem for path in FOLDER.glob("*.json"))


@cache
def recorded(name):
    """Return a case's data name, formula, arguments, tolerance and `expected` numbers."""
    return json.loads((FOLDER / f"{name}.json").read_text())


def having(quantity):
    """Return the names of the cases that record a quantity."""
    return [name for name in NAMES if quantity in recorded(name)["expected"]]


def _norm(spec):
    if "norm" not in spec:
        return {group: _norm(entry) for group, entry in spec.items()}
    family = getattr(norms if spec["norm"] in norms.__all__ else stock, spec["norm"])
    norm = family(spec["k"]) if "k" in spec else family()
    return norms.Squared(norm) if spec.get("squared") else norm


def options(name):
    """Return a case's keyword arguments for `fit`."""
    given = {"method": "DAStau", **recorded(name)["fit"]}
    return {key: _norm(value) if key.startswith("rho") else value for key, value in given.items()}


def model(name):
    """Return a new model for a case."""
    case = recorded(name)
    return statsmodels_rlmm.rlmm(case["formula"], load(case["data"]), **case["model"])


@cache
def fit(name):
    """Return our fit of a case. It is shared between tests, so leave it unchanged."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* lost a variance")  # as robustlmm does in some cases
        return model(name).fit(**options(name))


def assert_within(actual, expected, unit, tolerance):
    """Assert equal shapes, and differences of at most `tolerance` times `unit`."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    assert actual.shape == expected.shape
    worst = np.max(np.abs(actual - expected) / unit)
    assert worst <= tolerance, f"differs by {worst:.2e} units; the tolerance is {tolerance:.0e}"


def assert_covariance(actual, expected, names, tolerance):
    """Compare covariances so that `tolerance` is the relative error of a standard error."""
    errors = np.sqrt(np.diag(expected))
    assert_within(actual.loc[names, names], expected, 2 * np.outer(errors, errors), tolerance)


def by_label(series, labels):
    """Pick entries by the text of their labels, which is how JSON stores them."""
    return series.rename(index=str)[list(labels)]


def components(results, column):
    """Return a column of `variance_components()`, keyed by `component_key`."""
    table = results.variance_components().fillna({"name1": "", "name2": ""})
    return {
        component_key(row.group, row.name1, row.name2): getattr(row, column)
        for row in table.itertuples()
    }


def component_key(group, name1, name2):
    return group, *sorted({name1, name2} - {""})
