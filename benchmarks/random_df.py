"""Check the degrees of freedom and the variances' intervals on the designs of random_designs.py.

    python benchmarks/random_df.py [--count N] [--first SEED] [--jobs N]

Each design is fitted robustly and by REML. A fault is a df below 1 or above the number of rows, or
an interval that is not finite or misses its own estimate.
"""

import argparse
import warnings
from functools import partial

import numpy as np
from random_designs import design

from statsmodels_rlmm import rlmm
from statsmodels_rlmm._common.parallel import run_batches


def faults(results):
    for df_method in ("satterthwaite", "kenward-roger"):
        chosen = results.get_robustcov_results("nonrobust", df_method=df_method)
        joint = chosen.f_test(np.eye(results.k_fe))
        df = np.append(chosen.df_satterthwaite(), joint.df_denom)
        if not ((df >= 1) & (df <= results.nobs)).all():
            yield f"{df_method} df {df}"
        if not np.isfinite([*np.ravel(chosen.conf_int()), joint.pvalue]).all():
            yield f"{df_method} intervals"
    limits = np.vstack([results.conf_int_variances(), results.conf_int_icc()])
    values = np.append(results.variance_components()["sd_corr"], results.icc)
    outside = (values < limits[:, 0] - 1e-9) | (values > limits[:, 1] + 1e-9)
    if outside.any() or not np.isfinite(limits).all():
        yield f"limits of the variances {limits.round(3).tolist()}"


def task(first, numbers):
    for seed in (first + number for number in numbers):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                model = rlmm(*design(seed))
                fits = model.fit(), model.fit_classical()
            except ValueError:  # random_designs.py counts these
                fits = ()
            found = [f"{seed}, {fit.method}: {fault}" for fit in fits for fault in faults(fit)]
        yield len(fits), found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=3000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    runs = run_batches(partial(task, given.first), given.count, n_jobs=given.jobs, batch=50)
    found = [fault for _, own in runs for fault in own]
    print(*found, f"{len(found)} faults in {sum(count for count, _ in runs)} fits", sep="\n")


if __name__ == "__main__":
    main()
