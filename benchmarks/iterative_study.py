"""Compare the iterative solver with the exact one, on designs that are small enough for both.

python benchmarks/iterative_study.py [design ...]
"""

import argparse

import numpy as np
from measuring import print_header, print_row
from workloads import WORKLOADS, worker_firm

from statsmodels_rlmm import rlmm


def precise_workers():
    """The residual standard deviation is a tenth of the firms', so the equations are stiff."""
    formula, data = worker_firm(6_000, 1_000)
    rng = np.random.default_rng(1)
    effects = (
        15 * rng.normal(size=6_000)[data["worker"]] + 10 * rng.normal(size=1_000)[data["firm"]]
    )
    return formula, data.assign(y=data["y"] + effects)


DESIGNS = {
    "crossed_200k": WORKLOADS["crossed_200k"],
    "insteval": WORKLOADS["insteval"],
    "worker_firm_90k": lambda: worker_firm(15_000, 2_250),
    "precise_workers": precise_workers,
}


def measures(results, data):
    """Return what is compared by its ratio."""
    table = results.variance_components()
    return [
        table.loc[table["name2"] == "", "sd_corr"].to_numpy(),
        results.bse.to_numpy(),
        np.asarray(results.get_prediction(data, include_re=True).se_mean),
        results.get_influence().hat_matrix_diag,
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS), help=", ".join(DESIGNS))
    names = (
        "Coefficients (SE)",
        "Standard deviations",
        "Standard errors",
        "Prediction SE",
        "Leverage",
    )
    print_header("Design", *names)
    for name in parser.parse_args().designs:
        formula, data = DESIGNS[name]()
        exact, iterative = (rlmm(formula, data).fit(solver=s) for s in ("exact", "iterative"))
        assert exact.converged and iterative.converged
        pairs = zip(*(measures(each, data[::20]) for each in (exact, iterative)), strict=True)
        gaps = [np.abs(b - a) / np.maximum(a, 1e-12) for a, b in pairs]
        print_row(
            f"`{name}`",
            f"{((iterative.params - exact.params) / exact.bse).abs().max():.5f}",
            *(f"{gap.max():.3%}" for gap in gaps[:2]),
            *(f"{np.median(gap):.2%}, {gap.max():.1%}" for gap in gaps[2:]),
        )


if __name__ == "__main__":
    main()
