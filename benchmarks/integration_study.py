"""Measure the bias that the quadrature leaves in the variances, on clean data.

    python benchmarks/integration_study.py [--replicates N] [--jobs N]

Each estimate is set against REML's on the same data, which removes most of the sampling noise.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from measuring import print_header, print_row

from statsmodels_rlmm import rlmm
from statsmodels_rlmm._utils.parallel import replicate

# Groups, rows in each and block size.
DESIGNS = [(100, 300, 1), (1000, 5, 1)]
DESIGNS += [(groups, rows, dim) for groups, rows in ((500, 12), (1000, 60)) for dim in (2, 3, 4)]
VARIANTS = {rule: {"method": "DAStau", "integration": rule} for rule in ("hermite", "accurate")}
VARIANTS["DASvar"] = {"method": "DASvar"}


def one_data_set(groups, rows, dim, rng):
    g = np.repeat(np.arange(groups), rows)
    z = np.column_stack([np.ones(len(g)), rng.normal(size=(len(g), dim - 1))])
    effects = rng.multivariate_normal(np.zeros(dim), 0.7 * np.eye(dim) + 0.3, groups)
    data = pd.DataFrame(z).add_prefix("z")
    columns = " + ".join(["1", *data.columns[1:]])
    data = data.assign(g=g, y=(z * effects[g]).sum(1) + rng.normal(size=len(g)))
    model = rlmm(f"y ~ {columns} + ({columns}|g)", data)
    classical = model.fit_classical().variance_components()["sd_corr"].to_numpy()
    gaps = []
    for options in VARIANTS.values():
        robust = model.fit(**options).variance_components()["sd_corr"].to_numpy()
        ratios, changes = robust / classical - 1, (robust - classical)[dim:-1]
        gaps.append([ratios[-1], ratios[:dim].mean(), changes.sum() / max(len(changes), 1)])
    return gaps


def task(design, generators):
    return [one_data_set(*design, rng) for rng in generators]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=40)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    print("Bias (Monte Carlo standard error): per cent for sds, hundredths for correlations")
    print_header("Groups x rows", "Block", "Rule", "Residual sd", "Group sds", "Correlations")
    for seed, design in enumerate(DESIGNS):
        job, count = partial(task, design), arguments.replicates
        gaps = 100 * np.array(replicate(job, count, rng=seed, n_jobs=arguments.jobs, batch=5))
        errors = gaps.std(0, ddof=1) / np.sqrt(count)
        for name, means, spreads in zip(VARIANTS, gaps.mean(0), errors, strict=True):
            cells = (
                f"{m:+.2f} ({e:.2f})" if e else "" for m, e in zip(means, spreads, strict=True)
            )
            print_row(f"{design[0]} x {design[1]}", design[2], name, *cells)


if __name__ == "__main__":
    main()
