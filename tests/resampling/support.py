"""Small data sets and fits that the tests of resampling share."""

from functools import cache

import numpy as np
import pandas as pd

from statsmodels_rlmm import rlmm


def panel(seed=0, groups=20, size=5, slope_sd=0.0):
    """Return unbalanced clusters with weights, an offset, a factor, inner and crossed labels."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), rng.integers(size - 1, size + 2, groups))
    x, w, o = rng.normal(size=len(g)), rng.uniform(0.3, 3, len(g)), rng.normal(size=len(g))
    slopes = 1 + slope_sd * rng.normal(size=groups)
    y = 2 + 1.5 * rng.normal(size=groups)[g] + slopes[g] * x + rng.normal(size=len(g))
    row = np.arange(len(g))
    columns = {"y": y, "x": x, "w": w, "o": o, "inner": row % 2, "item": row % 7}
    return pd.DataFrame(columns).assign(
        g=[f"g{k:03}" for k in g], f=rng.choice(list("abc"), len(g))
    )


@cache
def robust(formula, **options):
    """Return a shared robust fit of `panel()`."""
    return rlmm(formula, panel(), **options).fit()


def parameters(results):
    return np.r_[results.params, results.variance_components()["sd_corr"]]
