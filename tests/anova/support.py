"""The data and the fits behind `reference/anova_tables.json`."""

import warnings
from functools import cache

import numpy as np

from statsmodels_rlmm import rlmm

from ..datasets import load
from ..inference.support import recorded

TABLES, RATIOS = (recorded("anova_tables")[key] for key in ("tables", "ratios"))
CLUSTERS = {"growth": "g", "nested": "school", "crossed": "subject"}


def factorial(name="growth"):
    """Return a data set with the factors that the R script adds."""
    if name == "holed":
        return factorial().query("a != 'q' or b != 'u'")
    data = load(name)
    row = np.arange(len(data))
    return data.assign(
        a=np.array(list("pqrp"))[data[CLUSTERS[name]] % 4],
        b=np.array(list("uvwwuwv"))[row % 7],
        k=np.array(["no", "yes", "no", "no", "yes"])[row % 5],
    )


@cache
def classical(formula, data="growth", weights=None, reml=True):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "These fixed-effect columns")
        return rlmm(formula, factorial(data), weights=weights).fit_classical(reml, use_t=True)


def of_case(name):
    case = TABLES[name]
    return classical(case["formula"], case["data"], case.get("weights"))
