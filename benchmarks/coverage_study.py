"""Simulate how often each 95% interval of the default robust fit holds the truth.

    python benchmarks/coverage_study.py [--replicates N] [--variances N] [--jobs N]

Groups have 3 to 17 rows. One predictor varies between groups and one within. Contamination
multiplies 10% of the errors by 6 and 10% of the random effects by 4. A new observation follows the
model: it is never an outlier.
"""

import argparse
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from ideal import chance_to_cover, ideal_estimates
from measuring import print_header, print_row

from statsmodels_rlmm import rlmm
from statsmodels_rlmm._utils.parallel import replicate

FIXED = pd.Series({"between": 1.0, "within": -1.0})
# The random part, and its standard deviations and correlation. The residual's is 1.
DESIGNS = {
    **{f"ICC {icc}": ("(1|g)", [np.sqrt(icc / (1 - icc))]) for icc in (0.03, 0.2, 0.5)},
    "Slope": ("(within|g)", [0.7, 0.4, 0.3]),
    "Crossed": ("(1|g) + (1|item)", [0.5, 0.5]),
}
CELLS = list(product(DESIGNS, ("Clean", "Contaminated"), (6, 10, 50)))


def data_set(design, kind, groups, rng):
    """Return a formula and its data. A crossed design has as many items as groups."""

    def draw(factor, *shape):
        """Return standard normals, and the factor by which each row of them is multiplied."""
        wild = (rng.random(shape[0]) < 0.1) & (kind == "Contaminated")
        return rng.normal(size=shape), np.where(wild, factor, 1)

    random, spreads = DESIGNS[design]
    g = np.repeat(np.arange(groups), rng.integers(3, 18, groups))
    n, (effects, sizes) = len(g), draw(4, groups, 2)
    data = pd.DataFrame({"between": rng.normal(size=groups)[g], "within": rng.normal(size=n)})
    data = data.assign(fixed=data @ FIXED, g=g, item=rng.integers(0, groups, n))
    members, within = np.diag(sizes)[g], data[["within"]].to_numpy()
    loadings, draws = [spreads[0] * members], [effects[:, 0]]
    if design == "Slope":
        loadings[0] += spreads[1] * spreads[2] * members * within
        loadings.append(spreads[1] * np.sqrt(1 - spreads[2] ** 2) * members * within)
        draws.append(effects[:, 1])
    if design == "Crossed":
        effects, sizes = draw(4, groups)
        loadings.append(spreads[1] * np.diag(sizes)[data["item"]])
        draws.append(effects)
    loadings, (errors, sizes) = np.hstack(loadings), draw(6, n)
    data["mean"] = data["fixed"] + loadings @ np.hstack(draws)
    data["y"] = data["mean"] + sizes * errors
    ideal = ideal_estimates(data[FIXED.index].assign(constant=1), data["y"], loadings, sizes)
    data.attrs["ideal"] = dict(zip(FIXED.index, zip(*ideal, strict=True), strict=False))
    return f"y ~ between + within + {random}", data


def studies_variances(kind, groups):
    return kind == "Clean" and groups >= 10


def intervals(design, kind, groups, data, results, rng):
    """Yield the name of each interval, its limits, and the truth or the ideal estimate."""
    choose = partial(results.get_robustcov_results, "nonrobust")
    variants = {
        "z": results,
        "Satterthwaite": choose(use_t=True),
        "Kenward-Roger": choose(df_method="kenward-roger"),
    }
    if design.startswith("ICC") and groups == 10:
        mean, noise = data["mean"].to_numpy(), rng.normal(size=(2, len(data)))
        for name, variant in variants.items():
            known = variant.get_prediction(include_re=True)
            yield f"Known group's mean: {name}", known.conf_int(), mean
            yield f"New row, known group: {name}", known.conf_int(obs=True), mean + noise[0]
            row = data["fixed"].to_numpy() + noise[0] + DESIGNS[design][1][0] * noise[1]
            yield f"New row, new group: {name}", variant.get_prediction().conf_int(obs=True), row
        wide = results.get_prediction(include_re=True, method="robustlmm")
        yield "Known group's mean: robustlmm's", wide.conf_int(), mean
    if design in ("ICC 0.2", "Slope"):
        variants["G1, z"] = results.get_robustcov_results()
        variants["CR2, t"] = results.get_robustcov_results(correction="CR2", use_t=True)
    for name, variant in variants.items():
        for term, limits in variant.conf_int().loc[FIXED.index].iterrows():
            yield f"{term.title()}: {name}", limits, data.attrs["ideal"][term]
    if studies_variances(kind, groups):
        spreads = DESIGNS[design][1]
        names = *("Intercept's sd", "Second sd", "Correlation")[: len(spreads)], "Residual sd"
        for label, fit in (("robust", results), ("REML", results.model.fit_classical())):
            rows = zip(names, fit.conf_int_variances().to_numpy(), [*spreads, 1], strict=True)
            yield from ((f"{name}: {label}", limits, truth) for name, limits, truth in rows)
            shares = [1, np.mean(data["within"] ** 2) if design == "Slope" else 1]
            random = np.square(spreads[:2]) @ shares[: len(spreads)]
            if design == "Slope":
                random += 2 * np.prod(spreads) * data["within"].mean()
            yield f"ICC: {label}", fit.conf_int_icc(), random / (1 + random)


def outcomes(cell, data, results, rng):
    """Return, for each interval, whether it covers and how wide it is."""
    found = {}
    for name, limits, truth in intervals(*cell, data, results, rng):
        lower, upper = np.asarray(limits).T
        if isinstance(truth, tuple):
            covered = chance_to_cover(lower, upper, *truth)
        else:
            covered = np.mean((lower <= truth) & (truth <= upper))
        found[name] = covered, np.median(upper - lower)
    return found


def task(cell, generators):
    for rng in generators:
        formula, data = data_set(*cell, rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an unconverged fit counts like any other
            found = outcomes(cell, data, rlmm(formula, data).fit(), rng)
        yield found


def report(runs):
    """Print a table for each interval, from each cell's list of `outcomes`."""
    table = pd.DataFrame(
        (name, design, f"{kind}: {groups}", *outcome)
        for (design, kind, groups), own in runs.items()
        for run in own
        for name, outcome in run.items()
    ).groupby([0, 1, 2], sort=False)
    cells = (100 * table[3].mean()).map("{:.1f}".format)
    cells += (100 * table[3].sem()).map(" +-{:.1f}".format) + table[4].median().map(
        " ({:.2f})".format
    )
    for name, own in cells.groupby(level=0):
        designs, columns = own.index.unique(1), own.index.unique(2)
        print_header(f"{name}, per cent (median width)", *columns)
        for design in designs:
            print_row(design, *(own[name, design, column] for column in columns))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--variances", type=int, default=400, help="replicates where those count")
    parser.add_argument("--jobs", type=int, default=-1)
    given, runs = parser.parse_args(), {}
    for seed, cell in enumerate(CELLS):
        count = given.variances if studies_variances(*cell[1:]) else given.replicates
        runs[cell] = replicate(partial(task, cell), count, rng=seed, n_jobs=given.jobs, batch=25)
    report(runs)


if __name__ == "__main__":
    main()
