"""Fit seeded random ordinary designs, and count how each fit ends.

    python benchmarks/random_designs.py [--count N] [--first SEED] [--method NAME] [--residual]

A design has 5 to 100 unbalanced groups, variances from 0 up, and errors that may be skewed, heavy
tailed or rounded. Each must end in a converged fit or in an error that names the true cause. Its
degrees of freedom must lie between 1 and the number of rows, and its intervals must be finite.

``--method RSEmm`` makes every other design one in which its start is hard to find, and says of each
failure whether the default fits that design.
"""

import argparse
import re
import warnings
from collections import defaultdict
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal

from statsmodels_rlmm import rlmm
from statsmodels_rlmm._utils.parallel import run_batches

# Each random part, and its share of the designs.
RANDOM_PARTS = {
    "(1|g)": 0.34,
    "(t|g)": 0.24,
    "(t||g)": 0.08,
    "(1|g/cell)": 0.12,
    "(1|g) + (1|item)": 0.12,
    "(t|g) + (1|item)": 0.03,
    "(t + x|g)": 0.03,
    "cs(0 + C(cell)|g)": 0.02,
    "ar1(0 + C(cell)|g)": 0.02,
}
ERRORS = (
    lambda rng, n: rng.normal(size=n),
    lambda rng, n: rng.exponential(size=n) - 1,
    lambda rng, n: rng.lognormal(sigma=0.8, size=n),
    lambda rng, n: rng.standard_t(3, size=n),
    lambda rng, n: rng.normal(size=n) + 8 * (rng.random(n) < 0.05),
)


def design(seed):
    """Return a formula and its data."""
    rng = np.random.default_rng(seed)
    random = rng.choice(list(RANDOM_PARTS), p=list(RANDOM_PARTS.values()))
    groups = int(np.exp(rng.uniform(np.log(5), np.log(101))))
    rows = np.exp(rng.uniform(np.log(2 if random == "(1|g)" else 5), np.log(15)))
    g = np.repeat(np.arange(groups), 1 + rng.negative_binomial(3, 3 / (2 + rows), groups))
    n, items = len(g), rng.integers(4, 15)
    t, x = rng.uniform(0, 4, n), rng.normal(size=n)
    cell, item = rng.integers(0, 3, n), rng.integers(0, items, n)

    def effects(*shape):
        deviation = rng.choice([0, np.exp(rng.uniform(-2.5, 2))], p=[0.2, 0.8])
        return deviation * ERRORS[rng.choice(len(ERRORS), p=[0.6, 0.1, 0.1, 0.1, 0.1])](
            rng, np.prod(shape)
        ).reshape(shape)

    intercepts = effects(groups)
    y = 1 + x + 0.5 * t + intercepts[g] + ERRORS[rng.integers(len(ERRORS))](rng, n)
    if "(t" in random:
        y += (effects(groups) + rng.uniform(-0.5, 0.5) * intercepts)[g] * t / 2
    if "x|" in random:
        y += effects(groups)[g] * x
    if "cell" in random:
        y += effects(groups, 3)[g, cell]
    if "item" in random:
        y += effects(items)[item]
    if rng.random() < 0.25:
        y = np.round(y)
    columns = {"y": y, "x": x, "t": t, "z": g % 2, "g": g, "cell": cell, "item": item}
    return (
        f"y ~ {rng.choice(['1', 'x + t', 'x + t + z'], p=[0.1, 0.3, 0.6])} + {random}",
        pd.DataFrame(columns),
    )


def short_subgroups(seed):
    """Return a formula and data with subgroups of about 2 to 4 rows, and perhaps gross errors."""
    rng = np.random.default_rng(seed)
    groups, cells, rows = int(np.exp(rng.uniform(1.4, 4))), rng.integers(2, 4), rng.integers(2, 5)
    g, cell, _ = np.indices((groups, cells, rows)).reshape(3, -1)
    n, (x, t) = len(g), rng.normal(size=(2, len(g)))
    random = rng.choice(["(1|g/cell)", "(t|g) + (1|g:cell)", "(t||g) + (1|g:cell)", "(t|g/cell)"])
    sizes = np.exp(rng.uniform(-2, 2, 3)) * (rng.random(3) > 0.15) * [1, "t" in random, 1]
    effects = sizes[:, None] * rng.normal(size=(3, groups * cells))
    y = x + effects[0, g] + effects[1, g] * t + effects[2, cells * g + cell]
    y += ERRORS[rng.integers(len(ERRORS))](rng, n)
    units = (np.arange(n), g, cells * g + cell)[rng.integers(3)]
    y += rng.choice([8, 50, 1000]) * (rng.random(n)[units] < rng.choice([0, 0.05, 0.2]))
    data = pd.DataFrame({"y": y, "x": x, "t": t, "g": g, "cell": cell})
    return f"y ~ x + t + {random}", data[rng.random(n) >= rng.choice([0, 0.2])]


