"""Simulate the coverage and width of each 95% interval at 8, 18 and 50 groups.

    python benchmarks/coverage_study.py [--replicates N] [--jobs N]

Groups have 6 rows on average and a random intercept with the residual's variance. One predictor
varies between groups and one within. Contamination multiplies 10% of the errors by 6 and 10% of
the group effects by 4. A new observation follows the model: it is never an outlier.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from measuring import print_header, print_row

from statsmodels_rlmm import rlmm
from statsmodels_rlmm._common.parallel import replicate

TRUTH = pd.Series({"between": 1.0, "within": -1.0})


def one_data_set(groups, contaminated, rng):
    g = np.repeat(np.arange(groups), rng.integers(3, 10, groups))
    effects, errors = rng.normal(size=groups), rng.normal(size=len(g))
    if contaminated:
        effects[rng.random(groups) < 0.1] *= 4
        errors[rng.random(len(g)) < 0.1] *= 6
    data = pd.DataFrame({"between": rng.normal(size=groups)[g], "within": rng.normal(size=len(g))})
    fixed = data @ TRUTH
    data = data.assign(g=g, y=fixed + effects[g] + errors)
    results = rlmm("y ~ between + within + (1|g)", data).fit()
    found = {}

    def record(name, limits, truth):
        lower, upper = np.asarray(limits).T
        found[name] = np.mean((lower < truth) & (truth < upper)), np.median(upper - lower)

    for name, variant in {
        "model-based": results,
        "Satterthwaite": results.get_robustcov_results("nonrobust", use_t=True),
        "G1": results.get_robustcov_results(),
        "CR2 with its df": results.get_robustcov_results(correction="CR2", use_t=True),
    }.items():
        for term, truth in TRUTH.items():
            record(f"{term}: {name}", variant.conf_int().loc[term], truth)
    mean, noise = (fixed + effects[g]).to_numpy(), rng.normal(size=(2, len(g)))
    known = results.get_prediction(include_re=True)
    record("group mean", known.conf_int(), mean)
    wide = results.get_prediction(include_re=True, method="robustlmm")
    record("group mean: robustlmm's", wide.conf_int(), mean)
    record("new row, known group", known.conf_int(obs=True), mean + noise[0])
    record("new row, new group", results.get_prediction().conf_int(obs=True), fixed + noise.sum(0))
    return found


def task(groups, contaminated, generators):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*clusters")
        return [one_data_set(groups, contaminated, rng) for rng in generators]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    columns = {}
    for seed, (bad, groups) in enumerate((c, k) for c in (False, True) for k in (8, 18, 50)):
        job = partial(task, groups, bad)
        runs = replicate(job, arguments.replicates, rng=seed, n_jobs=arguments.jobs, batch=25)
        values = {name: np.array([run[name] for run in runs]).T for name in runs[0]}
        columns[f"{'Contaminated' if bad else 'Clean'}, {groups}"] = {
            name: f"{100 * covered.mean():.1f} ({np.median(widths):.2f})"
            for name, (covered, widths) in values.items()
        }
    print("Coverage in per cent (median width)")
    print_header("Interval", *columns)
    for name, row in pd.DataFrame(columns).sort_index().iterrows():
        print_row(name, *row)


if __name__ == "__main__":
    main()
