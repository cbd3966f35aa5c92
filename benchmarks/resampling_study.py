"""Coverage of the bootstrap intervals.

    python benchmarks/resampling_study.py [--scale 1] [--n-jobs 1]

The data have 50 groups of 6 rows. With "shifted", the intercepts of 5 groups move up by 5 standard
deviations. Intervals with ML refits get a full bootstrap for each data set. Robust refits are too
slow for that, so they use the warp-speed device: each data set gets two draws, and the draws of all
the data sets are pooled into one reference distribution.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

from statsmodels_rlmm import rlmm
from statsmodels_rlmm._utils.parallel import replicate

GROUPS, SIZE, SHIFTED, SHIFT = 50, 6, 5, 5.0
TRUTH = pd.Series({"Intercept": 0, "x": 1, "sd(Intercept | g)": 1, "sd(Residual)": 1})
ALPHA, NSIM, TOL = 0.05, 499, 1e-5
DATA_SETS = 120


def make_data(rng, shifted):
    g, x = np.repeat(np.arange(GROUPS), SIZE), np.tile(np.arange(SIZE), GROUPS)
    intercepts = rng.normal(size=(2, GROUPS))[0]  # as drawn for the published table
    intercepts[:SHIFTED] += SHIFT * shifted
    y = intercepts[g] + x + rng.normal(size=len(g))
    return pd.DataFrame({"y": y, "x": x, "g": g})


def one_coverage(rng, shifted):
    results = rlmm("y ~ x + (1 | g)", make_data(rng, shifted)).fit(tol=TOL)
    covered, draws = {}, {}
    for kind in ("wild", "parametric"):
        boot = results.bootstrap(NSIM, kind, rng=rng, progress=False)
        for method in ("percentile", "bca"):
            limits = boot.conf_int(ALPHA, method)
            covered[f"{kind}, ML, {method}"] = TRUTH.between(limits[0], limits[1])
        boot = results.bootstrap(2, kind, "robust", rng=rng, progress=False)
        draws[f"{kind}, robust, percentile (pooled)"] = boot.replicates - boot.estimates
    return covered, TRUTH - boot.estimates, draws


def quietly(shifted, generators):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [one_coverage(rng, shifted) for rng in generators]


def coverage_table(runs):
    covered, misses, draws = zip(*runs, strict=True)
    table = {name: pd.DataFrame([run[name] for run in covered]).mean() for name in covered[0]}
    misses = pd.DataFrame(misses)
    for name in draws[0]:
        pooled = pd.concat([run[name] for run in draws])
        low, high = pooled.quantile(ALPHA / 2), pooled.quantile(1 - ALPHA / 2)
        table[name] = (misses.ge(low) & misses.le(high)).mean()
    return pd.DataFrame(table).T


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of data sets")
    parser.add_argument("--n-jobs", type=int, default=1)
    options = parser.parse_args()
    count = round(DATA_SETS * options.scale)
    for shifted in (False, True):
        task = partial(quietly, shifted)
        runs = replicate(task, count, rng=[0, shifted], n_jobs=options.n_jobs, batch=5)
        print(f"\n{'shifted' if shifted else 'clean'}: {count} data sets")
        print(coverage_table(runs).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
