"""Time the default robust fit against a peer's classical fit, or a simpler fit of ours.

    python benchmarks/speed.py [WORKLOAD ...] [--csv FILE FORMULA]

Fits run from formula to results. Each workload gets a process of its own, in which the two take
turns, and the ratio is the median of the pairs. A peer that is not installed is left out.
"""

import argparse
import importlib.util
import re
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import in_new_process, peak_gb, print_header, print_row, timed
from workloads import RESIDUAL_WORKLOADS, WORKLOADS

from statsmodels_rlmm import rlmm

MOST_PAIRS, FEWEST_PAIRS, SECONDS = 11, 3, 10  # pairs go on for so long
LME4_CROSSED_ROWS = 110_000  # beyond, it takes many minutes
DEFAULT = (
    *("sleepstudy", "slope_1k", "intercept_100k", "slope_100k", "intercept_1m", "slope_1m"),
    *("chem97", "insteval", "crossed_1m", "worker_firm_600k", "dummies_500", *RESIDUAL_WORKLOADS),
)


def ours(formula, data, classical=False, **residual):
    model = rlmm(formula, data, **residual)
    results = model.fit_classical(use_t=True) if classical else model.fit()
    assert results.converged


def in_python(function, *arguments, **options):
    return timed(partial(function, *arguments, **options))[1]


def in_r(package, formula, data):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(file := Path(folder) / "data.csv", index=False)
        command = ["Rscript", Path(__file__).with_name("peer.R"), package, file, formula]
        try:
            return float(subprocess.check_output(command, stderr=subprocess.DEVNULL))
        except (OSError, subprocess.CalledProcessError):
            return np.nan


def mixedlm_rs(data, fixed, effects, groups):
    from mixedlm_rs import mixedlm

    mixedlm(fixed, data, groups=groups, re_formula=effects).fit()


def gpboost(data, *factors):
    from gpboost import GPModel

    GPModel(group_data=data[list(factors)]).fit(data["y"], X=data.assign(one=1.0)[["one", "x"]])


def yardstick(name, formula, data):
    """Return the name of the fastest peer that can fit a workload, and what times it."""
    one_factor = re.fullmatch(r"([^(]*) \+ \(([^|]*)\|(\w+)\)", formula)
    crossed = re.fullmatch(r"y ~ x \+ \(1\|(\w+)\) \+ \(1\|(\w+)\)", formula)
    if name == "mmrm_8k":
        return "mmrm", partial(in_r, "mmrm", f"{formula} + us(visit | g)", data)
    if name == "series_1m":
        residual = RESIDUAL_WORKLOADS[name][1]
        return "A tenth of it", partial(in_python, ours, formula, data[:100_000], **residual)
    if name in RESIDUAL_WORKLOADS:
        return "Without `ar1`", partial(in_python, ours, formula, data)
    if name == "dummies_500":
        return "Without the dummies", partial(in_python, ours, *WORKLOADS["dummies_0"]())
    if one_factor and importlib.util.find_spec("mixedlm_rs"):
        return "mixedlm-rs", partial(in_python, mixedlm_rs, data, *one_factor.groups())
    if crossed and importlib.util.find_spec("gpboost"):
        return "GPBoost", partial(in_python, gpboost, data, *crossed.groups())
    if crossed and len(data) > LME4_CROSSED_ROWS:
        return "", lambda: np.nan
    return "lme4", partial(in_r, "lme4", formula, data)


def measure(name, make, options):
    warnings.simplefilter("ignore")
    formula, data = make()
    own = partial(in_python, ours, formula, data, **options)
    first, memory = own(), peak_gb()
    peer, theirs = yardstick(name, formula, data)
    pairs = [(first if first > SECONDS else own(), theirs())]
    while len(pairs) < MOST_PAIRS and np.nansum(pairs) < SECONDS * (
        1 + 2 * (len(pairs) < FEWEST_PAIRS)
    ):
        pairs.append((own(), theirs()))
    seconds, ratio = np.median([(a, a / b) for a, b in pairs], axis=0)
    compared = ("", "") if np.isnan(ratio) else (peer, f"{ratio:.2g}")
    return f"`{name}`", f"{len(data):,}", f"{seconds:.2g}", f"{memory:.2f}", *compared


def main():
    known = {name: (make, {}) for name, make in WORKLOADS.items()} | RESIDUAL_WORKLOADS
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help=", ".join(known))
    parser.add_argument("--csv", nargs=2, metavar=("FILE", "FORMULA"), help="add your own data")
    arguments = parser.parse_args()
    chosen = {name: known[name] for name in arguments.names or DEFAULT}
    if arguments.csv:
        chosen[Path(arguments.csv[0]).stem] = partial(from_csv, *arguments.csv), {}
    print_header("Workload", "Rows", "Seconds", "Peak GB", "Yardstick", "Time over its")
    for name, (make, options) in chosen.items():
        print_row(*in_new_process(measure, name, make, options))


def from_csv(file, formula):
    return formula, pd.read_csv(file)


if __name__ == "__main__":
    main()
