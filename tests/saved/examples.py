"""One public object of each kind, and the numbers that it must still give after loading.

``python -m tests.saved.examples FOLDER`` saves them with the installed package. Run it once for
each new format, into a new folder. `format_1/` was written by release 0.1.0.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
from statsmodels.regression.mixed_linear_model import MixedLM

from statsmodels_rlmm import Ransac, RobustMixedLM, anova, compare, mixedlm_derivatives, norms, rlmm

from ..datasets import load

NEW = {"Days": [1.0, 4.0], "late": ["no", "yes"], "Subject": [308, 999]}
GRID = np.array([0.3, 1.5, 2.9, 7.0])


def examples():
    """Return the objects by name. Costly parts are computed first, since they were saved too."""
    data = load("sleepstudy").query("Days % 2 == 0")
    data["late"] = np.where(data["Days"] > 4, "yes", "no")
    small, large = (
        rlmm(f"Reaction ~ Days + late + {random}", data)
        for random in ("(1|Subject)", "(Days||Subject)")
    )
    crossed = rlmm("diameter ~ 1 + (1|plate) + (1|sample)", load("penicillin"))
    slope = rlmm("Reaction ~ Days + (Days|Subject)", data)
    used = slope.fit("DAStau", use_t=True)
    used.summary()
    bare = small.fit("DAStau", use_t=True)
    bare.remove_data()
    mixed = MixedLM(data["Reaction"], data[["Days"]], data["Subject"]).fit()
    sandwich = small.fit("DAStau", cov_type="cluster", cov_kwds={"correction": "CR2"}, use_t=True)
    untested = rlmm("Reaction ~ Days + (Days|Subject)", data)
    computed = untested.fit("DASvar").get_influence()
    computed.summary_frame()
    return {
        "results_with_t": used,
        "results_classical": crossed.fit_classical(use_t=True),
        "results_high_breakdown": small.fit("DAStau", setting="RSEhb"),
        "results_unwrapped": small.fit("DASvar")._results,
        "bare_results": bare,
        "model_formula": large,
        "model_arrays": RobustMixedLM(data["Reaction"], data[["Days"]], data["Subject"]),
        "data": small.data,
        "bootstrap_wild": small.fit("DAStau").bootstrap(40, rng=1),
        "bootstrap_robust": used.bootstrap(20, "parametric", "robust", rng=1),
        "anova_wald": anova(used),
        "anova_score": anova(small.fit("DASvar"), large.fit("DASvar"), "score", nsim=9, rng=1),
        "ransac": Ransac(10, 5, 2, 3),
        "diagnostics": small.fit("DASvar", start_params=Ransac(10, n_starts=2)).ransac,
        "prediction": used.get_prediction(NEW, include_re=True),
        "marginal_means": small.fit("DAStau", use_t=True).marginal_means("late"),
        "marginal_sandwich": sandwich.marginal_means("late"),
        "influence_rows": computed,
        "influence_groups": crossed.fit("DAStau").get_influence("plate"),
        "comparison": compare(mixed, small.fit("DAStau")),
        "derivatives": mixedlm_derivatives(untested.fit_classical(reml=False), "sd"),
        "summary": used.summary(),
        "norm_huber": norms.SmoothHuber(1.5, 8),
        "norm_lqq": norms.LQQ(),
        "norm_ggw": norms.GGW(),
        "norm_optimal": norms.Optimal(1.2),
        "norm_squared": norms.Squared(norms.SmoothHuber(2.28)),
    }


READERS = {
    "results": lambda fit: [
        fit.conf_int(),
        fit.variance_components()["sd_corr"],
        fit.weights,
        fit.df_satterthwaite(),
    ],
    "bare": lambda fit: [fit.conf_int(), fit.predict(NEW, include_re=True), fit.icc],
    "model": lambda model: [model.fit("DASvar").params],
    "data": lambda data: [data.exog, data.frame["Days"]],
    "bootstrap": lambda boot: [
        boot.replicates,
        boot.conf_int(),
        boot.conf_int(method="bca").iloc[:2],
        boot.n_boundary,
    ],
    "anova": lambda table: (
        [table, len(table.distribution), table.n_boundary]
        + [each for each in (table.replicates, table.contributions) if each is not None]
    ),
    "ransac": lambda each: [each.max_draws, each.patience, each.n_starts, each.max_tries],
    "diagnostics": lambda each: [each.consensus, each.start_params, each.n_draws],
    "prediction": lambda each: [each.summary_frame()],
    "marginal": lambda each: [each.summary_frame(), each.pairwise()],
    "influence": lambda each: [each.summary_frame(), each.joint_distance],
    "comparison": lambda each: [each.summary_frame()],
    "derivatives": lambda each: [each.cov_params()],
    "summary": lambda each: [list(map(ord, each.as_text()))],
    "norm": lambda norm: [norm.rho(GRID), norm.psi(GRID), norm.weights(GRID)],
}


def numbers(name, example):
    pieces = READERS[name.partition("_")[0]](example)
    return np.concatenate([np.asarray(piece, float) for piece in pieces], axis=None)


if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {}
    for name, example in examples().items():
        saved = pickle.dumps(example, 4)
        (folder / f"{name}.pickle").write_bytes(saved)
        expected[name] = [float(f"{x:.10g}") for x in numbers(name, pickle.loads(saved))]
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
