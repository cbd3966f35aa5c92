"""One public object of each kind, and the numbers that it must still give after loading.

``python -m tests.saved.examples write FILE`` saves them with the installed package, and ``check``
in place of ``write`` reads them. Write one file for each new format, and never write it again.
Release 0.1.0 wrote `format_1/` from `examples`, and `format_1.xz` from `more_examples`.
"""

import lzma
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.regression.mixed_linear_model import MixedLM

from statsmodels_rlmm import (
    Ransac,
    RobustMixedLM,
    anova,
    bootstrap,
    compare,
    mixedlm_derivatives,
    norms,
    rlmm,
)
from statsmodels_rlmm.norms._families import stretched
from statsmodels_rlmm.norms._redescending import MScale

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


def labelled():
    """Return a panel with the kinds of labels that versions of pandas spell differently."""
    data = load("sleepstudy").query("Days % 3 == 0")
    unit = pd.factorize(data["Subject"])[0]
    return data.assign(
        year=pd.period_range("2001", periods=18, freq="Y")[unit],
        hour=pd.period_range("2001-01-01", periods=18, freq="h")[unit],
        zoned=pd.date_range("2001-03-20", periods=18, tz="Europe/Zurich")[unit],
        ordered=pd.Categorical.from_codes(unit, [f"s{k}" for k in range(20, 0, -1)], True),
        text=[f"s{k}" for k in unit],
        band=pd.cut(unit, 18),
    )


