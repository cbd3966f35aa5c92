"""Coverage of the bootstrap intervals, and size and power of the tests of a variance.

    python benchmarks/resampling_study.py [--parts PART ...] [--scale 1] [--n-jobs 1]

The data have 50 groups of 6 rows. With "shifted", the intercepts of 5 groups move up by 5 standard
deviations. Intervals with ML refits get a full bootstrap for each data set. Robust refits are too
slow for that, so they use the warp-speed device: each data set gets one or two draws, and the
draws of all the data sets are pooled into one reference distribution. The tests use DASvar
fits, which halves their cost. Their x runs from 0 to 5, so that a shift partly resembles a slope;
the part "centred" gives the size when it does not.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

from statsmodels_rlmm import anova, rlmm
from statsmodels_rlmm._common.parallel import replicate

GROUPS, SIZE, SHIFTED, SHIFT = 50, 6, 5, 5.0
TRUTH = pd.Series({"Intercept": 0, "x": 1, "sd(Intercept | g)": 1, "sd(Residual)": 1})
SLOPE_SD = 0.25  # under the alternative
ALPHA, NSIM, TOL = 0.05, 499, 1e-5
DATA_SETS = {"coverage": 120, "size": 200, "power": 50, "centred": 200}
TESTS = {
    "bootstrap": {"test": "bootstrap"},
    "bootstrap, robust null": {"test": "bootstrap", "null": "robust"},
    "score": {"test": "score"},
}


def make_data(rng, shifted, slope_sd=0.0):
    g, x = np.repeat(np.arange(GROUPS), SIZE), np.tile(np.arange(SIZE), GROUPS)
    intercepts, slopes = rng.normal(size=GROUPS), 1 + slope_sd * rng.normal(size=GROUPS)
    intercepts[:SHIFTED] += SHIFT * shifted
    y = intercepts[g] + slopes[g] * x + rng.normal(size=len(g))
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


def one_test(rng, shifted, slope_sd, origin=0.0):
    data = make_data(rng, shifted, slope_sd)
    data["x"] -= origin
    small, large = (
        rlmm(f"y ~ x + {part}", data).fit("DASvar", tol=TOL) for part in ("(1 | g)", "(x || g)")
    )
    return {
        name: anova(small, large, nsim=1, rng=rng, progress=False, **options)
        for name, options in TESTS.items()
    }


def quietly(function, arguments, generators):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [function(rng, *arguments) for rng in generators]


def coverage_table(runs):
    covered, misses, draws = zip(*runs, strict=True)
    table = {name: pd.DataFrame([run[name] for run in covered]).mean() for name in covered[0]}
    misses = pd.DataFrame(misses)
    for name in draws[0]:
        pooled = pd.concat([run[name] for run in draws])
        low, high = pooled.quantile(ALPHA / 2), pooled.quantile(1 - ALPHA / 2)
        table[name] = (misses.ge(low) & misses.le(high)).mean()
    return pd.DataFrame(table).T


def rejection_table(runs):
    """Return the rejection rates, with standard errors from resampling the data sets."""
    picks = np.random.default_rng(0).integers(len(runs), size=(500, len(runs)))
    table = {}
    for name in TESTS:
        observed = np.array([run[name]["statistic"].item() for run in runs])
        drawn = np.array([np.append(run[name].replicates, np.nan)[0] for run in runs])

        def rate(chosen, observed=observed, drawn=drawn):
            return np.mean(observed[chosen] > np.nanquantile(drawn[chosen], 1 - ALPHA))

        error = np.std([rate(chosen) for chosen in picks])
        table[name] = {
            "rate": rate(slice(None)),
            "s.e.": error,
            "zero": np.mean(drawn == 0),
            "lost": np.isnan(drawn).mean(),
        }
    return pd.DataFrame(table).T


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=DATA_SETS, default=DATA_SETS)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of data sets")
    parser.add_argument("--n-jobs", type=int, default=1)
    options = parser.parse_args()
    cells = {
        "coverage": (one_coverage, (), coverage_table),
        "size": (one_test, (0.0,), rejection_table),
        "power": (one_test, (SLOPE_SD,), rejection_table),
        "centred": (one_test, (0.0, (SIZE - 1) / 2), rejection_table),
    }
    for seed, (name, (function, arguments, tabulate)) in enumerate(cells.items()):
        if name not in options.parts:
            continue
        count = round(DATA_SETS[name] * options.scale)
        for shifted in (True,) if name == "centred" else (False, True):
            task = partial(quietly, function, (shifted, *arguments))
            runs = replicate(task, count, rng=[seed, shifted], n_jobs=options.n_jobs, batch=5)
            print(f"\n{name}, {'shifted' if shifted else 'clean'}: {count} data sets")
            print(tabulate(runs).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
