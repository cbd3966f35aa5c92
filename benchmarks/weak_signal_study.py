"""Compare the default fit with REML where each group says little about its effect.

    python benchmarks/weak_signal_study.py [--replicates N] [--jobs N] [--part bias|tests]

"bias" fits one large clean sample for each group size and ICC. "tests" repeats small trials of a
treatment without effect, given to half of the groups. With bad rows, 5% of the errors are
multiplied by 6; REML, the yardstick, always sees the clean data.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from measuring import print_header, print_row

from statsmodels_rlmm import rlmm
from statsmodels_rlmm._utils.parallel import replicate

LARGE_ROWS = 200_000
ICCS = (0, 0.03, 0.1, 0.25, 0.3, 0.6, 0.9)
# The random part, the groups, their rows, the ICC, and the sd of the slope, cells or items.
TRIALS = {
    "40 x 20, ICC 0.03": ("(1|g)", 40, 20, 0.03, 0),
    "150 x 2, ICC 0.3": ("(1|g)", 150, 2, 0.3, 0),
    "30 x 5, ICC 0": ("(1|g)", 30, 5, 0, 0),
    "12 x 50, ICC 0.02": ("(1|g)", 12, 50, 0.02, 0),
    "10 x 10, ICC 0.9": ("(1|g)", 10, 10, 0.9, 0),
    "Slope sd 0.25, 40 x 12": ("(t|g)", 40, 12, 0.3, 0.25),
    "Nested, 20 x 3 x 3": ("(1|g/cell)", 20, 9, 0.15, 0.8),
    "Crossed, 30 x 10": ("(1|g) + (1|item)", 30, 10, 0.07, 0.3),
}


def sample(random, groups, rows, icc, other, rng):
    g, item = np.divmod(np.arange(groups * rows), rows)
    t, errors = rng.normal(size=(2, len(g)))
    mean = np.sqrt(icc / (1 - icc)) * rng.normal(size=groups)[g]
    if "(t" in random:
        mean += other * rng.normal(size=groups)[g] * t
    elif "cell" in random:
        mean += other * rng.normal(size=(groups, 3))[g, item % 3]
    else:
        mean += other * rng.normal(size=rows)[item]
    bad = mean + errors * np.where(rng.random(len(g)) < 0.05, 6, 1)
    columns = {"g": g, "item": item, "cell": item % 3, "t": t, "treated": g % 2}
    return pd.DataFrame({"y": mean + errors, "bad": bad, **columns})


def bias():
    print("\nThe default's ICC less REML's")
    print_header("Rows a group", *(f"ICC {icc}" for icc in ICCS))
    for rows in (2, 3, 5, 10, 50):
        cells = []
        for icc in ICCS:
            data = sample("(1|g)", LARGE_ROWS // rows, rows, icc, 0, np.random.default_rng(rows))
            model = rlmm("y ~ 1 + (1|g)", data)
            cells.append(f"{model.fit().icc - model.fit_classical().icc:.3f}")
        print_row(rows, *cells)


def trials(design, generators):
    random = design[0]
    tested = "t:treated" if "(t" in random else "treated"
    fixed = "t * treated" if "(t" in random else "treated"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for rng in generators:
            data = sample(*design, rng)
            clean, bad = (rlmm(f"{y} ~ {fixed} + {random}", data) for y in ("y", "bad"))
            fits = clean.fit_classical(use_t=True), clean.fit(use_t=True), bad.fit(use_t=True)
            yield [(fit.singular, fit.pvalues[tested] < 0.05) for fit in fits]


def tests(replicates, jobs, word):
    print("\nPer cent of rejections (standard error of the difference from REML); of singular fits")
    print_header("Groups x rows", "REML", "Default", "Default, bad rows")
    for seed, (name, design) in enumerate(TRIALS.items()):
        if word not in name:
            continue
        runs = replicate(partial(trials, design), replicates, rng=seed, n_jobs=jobs, batch=25)
        singular, rejected = 100 * np.array(runs, float).transpose(2, 1, 0)
        errors = (rejected - rejected[0]).std(axis=1) / np.sqrt(replicates)
        columns = zip(rejected.mean(1), errors, singular.mean(1), strict=True)
        print_row(name, *(f"{r:.1f} ({e:.1f}); {s:.0f}" for r, e, s in columns))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--part", choices=["bias", "tests"])
    parser.add_argument("--trials", default="", help="run only the trials whose names hold this")
    given = parser.parse_args()
    if given.part != "tests":
        bias()
    if given.part != "bias":
        tests(given.replicates, given.jobs, given.trials)


if __name__ == "__main__":
    main()