def more_examples():
    """Return objects of other designs. Each has been used, so that its caches are filled."""
    rng, row = np.random.default_rng(0), np.arange(108)
    data = pd.DataFrame({"g": row // 9, "v": row % 3, "h": rng.integers(0, 6, 108)})
    data = data.assign(x=rng.normal(size=108), f=rng.choice(["a", "b"], 108), w=1 + row % 2)
    effects = rng.normal(size=(4, 36))
    random = effects[0, data.g] + effects[1, data.h] + effects[2, 3 * data.g + data.v]
    data["y"] = data.x * (1 + effects[3, data.g]) + random + rng.normal(size=108) / 2

    def fit(random, **options):
        return rlmm(f"y ~ x + f + {random}", data, weights="w").fit("DASvar", **options)

    def structured():
        return rlmm("y ~ center(x) + I(w**2) + cs(0 + C(v) | g)", data)

    def components(code):
        return rlmm("y ~ x", data, groups="g", re_formula="1", vc_formula={"v": code})

    mixed = MixedLM(data["y"], data[["x", "w"]], data["g"]).fit()
    singular = rlmm("y ~ x + (1|g) + (1|f)", data).fit_classical()
    mallows = {"design_weights": np.linspace(0.8, 1, 108), "start_params": Ransac(5)}
    found = {
        "influence_nested": fit("(1|g/v)", **mallows).get_influence("g"),
        "influence_crossed": fit("(x|g) + (1|h)").get_influence(),
        "influence_mixedlm": RobustMixedLM.from_mixedlm(mixed).fit("DAStau").get_influence(),
        "marginal_nested": fit("(1|g/v)", use_t=True).marginal_slopes("x", by="f"),
        "covariances_scalar": fit("(1|g/v)").random_effects_cov,
        "covariances_crossed": fit("(x|g) + (1|h)").random_effects_cov,
        "derivatives_singular": mixedlm_derivatives(singular),
        "derivatives_mixedlm": mixedlm_derivatives(mixed),
        "bootstrap_structured": structured().fit_classical().bootstrap(30, "parametric", rng=1),
        "bootstrap_mixedlm": bootstrap(mixed, 30, rng=1),
        "comparison_components": compare(components("0 + x").fit("DASvar"), fit("(x||g)")),
        "model_structured": structured(),
        "model_components": components("0 + C(v)"),
        "model_matrices": components("0 + center(x)"),
        "norm_stretched": stretched(norms.Squared(MScale()), 2.0),
    }
    for column in labelled().columns[3:]:
        panel = labelled().set_index(labelled()[column].rename("row"))
        found[f"labels_{column}"] = rlmm(f"Reaction ~ Days + (1|{column})", panel).fit("DASvar")
    for name, example in found.items():
        numbers(name, example)
    return found


def newer_examples():
    """Return what came after release 0.1.0."""
    data = load("sleepstudy").query("Days % 2 == 0 and Reaction < 400")
    model = rlmm("Reaction ~ Days + (1|Subject)", data)
    wild = data.assign(Reaction=data["Reaction"] + 900 * (data["Subject"] == 309))
    sandwich = model.fit(cov_type="cluster", cov_kwds={"correction": "CR2"})
    sandwich.remove_data()
    checked = model.fit()
    checked.remove_data()
    row = np.arange(8000)
    dummies = {"y": row % 7, "f": row // 25, "g": row % 25}
    return {
        "dummies": rlmm("y ~ C(f) + (1|g)", dummies),
        "tests_without_data": sandwich,
        "tests_checked": checked,
        "results_automatic": model.fit(use_t=True),
        "results_adjusted": model.fit_classical(df_method="kenward-roger"),
        "results_rejecting": rlmm("Reaction ~ Days + (1|Subject)", wild).fit(setting="RSEmm"),
        "hausman": model.fit().hausman_test(),
        "marginal_geometric": rlmm("np.log(Reaction) ~ C(Days > 4) + (1|Subject)", data)
        .fit_classical()
        .marginal_means("Days", scale="response"),
    }


def residual_examples():
    """Return fits with a residual model, which came with format 3."""
    data = load("sleepstudy").query("Days % 3 == 0")
    data = data.assign(late=data["Days"] > 4, date=pd.to_datetime(data["Days"], unit="D"))

    def model(corr, random="", **options):
        return rlmm(f"Reaction ~ Days {random}", data, corr_formula=corr, **options)

    bare = model("us(Days | Subject)").fit_classical(df_method="kenward-roger")
    bare.remove_data()
    dated = model("ar1(date | Subject)", "+ (1 | Subject)", sigma_formula="late")
    return {
        "residual_ar1": dated.fit(use_t=True),
        "residual_cs": model("cs(Days | Subject)").fit(),
        "residual_toep": model("toep(Days | Subject)").fit_classical(),
        "residual_without_data": bare,
    }


def _residual_numbers(fit):
    new = pd.DataFrame({"Days": [3, 9], "Subject": [308, 999], "late": [False, True]})
    new["date"] = pd.to_datetime(new["Days"], unit="D")
    intervals = fit.get_prediction(new, forecast=fit.model.endog is not None).summary_frame()
    limits = fit.summary().tables[3].iloc[:, 2:]
    return [fit.conf_int(), fit.sigma_params, fit.corr_params, intervals, limits]


def _labelled_numbers(fit):
    (column,) = fit.ngroups
    new = labelled()
    assert fit.resid.index.inferred_type == pd.Index(new[column]).inferred_type
    assert list(fit.resid.index) == list(new[column])
    return [fit.predict(new, include_re=True)]


READERS = {
    "tests": lambda fit: [fit.f_test("Intercept = 250, Days = 9").pvalue],
    "dummies": lambda model: [model.predict(np.arange(model.k_fe))[::500]],
    "residual": _residual_numbers,
    "labels": _labelled_numbers,
    "covariances": lambda each: [next(iter(each.values()))],
    "hausman": lambda test: [test.statistic, test.pvalue],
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


def write(path, found):
    """Save each object's pickle with its numbers."""
    saved = {
        name: (pickle.dumps(each, 4), [float(f"{x:.7g}") for x in numbers(name, each)])
        for name, each in found.items()
    }
    Path(path).write_bytes(lzma.compress(pickle.dumps(saved, 4)))


def read(path):
    return pickle.loads(lzma.decompress(Path(path).read_bytes()))


def check(name, saved, expected):
    """Load an object and compare its numbers. Those that need a new fit set the tolerance."""
    loaded = pickle.loads(saved)
    np.testing.assert_allclose(numbers(name, loaded), expected, 1e-4, 1e-5, err_msg=name)
    return loaded


if __name__ == "__main__":
    if sys.argv[1] == "write":
        write(sys.argv[2], examples() | more_examples() | newer_examples() | residual_examples())
    else:
        for name, entry in read(sys.argv[2]).items():
            check(name, *entry)
