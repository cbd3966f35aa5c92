"""Time the default robust fit against MixedLM and, when R is installed, lme4.

    python benchmarks/speed.py [WORKLOAD ...] [--csv FILE FORMULA] [--mixedlm-rows N]

Every fit runs from formula to results in a process of its own. Short fits are the best of five.
"""

import argparse
import re
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import pandas as pd
from measuring import in_new_process, peak_gb, print_header, print_row, repeated
from workloads import WORKLOADS


def ours(formula, path):
    from statsmodels_rlmm import rlmm

    data = pd.read_pickle(path)
    results, times = repeated(lambda: rlmm(formula, data).fit())
    assert results.converged
    return times, peak_gb()


def mixedlm(formula, path):
    """Time MixedLM, which takes one factor or two nested ones in reasonable time."""
    import statsmodels.formula.api as smf

    match = re.fullmatch(r"([^(]*) \+ \(([^|]*)\|(\w+)(?:/(\w+))?\)", formula)
    if not match:
        return None
    fixed, effects, outer, inner = match.groups()
    options = {"groups": outer, "re_formula": effects}
    if inner:
        options["vc_formula"] = {inner: f"0 + C({inner})"}
    data = pd.read_pickle(path)
    with warnings.catch_warnings(record=True):
        return min(repeated(lambda: smf.mixedlm(fixed, data, **options).fit())[1])


def lme4(formula, data, folder):
    """Return lme4's time and peak memory, or None without it."""
    if not shutil.which("Rscript"):
        return None, None
    data.to_csv(folder / "data.csv", index=False)
    command = ["Rscript", Path(__file__).with_name("lme4.R"), folder / "data.csv", formula]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    return (None, None) if run.returncode else map(float, run.stdout.split())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help=", ".join(WORKLOADS))
    parser.add_argument("--csv", nargs=2, metavar=("FILE", "FORMULA"), help="add your own data")
    parser.add_argument("--mixedlm-rows", type=int, default=110_000, help="skip it beyond these")
    arguments = parser.parse_args()
    chosen = {name: WORKLOADS[name] for name in arguments.names or WORKLOADS}
    if arguments.csv:
        file, text = arguments.csv
        chosen[Path(file).stem] = lambda: (text, pd.read_csv(file))
    print_header(
        *("Workload", "Rows", "Seconds", "First fit adds", "Peak GB"),
        *("MixedLM s", "Ratio", "lme4 s", "Ratio", "lme4 GB"),
    )
    for name, make in chosen.items():
        formula, data = make()
        with tempfile.TemporaryDirectory() as folder:
            data.to_pickle(path := Path(folder) / "data.pickle")
            times, memory = in_new_process(ours, formula, path)
            wanted = len(data) <= arguments.mixedlm_rows
            python_time = in_new_process(mixedlm, formula, path) if wanted else None
            r_time, r_memory = lme4(formula, data, Path(folder))
        best, peers = min(times), []
        for seconds in (python_time, r_time):
            peers += [f"{seconds:.3g}", f"{best / seconds:.2g}"] if seconds else ["", ""]
        first = f"{times[0] - best:.2f}" if len(times) > 1 else ""
        own = f"`{name}`", f"{len(data):,}", f"{best:.3g}", first, f"{memory:.2f}"
        print_row(*own, *peers, f"{r_memory:.2f}" if r_memory else "")


if __name__ == "__main__":
    main()
