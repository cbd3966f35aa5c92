"""Seeded data for the estimator's tests."""

import numpy as np
import pandas as pd


def panel(seed, groups=30, rows=6, sds=(1.0, 0.0, 0.0), wild=0.05):
    """Make unbalanced groups g with an intercept and slopes on t and x, and a crossed factor h."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), rng.integers(max(rows // 2, 1), rows + rows // 2 + 1, groups))
    x, t, h = rng.normal(size=len(g)), rng.uniform(-1, 2, len(g)), rng.integers(0, 6, len(g))
    effects = rng.normal(size=(groups, 3)) * sds
    errors = rng.normal(size=len(g)) * np.where(rng.random(len(g)) < wild, 6, 1)
    y = 1 + x + effects[g, 0] + effects[g, 1] * t + effects[g, 2] * x + errors
    return pd.DataFrame({"y": y, "x": x, "t": t, "g": g, "h": h})


def spreads(results):
    """Return the standard deviations and correlations, with sigma last."""
    return results.variance_components()["sd_corr"].to_numpy()