def with_residual_model(seed):
    """Return a model of 5 to 100 series with missing visits, whose structure need not be right."""
    rng = np.random.default_rng(seed)
    structure = rng.choice(["ar1", "cs", "toep", "us", ""], p=[0.45, 0.1, 0.1, 0.15, 0.2])
    is_long = structure in ("ar1", "")
    groups = int(np.exp(rng.uniform(np.log(5 if is_long else 15), np.log(101))))
    visits = int(np.exp(rng.uniform(np.log(3), np.log(30 if is_long else 7))))
    g, visit = np.indices((groups, visits)).reshape(2, -1)
    rho = rng.choice([0, rng.uniform(-0.6, 0.95), 0.99, 1], p=[0.15, 0.7, 0.1, 0.05])
    errors = ERRORS[rng.integers(len(ERRORS))](rng, len(g)).reshape(groups, visits)
    errors = signal.lfilter([1], [1, -rho], errors).ravel()
    x, arm = rng.normal(size=len(g)), g % 2
    errors *= np.exp(rng.normal(0, 0.4, 3) @ [arm, x, visit / visits])
    random = rng.choice(["", " + (1|g)", " + (t|g)"], p=[0.4, 0.5, 0.1] if is_long else [1, 0, 0])
    effects = rng.choice([0, 0.3, 1, 3], (2, 1)) * rng.normal(size=(2, groups))
    y = x + effects[0, g] + ("(t" in random) * effects[1, g] * visit / visits + errors
    y += 10 * errors.std() * (rng.random(len(g)) < rng.choice([0, 0, 0.05]))
    t = visit + (is_long and rng.random() < 0.25) * rng.uniform(0, 0.9, len(g))
    data = pd.DataFrame({"y": y, "x": x, "t": t, "visit": visit, "arm": arm, "g": g})
    scales = ["arm", "x", "arm + t", "C(g)" if groups < 12 else "C(visit)" if visits < 7 else "t"]
    return rlmm(
        f"y ~ x + t + {'C(g)' if is_long and not random and rng.random() < 0.4 else 'arm'}{random}",
        data[rng.random(len(g)) >= rng.choice([0, 0.2])],
        sigma_formula=rng.choice(scales) if not structure or rng.random() < 0.4 else None,
        corr_formula=f"{structure}(t | g)" if structure else None,
    )


def model_of(seed, method, residual=False):
    if residual:
        return with_residual_model(seed)
    return rlmm(*(short_subgroups if method == "RSEmm" and seed % 2 else design)(seed))


def fit(model, method):
    if method == "RSEmm":
        return model.fit(setting=method)
    return model.fit_classical() if method == "REML" else model.fit(method)


def beside_the_default(seed, residual):
    """Say whether the default fits a design that RSEmm does not."""
    with suppress(ValueError):
        if (results := model_of(seed, "RSEmm", residual).fit()).converged:
            return "WHERE THE DEFAULT FITS: " if results.nobs >= 30 else "Under 30 rows: "
    return "Nor does the default fit: "


def faults(results, variances):
    """Yield what is wrong with the df and the intervals, those of the `variances` too."""
    for df_method in ("satterthwaite", "kenward-roger"):
        chosen = results.get_robustcov_results("nonrobust", df_method=df_method)
        joint = chosen.f_test(np.eye(results.k_fe))
        df = np.append(chosen.df_satterthwaite(), joint.df_denom)
        if not ((df >= 1) & (df <= results.nobs)).all():
            yield f"{df_method} DF OUT OF RANGE"
        if not np.isfinite([*np.ravel(chosen.conf_int()), joint.pvalue]).all():
            yield f"{df_method} INTERVAL NOT FINITE"
    if variances:
        limits = np.vstack([results.conf_int_variances(), results.conf_int_icc()])
        values = np.append(results.variance_components()["sd_corr"], results.icc)
        outside = (values < limits[:, 0] - 1e-9) | (values > limits[:, 1] + 1e-9)
        if outside.any() or not np.isfinite(limits).all():
            yield "NO INTERVAL AROUND A VARIANCE"


def outcomes(first, method, variances, residual, numbers):
    for seed in (first + number for number in numbers):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                results = fit(model_of(seed, method, residual), method)
            except ValueError as error:
                ending, steps = re.sub(r"\d+", "N", f"{type(error).__name__}: {error}")[:150], 0
            else:
                state, steps = "converged" if results.converged else "NOT CONVERGED", results.n_iter
                if any("so this is DAStau's fit" in str(each.message) for each in caught):
                    state += " in place of DASscore"
                ending = ", ".join([results.method, state, *faults(results, variances)])
            if method == "RSEmm" and not (steps and results.converged):
                ending = beside_the_default(seed, residual) + ending
        yield seed, ending, steps


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--method", default="auto", help="a robust method, RSEmm or REML")
    parser.add_argument("--variances", action="store_true", help="check their intervals too")
    parser.add_argument("--residual", action="store_true", help="designs with a residual model")
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    task = partial(outcomes, given.first, given.method, given.variances, given.residual)
    endings = defaultdict(list)
    for seed, ending, steps in run_batches(task, given.count, n_jobs=given.jobs, batch=50):
        endings[ending].append((steps, seed))
    for ending, cases in sorted(endings.items()):
        steps, slowest = np.array(cases)[:, 0], [seed for _, seed in sorted(cases)[:-11:-1]]
        print(f"{len(cases):6d}  {ending}")
        print(f"        median {np.median(steps):.0f}, most {steps.max()} steps; seeds {slowest}")


if __name__ == "__main__":
    main()
