"""Show how time and memory grow with the rows, for the fit and for what follows it.

python benchmarks/scaling.py [--plot FILE] [--ten-million]
"""

import argparse
import subprocess
import sys

from measuring import in_new_process, peak_gb, print_header, print_row, timed
from workloads import panel

STEPS = {
    "summary": lambda results, data: str(results.summary()),
    "df": lambda results, data: results.df_satterthwaite(),
    "sandwich": lambda results, data: results.get_robustcov_results().bse,
    "influence": lambda results, data: results.get_influence().summary_frame(),
    "prediction": lambda results, data: results.get_prediction(data, True).summary_frame(),
}
IMPORT = """
import time, statsmodels.api
start = time.perf_counter()
import statsmodels_rlmm
print(time.perf_counter() - start)
"""


def measure(rows, slope, steps):
    """Return the best time of the fit and of each step, and the peak memory."""
    from statsmodels_rlmm import rlmm

    formula, data = panel(rows // 10, 10, slope)
    runs = []
    for _ in range(1 if rows > 10**6 else 3):
        results = None
        results, seconds = timed(lambda: rlmm(formula, data).fit())
        assert results.converged
        runs.append([seconds, *(timed(lambda s=s, r=results: STEPS[s](r, data))[1] for s in steps)])
    return [*map(min, zip(*runs, strict=True)), peak_gb()]


def plot(curves, file):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
    for label, points in curves.items():
        axes.loglog(list(points), [row[0] for row in points.values()], "o-", label=label)
    axes.loglog([1e4, 1e6], [0.02, 2], ":", color="grey", label="proportional to rows")
    axes.set(xlabel="Rows, in groups of about 10", ylabel="Seconds from formula to results")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(file, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", metavar="FILE")
    parser.add_argument("--ten-million", action="store_true", help="needs about 4 GB")
    arguments = parser.parse_args()
    print_header("Model", "Rows", "fit", *STEPS, "Peak GB")
    curves = {"random intercept": {}, "random intercept and slope": {}}
    for slope, (label, points) in enumerate(curves.items()):
        for rows in (10**3, 10**4, 10**5, 10**6):
            points[rows] = in_new_process(measure, rows, slope, list(STEPS))
            print_row(label, f"{rows:,}", *(f"{value:.2g}" for value in points[rows]))
        pairs = zip(points[10**6], points[10**5], strict=True)
        print_row(label, "last ratio", *(f"{large / small:.1f}" for large, small in pairs))
    if arguments.ten_million:
        curves["random intercept"][10**7] = seconds, memory = in_new_process(measure, 10**7, 0, [])
        print(f"\nTen million rows with a random intercept: {seconds:.1f} s, {memory:.1f} GB")
    seconds = min(float(subprocess.check_output([sys.executable, "-c", IMPORT])) for _ in range(3))
    print(f"\nThe import adds {seconds:.2f} s to that of statsmodels.api")
    if arguments.plot:
        plot(curves, arguments.plot)


if __name__ == "__main__":
    main()
