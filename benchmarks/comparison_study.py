"""Simulate the size and power of `difference_test` and `hausman_test`, at the 5% level.

    python benchmarks/comparison_study.py [--replicates N] [--jobs N] [--test difference|hausman]

The model is ``y ~ x + arm + (1 | g)``. x varies within and between groups, and arm is 1 in half of
the groups. Unless a design says otherwise, errors and group effects are standard normal.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from measuring import print_header, print_row

from statsmodels_rlmm import compare, rlmm
from statsmodels_rlmm._utils.parallel import replicate

# By name, what is added to x + arm, given the data with their standard `effect` and `error`.
NOISE = {
    "clean": lambda d, rng: d.effect + d.error,
    "clean, crossed": lambda d, rng: d.effect + rng.normal(size=len(d))[d.t] + d.error,
    "10% of errors times 6": lambda d, rng: d.effect + d.error * (1 + 5 * (d.chance < 0.1)),
    "skewed errors": lambda d, rng: d.effect + rng.exponential(size=len(d)),
    "+6 in 10% of rows with x > 0": lambda d, rng: (
        d.effect + d.error + 6 * (d.chance < 0.1) * (d.x > 0)
    ),
    "+6 in 20% of one arm's groups": lambda d, rng: d.effect + d.error + 6 * (d.g % 10 == 1),
    "+50 in one row": lambda d, rng: d.effect + d.error + 50 * (d.index == 0),
    "effects follow x": lambda d, rng: d.effect + 0.5 * d.level + d.error,
}
RANDOM = {"clean, crossed": "(1 | g) + (1 | t)"}
# By seed: the noise, the groups and their rows.
DESIGNS = {
    "difference": {
        0: ("clean", 10, 8),
        1: ("clean", 30, 6),
        6: ("clean, crossed", 24, 12),
        7: ("10% of errors times 6", 50, 6),
        9: ("+6 in 10% of rows with x > 0", 30, 6),
        11: ("+6 in 20% of one arm's groups", 100, 5),
        8: ("skewed errors", 50, 6),
        12: ("+50 in one row", 30, 6),
    },
    "hausman": {0: ("clean", 12, 6), 1: ("clean", 50, 5), 3: ("effects follow x", 50, 5)},
}


def draw(noise, groups, rows, rng):
    g, t = np.divmod(np.arange(groups * rows), rows)
    effect, _, level = rng.normal(size=(3, groups))[:, g]
    x, error = rng.normal(size=(2, len(g)))
    data = pd.DataFrame({"g": g, "t": t, "arm": g % 2, "x": level + x, "error": error})
    data = data.assign(effect=effect, level=level, chance=rng.random(len(g)))
    data["y"] = data.x + data.arm + NOISE[noise](data, rng)
    return rlmm(f"y ~ x + arm + {RANDOM.get(noise, '(1 | g)')}", data)


def difference(model):
    return compare(model.fit_classical(), model.fit()).difference_test()["pvalue"]


def hausman(model):
    robust = model.fit(use_t=True)
    variants = {
        "classical": model.fit_classical(use_t=True),
        "robust": robust,
        "robust, CR2": robust.get_robustcov_results(correction="CR2"),
    }
    return pd.Series({name: fit.hausman_test().pvalue for name, fit in variants.items()})


def task(test, design, generators):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [test(draw(*design, rng)) for rng in generators]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--test", choices=DESIGNS)
    arguments = parser.parse_args()
    for test in (difference, hausman):
        if arguments.test not in (None, test.__name__):
            continue
        for seed, design in DESIGNS[test.__name__].items():
            job = partial(task, test, design)
            runs = replicate(job, arguments.replicates, rng=seed, n_jobs=arguments.jobs, batch=25)
            rates = 100 * (pd.DataFrame(runs) < 0.05).mean()
            if not seed:
                print_header("Data", "Groups", "Rows each", *rates.index)
            print_row(*design, *rates.round(1))


if __name__ == "__main__":
    main()
