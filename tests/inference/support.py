"""Data and recorded numbers that the tests of inference share."""

import json
from pathlib import Path

import numpy as np

from statsmodels_rlmm import rlmm

from ..datasets import load


def recorded(peer):
    return json.loads((Path(__file__).parents[1] / "reference" / f"{peer}.json").read_text())[
        "cases"
    ]


def with_factors(name="growth"):
    """Return a data set, with the columns that the R scripts derive from `g`."""
    data = load("growth" if name == "holed" else name)
    if "g" in data:
        data["region"] = np.floor(np.sqrt(data["g"]))
        data["first"] = 1.0 * (data["g"] == 0)
        data["a"] = np.array(list("pqrs"))[data["g"] % 4]
        data["b"] = np.array(list("uvw"))[np.digitize(data["off"], [-0.6, 0.1])]
        data["dose"] = np.array([5, 10, 20])[data["g"] % 3]
    return data.query("a != 'p' or b != 'u'") if name == "holed" else data


def small_sample_model(case):
    """Return our model of a case in small_sample.json."""
    data = load(case["data"])[: case.get("rows")]
    return rlmm(case["formula"], data, weights=case.get("weights"))
