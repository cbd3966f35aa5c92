"""Compare MixedLM with the robust settings: efficiency on clean data, and bias as data go bad.

    python benchmarks/contamination_study.py [--clean N] [--replicates N] [--jobs N] [--plot FILE]
                                             [--slope]

The model is y = 1 + 3 x + group effect + error, with 40 groups of 10 rows and standard normal x,
effects and errors. Bad rows or groups are shifted by 15. Leverage points have x shifted by 8,
while y keeps its value. With --slope, the groups' slopes vary too, and the model has (x | g).
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from measuring import print_header, print_row

from statsmodels_rlmm import norms, rlmm
from statsmodels_rlmm._common.parallel import replicate

GROUPS, ROWS = 40, 10
SHARES = (0.05, 0.15, 0.25, 0.35, 0.45)
SETTINGS = {
    "RSEn": {},
    "RSEa": {"setting": "RSEa"},
    "lqq with RANSAC": {"rho_e": norms.LQQ(), "start_params": "ransac"},
    "RSEhb": {"setting": "RSEhb"},
    "Mallows": {"design_weights": "mcd"},
}
NAMES = ["MixedLM", *SETTINGS]
ESTIMATES = ["intercept", "slope", "group sd", "residual sd"]
TRUTH = np.array([1, 3, 1, 1])
# For each kind of contamination, the estimates that it hurts most.
PANELS = {"rows": (0, 3), "groups": (0, 2), "leverage points": (1, 3)}


def one_data_set(slope, kind, share, rng):
    g = np.repeat(np.arange(GROUPS), ROWS)
    x = rng.normal(size=len(g))
    y = 1 + 3 * x + rng.normal(size=GROUPS)[g] + rng.normal(size=len(g))
    if slope:
        y += 0.7 * rng.normal(size=GROUPS)[g] * x
    units = g if kind == "groups" else rng.permutation(len(g))
    bad = units < round(share * (units.max() + 1))
    if kind == "leverage points":
        x[bad] += 8
    else:
        y[bad] += 15
    data = pd.DataFrame({"y": y, "x": x, "g": g})
    effects = "x" if slope else "1"
    model = rlmm(f"y ~ x + ({effects}|g)", data)
    fits = [smf.mixedlm("y ~ x", data, groups="g", re_formula=effects).fit()]
    fits += [model.fit(**options, rng=rng) for options in SETTINGS.values()]
    return [
        [*fit.fe_params, fit.cov_re.iloc[0, 0] ** 0.5, fit.scale**0.5, fit.converged]
        for fit in fits
    ]


def task(slope, kind, share, generators):
    with warnings.catch_warnings(record=True):
        return [one_data_set(slope, kind, share, rng) for rng in generators]


def plot(biases, file):
    import matplotlib.pyplot as plt

    figure, grid = plt.subplots(2, 3, figsize=(9.5, 5.4), sharex=True, layout="constrained")
    for column, (kind, shown) in zip(grid.T, PANELS.items(), strict=True):
        column[0].set_title(f"Bad {kind}")
        column[1].set_xlabel("Share that is bad (%)")
        for axes, j in zip(column, shown, strict=True):
            axes.axhline(0, color="grey", linewidth=0.6)
            for k, (name, marker) in enumerate(zip(NAMES, "xos^Dv", strict=True)):
                style = {
                    "marker": marker,
                    "markersize": 4,
                    "label": name,
                    "color": f"C{k - 1}" if k else "k",
                }
                axes.plot(100 * np.array([0, *SHARES]), biases[kind][:, k, j], **style)
            axes.set_ylabel(f"Bias of the {ESTIMATES[j]}")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.savefig(file, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clean", type=int, default=400, help="clean data sets")
    parser.add_argument("--replicates", type=int, default=25, help="data sets for each bad share")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--plot", metavar="FILE")
    parser.add_argument("--slope", action="store_true", help="add a random slope")
    arguments = parser.parse_args()

    def simulate(kind, share, count):
        job = partial(task, arguments.slope, kind, share)
        return np.array(replicate(job, count, rng=0, n_jobs=arguments.jobs, batch=5))

    clean = simulate("rows", 0, arguments.clean)
    variances, failures = clean[..., :4].var(axis=0), np.sum(clean[..., 4] == 0, axis=0)
    print("Efficiency on clean data, in per cent of MixedLM's")
    print_header("Fit", *ESTIMATES)
    for name, row in zip(NAMES, variances, strict=True):
        print_row(name, *(f"{100 * value:.0f}" for value in variances[0] / row))
    biases = {}
    for kind, shown in PANELS.items():
        runs = [clean, *(simulate(kind, share, arguments.replicates) for share in SHARES)]
        failures += sum(np.sum(run[..., 4] == 0, axis=0) for run in runs[1:])
        biases[kind] = np.array([np.median(run[..., :4], axis=0) - TRUTH for run in runs])
        print(f"\nMedian bias of the {' / '.join(ESTIMATES[j] for j in shown)} with bad {kind}")
        print_header("Fit", *(f"{share:.0%}" for share in (0, *SHARES)))
        for k, name in enumerate(NAMES):
            print_row(name, *(f"{a:.2f} / {b:.2f}" for a, b in biases[kind][:, k, shown]))
    print("\nUnconverged fits:", dict(zip(NAMES, failures.tolist(), strict=True)))
    if arguments.plot:
        plot(biases, arguments.plot)


if __name__ == "__main__":
    main()
