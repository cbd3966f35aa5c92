"""Size and power of the tests of a random effect, at the 5% level.

    python benchmarks/variance_test_study.py [--cells WORD] [--simulated] [--scale 1] [--n-jobs 1]

Unless a cell says otherwise there are 50 groups of 6 rows, x runs from 0 to 5, and the intercepts
and errors are standard normal. `--simulated` studies anova's bootstrap and score tests instead, by
the warp-speed device: each data set gets one draw, and the draws are pooled into one null
distribution.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

from statsmodels_rlmm import anova, rlmm
from statsmodels_rlmm._utils.parallel import replicate

ALPHA, TOL = 0.05, 1e-3
SLOPE, APART, ONLY = "(x | g)", "(x || g)", "(1 | g)"
# For each cell: the number of data sets, the random part whose last row is read, and the data.
CELLS = {
    "size: slope": (368, SLOPE, {}),
    "size: slope, shifted": (368, SLOPE, {"shift": 5}),
    "size: uncorrelated slope": (800, APART, {}),
    "size: uncorrelated slope, shifted": (800, APART, {"shift": 5}),
    "size: slope, 10 groups, shifted": (184, SLOPE, {"groups": 10, "shift": 5}),
    "size: slope, ragged, shifted, wild rows": (184, SLOPE, {"ragged": 1, "shift": 5, "wild": 1}),
    "size: only term": (368, ONLY, {"sd": 0}),
    "size: only term, 8 groups": (306, ONLY, {"sd": 0, "groups": 8}),
    "size: only term, ragged, skewed": (245, ONLY, {"sd": 0, "ragged": 1, "skewed": 1}),
    "size: outer factor of 10, shifted": (123, "(1 | g) + (1 | outer)", {"shift": 5}),
    "size: crossed factor of 12, shifted": (122, "(1 | g) + (1 | item)", {"shift": 5}),
    "power: slope": (200, SLOPE, {"slope_sd": 0.2}),
    "power: slope, wild rows": (200, SLOPE, {"slope_sd": 0.3, "wild": 1}),
    "power: only term": (200, ONLY, {"sd": 0.35}),
    "power: only term, wild rows": (200, ONLY, {"sd": 0.5, "wild": 1}),
}
SIMULATED = {"size": (584, APART, {}), "size, shifted": (584, APART, {"shift": 5})}


def make_data(rng, groups=50, sd=1, slope_sd=0, shift=0, ragged=False, wild=False, skewed=False):
    """Move a tenth of the groups by `shift`; `wild` multiplies a tenth of the errors by 6."""
    sizes = rng.integers(2, 11, groups) if ragged else np.full(groups, 6)
    g, x = np.repeat(np.arange(groups), sizes), np.concatenate([np.arange(m) for m in sizes])
    intercepts, slopes = sd * rng.normal(size=groups), 1 + slope_sd * rng.normal(size=groups)
    intercepts[rng.choice(groups, groups // 10, replace=False)] += shift
    errors = rng.exponential(size=len(g)) if skewed else rng.normal(size=len(g))
    errors *= np.where(rng.random(len(g)) < 0.1 * wild, 6, 1)
    y = intercepts[g] + slopes[g] * x + errors
    return pd.DataFrame({"y": y, "x": x, "g": g, "outer": g % 10, "item": (x + 5 * g) % 12})


def rejections(data, part, rng):
    model = rlmm(f"y ~ x + {part}", data)
    fits = {"robust": model.fit("DASscore", tol=TOL), "classical": model.fit_classical()}
    return {
        name: fit.test_random_effects()["pvalue"].iloc[-1] < ALPHA for name, fit in fits.items()
    }


def statistics(data, part, rng):
    small, large = (rlmm(f"y ~ x + {z}", data).fit("DASscore", tol=TOL) for z in (ONLY, part))
    tables = {test: anova(small, large, test, nsim=1, rng=rng) for test in ("bootstrap", "score")}
    return {
        (kind, test): value
        for test, table in tables.items()
        for kind, value in [("observed", table.iloc[0, 0]), ("drawn", table.replicates.mean())]
    }


def study(function, part, options, generators):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [function(make_data(rng, **options), part, rng) for rng in generators]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", default="", help="run only the cells whose names hold this")
    parser.add_argument("--simulated", action="store_true")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of data sets")
    parser.add_argument("--n-jobs", type=int, default=1)
    options = parser.parse_args()
    cells, function = (SIMULATED, statistics) if options.simulated else (CELLS, rejections)
    for seed, (name, (count, part, data)) in enumerate(cells.items()):
        if options.cells not in name:
            continue
        count, task = round(count * options.scale), partial(study, function, part, data)
        runs = pd.DataFrame(replicate(task, count, rng=seed, n_jobs=options.n_jobs, batch=10))
        if options.simulated:
            runs.columns = pd.MultiIndex.from_tuples(runs.columns)
            runs = runs["observed"] > runs["drawn"].quantile(1 - ALPHA)
        print(f"{name:45} {count:5}", (100 * runs.mean()).round(1).to_dict(), flush=True)


if __name__ == "__main__":
    main()
