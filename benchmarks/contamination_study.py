"""Compare the settings: efficiency on clean data, and bias and coverage as the data go bad.

    python benchmarks/contamination_study.py [PART ...] [--times N] [--jobs N] [--cache DIR]

`PARTS` lists the parts, and `contaminated.py` has the data. Each fit is paired with REML on the
good rows of the same data, which takes most of the noise out of a bias. "shifts" redraws the
manual's picture.
"""

import argparse
import pickle
import warnings
import zlib
from dataclasses import replace
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from contaminated import ERRORS, FIXED, RANDOM, Layout, reaction_times
from ideal import chance_to_cover
from measuring import print_header, print_row

from statsmodels_rlmm import rlmm
from statsmodels_rlmm._utils.parallel import replicate

COEFFICIENTS = ["Intercept", "x", "z"]
PARTS = ["gross", "harder", "clean", "others", "shifts", "alarms", "skew"]
SHIFTS = (2, 4, 5, 6, 8, 12)
HARMS = [(share, kind) for share in (0.1, 0.3) for kind in ("rows", "groups")]
SHIFTED = {Layout("intercept"): ("RSEn", "RSEhb", "RSEmm"), Layout("slope"): ("RSEmm",)}
STYLES = {"Default": "o-k", "RSEhb": "s-C1", "RSEmm": "^-C0", "RSEmm, with slopes": "v:C0"}
PICTURE = Path(__file__).parents[1] / "docs/images/shifts.png"
NAMES = {"RSEn": "Default"}


def measure(results, ideal):
    """Return what the tables need of one fit."""
    table, rejected = results.variance_components(), results.rejected.to_numpy()
    limits = results.conf_int().loc[COEFFICIENTS].to_numpy().T
    return {
        "fixed": results.params[COEFFICIENTS].to_numpy(),
        "deviations": table["sd_corr"][table["name2"] == ""].to_numpy(),
        "rejected": rejected.mean(),
        "groups": sum((w.min(axis=1) == 0).sum() for w in results.re_weights.values()),
        "converged": results.converged,
        "covered": chance_to_cover(*limits, *ideal),
    }


def fit_all(layout, kind, share, shift, settings, use_t, generators):
    outcomes = []
    for rng in generators:
        data, outcome = layout.draw(rng, kind, share, shift), {}
        ideal = layout.ideal(data)
        for setting in settings:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                if setting == "REML":
                    results = rlmm(layout.formula, data[~data.bad]).fit_classical(use_t=use_t)
                else:
                    results = rlmm(layout.formula, data).fit(setting=setting, use_t=use_t)
            alarm = any("broken down" in str(warning.message) for warning in caught)
            outcome[setting] = measure(results, ideal) | {"alarm": alarm}
        outcomes.append(outcome)
    return outcomes


def fit_times(generators):
    models = [rlmm("y ~ x + (1 | g)", reaction_times(rng)) for rng in generators]
    with warnings.catch_warnings(record=True):
        fits = [(m.fit_classical(), m.fit(), m.fit(setting="RSEmm")) for m in models]
    return [[*(each.params["x"] for each in three), three[2].rejected.mean()] for three in fits]


