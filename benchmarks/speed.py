"""Time the default robust fit against the classical fits of those peers that are installed.

    python benchmarks/speed.py [WORKLOAD ...] [--csv FILE FORMULA] [--peers NAME ...] [--solver S]

Every fit runs from formula to results in a process of its own. Short fits are the best of five.
"""

import argparse
import importlib.util
import re
import shutil
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import pandas as pd
from measuring import in_new_process, peak_gb, print_header, print_row, repeated
from workloads import WORKLOADS

MIXEDLM_ROWS = LME4_CROSSED_ROWS = 110_000  # beyond, these peers take many minutes


def ours(formula, path, solver):
    from statsmodels_rlmm import rlmm

    data = pd.read_pickle(path)
    results, times = repeated(lambda: rlmm(formula, data).fit(solver=solver))
    assert results.converged
    return times, peak_gb()


def mixedlm(formula, path, module="statsmodels.formula.api"):
    """Time MixedLM, which takes one factor or two nested ones in reasonable time."""
    match = re.fullmatch(r"([^(]*) \+ \(([^|]*)\|(\w+)(?:/(\w+))?\)", formula)
    data, is_compiled = pd.read_pickle(path), module == "mixedlm_rs"
    if not match or (match[4] if is_compiled else len(data) > MIXEDLM_ROWS):
        return None
    fixed, effects, outer, inner = match.groups()
    options = {"groups": outer, "re_formula": effects}
    if inner:
        options["vc_formula"] = {inner: f"0 + C({inner})"}
    build = importlib.import_module(module).mixedlm
    with warnings.catch_warnings(record=True):
        return min(repeated(lambda: build(fixed, data, **options).fit())[1])


def gpboost(formula, path):
    """Time GPBoost on two crossed factors."""
    from gpboost import GPModel

    if not (match := re.fullmatch(r"y ~ x \+ \(1\|(\w+)\) \+ \(1\|(\w+)\)", formula)):
        return None
    data = pd.read_pickle(path).assign(one=1.0)
    groups, exog = data[list(match.groups())], data[["one", "x"]]
    return min(repeated(lambda: GPModel(group_data=groups).fit(data["y"], X=exog))[1])


def lme4(formula, path):
    data = pd.read_pickle(path)
    if formula.count("(1|") > 1 and "/" not in formula and len(data) > LME4_CROSSED_ROWS:
        return None
    data.to_csv(file := path.with_suffix(".csv"), index=False)
    command = ["Rscript", Path(__file__).with_name("lme4.R"), file, formula]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    return None if run.returncode else float(run.stdout)


# Each peer's timer, and whether it is installed.
PEERS = {
    "MixedLM": (mixedlm, True),
    "lme4": (lme4, shutil.which("Rscript")),
    "mixedlm-rs": (partial(mixedlm, module="mixedlm_rs"), importlib.util.find_spec("mixedlm_rs")),
    "GPBoost": (gpboost, importlib.util.find_spec("gpboost")),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help=", ".join(WORKLOADS))
    parser.add_argument("--csv", nargs=2, metavar=("FILE", "FORMULA"), help="add your own data")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--solver", default="auto")
    arguments = parser.parse_args()
    chosen = {name: WORKLOADS[name] for name in arguments.names or WORKLOADS}
    if arguments.csv:
        file, text = arguments.csv
        chosen[Path(file).stem] = lambda: (text, pd.read_csv(file))
    peers = [name for name in arguments.peers if PEERS[name][1]]
    ratios = (f"Time over {name}'s" for name in peers)
    print_header("Workload", "Rows", "Seconds", "First fit adds", "Peak GB", *ratios)
    for name, make in chosen.items():
        formula, data = make()
        with tempfile.TemporaryDirectory() as folder:
            data.to_pickle(path := Path(folder) / "data.pickle")
            times, memory = in_new_process(ours, formula, path, arguments.solver)
            theirs = [in_new_process(PEERS[peer][0], formula, path) for peer in peers]
        best = min(times)
        first = f"{times[0] - best:.2f}" if len(times) > 1 else ""
        own = f"`{name}`", f"{len(data):,}", f"{best:.3g}", first, f"{memory:.2f}"
        print_row(*own, *(f"{best / seconds:.2g}" if seconds else "" for seconds in theirs))


if __name__ == "__main__":
    main()
