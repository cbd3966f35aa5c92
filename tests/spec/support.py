"""A small panel, and dense views of a design to compare with."""

from functools import cache
from operator import attrgetter

import numpy as np
import pandas as pd


def panel(n_groups=8, size=12):
    return _panel(n_groups, size).copy()


@cache
def _panel(n_groups, size):
    rng = np.random.default_rng(0)
    n = n_groups * size
    return pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "x": rng.integers(1, 40, n) / 4,
            "t": rng.normal(size=n),
            "w": rng.uniform(0.5, 2, n),
            "g": np.repeat(np.arange(n_groups), size),
            "f": rng.choice(["a", "b", "c"], n),
            "s": rng.integers(0, 5, n),
            "visit": np.tile(["v1", "v2", "v3", "v4"], n // 4),
        }
    )


def dense(term, parts=None):
    """Return a term's Z, from its own rows or from the parts of new rows."""
    parts = parts or list(zip(term.row_blocks(), (p.values for p in term.parts), strict=True))
    n = len(parts[0][0])
    z = np.zeros((n, term.n_blocks + 1, term.dim))
    for blocks, values in parts:
        z[np.arange(n), blocks] += values
    return z[:, :-1].reshape(n, -1)


def assert_same_design(a, b):
    a, b = a._spec.design, b._spec.design
    for name in ("endog", "exog", "residual.weights", "offset"):
        np.testing.assert_array_equal(attrgetter(name)(a), attrgetter(name)(b))
    for s, t in zip(a.terms, b.terms, strict=True):
        np.testing.assert_array_equal(dense(s), dense(t))