class Study:
    def __init__(self, times, jobs, cache):
        self.times, self.jobs, self.cache = times, jobs, cache

    def run(self, count, function, *arguments):
        """Return the outcomes of `function`, each cell with seeds of its own."""
        count, seed = round(count * self.times), zlib.crc32(repr(arguments).encode())
        file = self.cache and self.cache / f"{seed}-{count}.pickle"
        if file and file.exists():
            return pickle.loads(file.read_bytes())
        task = partial(function, *arguments)
        outcomes = replicate(task, count, rng=seed, n_jobs=self.jobs, batch=5)
        if file:
            file.write_bytes(pickle.dumps(outcomes))
        return outcomes

    def cell(self, count, layout, settings, kind="rows", share=0, shift=15, use_t=False):
        """Return, by setting and measure, an array over the data sets."""
        outcomes = self.run(count, fit_all, layout, kind, share, shift, settings, use_t)
        frames = {s: pd.DataFrame([each[s] for each in outcomes]) for s in settings}
        for setting, frame in frames.items():
            if not frame["converged"].all():
                print(f"{(~frame['converged']).sum()} unconverged: {setting}, {layout}, {kind}")
        return {s: {k: np.stack(v) for k, v in frame.items()} for s, frame in frames.items()}

    def gross(self):
        """RSEmm with 30% gross errors: the largest median biases, the coverage and the failures."""
        extra = {"slope": ["slopes"], "nested": ["subgroups"], "crossed": ["subgroups"]}
        self._tabulate(
            (Layout(name), kind, 0.3, 50)
            for name in RANDOM
            for kind in ["rows", "groups", "leverage", *extra.get(name, [])]
        )

    def harder(self):
        """The same for designs in which the start is hard to find."""
        self._tabulate(
            (layout, kind, 0.3, 50)
            for layout, kind in (
                (Layout("intercept", group_sd=20), "rows"),
                (Layout("crossed", group_sd=20), "subgroups"),
                (Layout("intercept", rows=30, dummies=40), "rows"),
                (Layout("intercept", rows=3), "rows"),
                (Layout("intercept", groups=10), "groups"),
            )
        )

    def _tabulate(self, rows):
        heads = "Fixed effects", "Standard deviations", "Coverage", "REML's", "Missed"
        print_header("Design", "Bad", "Data sets", *heads)
        for layout, kind, share, count in rows:
            cell = self.cell(count, layout, ("RSEmm", "REML"), kind, share, use_t=True)
            fixed, deviations = errors(cell, "RSEmm", layout)
            print_row(
                *(layout, f"{share:.0%} {kind}", len(fixed), f"{worst(fixed):.2f}"),
                f"{worst(deviations):.0%}",
                *(f"{cell[name]['covered'].mean(0).min():.1%}" for name in cell),
                np.sum(deviations.max(axis=1) > 0.5),
            )

    def clean(self):
        """Efficiency in per cent of REML's, by mean squared error, and what RSEmm rejects."""
        rows = [*map(Layout, RANDOM), Layout("intercept", 10), Layout("intercept", rows=3)]
        self._efficiencies((layout, 400, ("RSEmm",)) for layout in rows)

    def others(self):
        """The same for the other settings."""
        self._efficiencies([(Layout("intercept"), 200, ("RSEn", "RSEa", "RSEhb"))])

    def _efficiencies(self, rows):
        heads = "Fixed effects", "Standard deviations", "Rows rejected", "Fits that reject a group"
        print_header("Design", "Setting", *heads)
        for layout, count, settings in rows:
            cell = self.cell(count, layout, (*settings, "REML"))
            for setting in settings:
                own, cells = cell[setting], []
                for name, truth in (("fixed", FIXED), ("deviations", layout.deviations)):
                    best, found = (np.square(c[name] - truth).mean(0) for c in (cell["REML"], own))
                    cells.append(", ".join(f"{100 * ratio:.0f}" for ratio in best / found))
                shares = f"{own['rejected'].mean():.2%}", f"{np.mean(own['groups'] > 0):.0%}"
                rejects = setting == "RSEmm"
                print_row(
                    layout, NAMES.get(setting, setting), *cells, *(s * rejects for s in shares)
                )

    def shifts(self):
        """The largest median biases by the size of the shift, and how often the default warns."""
        figure, axes = plt.subplots(2, 4, figsize=(9, 4.8), sharex=True, layout="constrained")
        print_header("Bad", "Fit", *(f"+{shift}" for shift in SHIFTS))
        for column, (share, kind) in zip(axes.T, HARMS, strict=True):
            harm = f"{share:.0%} of {kind}"
            for layout, settings in SHIFTED.items():
                cells = [self.cell(40, layout, (*settings, "REML"), kind, share, s) for s in SHIFTS]
                for setting in settings:
                    label = NAMES.get(setting, setting) + ", with slopes" * (layout.name == "slope")
                    biases = np.array([[*map(worst, errors(c, setting, layout))] for c in cells])
                    print_row(harm, label, *(f"{fixed:.2f}, {sd:.0%}" for fixed, sd in biases))
                    for ax, bias in zip(column, biases.T * [[1], [100]], strict=True):
                        ax.plot(SHIFTS, bias, STYLES[label], markersize=4, label=label)
                if "RSEn" in settings:
                    alarms = (f"{c['RSEn']['alarm'].mean():.0%}" for c in cells)
                    print_row(harm, "Default warns", *alarms)
            column[0].set(title=harm, ylim=(0, 7.5 * share), xticks=SHIFTS)
            column[1].set(ylim=(0, 800 * share))
        axes[0, 0].set_ylabel("Bias of a fixed effect")
        axes[1, 0].set_ylabel("Bias of a std. dev., %")
        figure.supxlabel("Shift, in residual standard deviations", fontsize="medium")
        figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
        figure.savefig(PICTURE, dpi=110)

    def alarms(self):
        """How often the default says that it has broken down."""
        harms = [("rows", 0.2), ("groups", 0.2), ("leverage", 0.1)]
        print_header("Design", *ERRORS, *(f"{share:.0%} {kind}" for kind, share in harms))
        for layout in (Layout("intercept"), Layout("intercept", 10), Layout("intercept", rows=3)):
            cells = [self.cell(60, replace(layout, errors=name), ("RSEn",)) for name in ERRORS]
            cells += [self.cell(20, layout, ("RSEn",), *harm) for harm in harms]
            alarms = [cell["RSEn"]["alarm"] for cell in cells]
            print_row(layout, *(f"{each.sum()} of {len(each)}" for each in alarms))

    def skew(self):
        """The mean estimate of an effect of 40 ms that lies in the tail of reaction times."""
        *effects, rejected = np.transpose(self.run(40, fit_times))
        print_header("REML", "Default", "RSEmm", "Rows rejected")
        texts = (f"{each.mean():.1f} ± {each.std() / len(each) ** 0.5:.1f}" for each in effects)
        print_row(*texts, f"{rejected.mean():.1%}")


def errors(cell, setting, layout):
    """Return the differences from REML on the good rows: absolute, and relative to the truth."""
    own, best = cell[setting], cell["REML"]
    return own["fixed"] - best["fixed"], (
        own["deviations"] - best["deviations"]
    ) / layout.deviations


def worst(differences):
    return np.abs(np.median(differences, axis=0)).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS)
    parser.add_argument("--times", type=float, default=1, help="multiplies the data sets")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the finished cells")
    given = parser.parse_args()
    study = Study(given.times, given.jobs, given.cache)
    for part in given.parts:
        print(f"\n{getattr(study, part).__doc__}")
        getattr(study, part)()


if __name__ == "__main__":
    main()
