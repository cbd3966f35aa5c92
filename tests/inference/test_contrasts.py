"""Contrasts of marginal means, their weights, added controls, and their plot."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import rlmm
from statsmodels_rlmm._inference.studentized_range import StudentizedMaximum, StudentizedRange

from .support import recorded, with_factors

pytestmark = pytest.mark.filterwarnings("ignore:These fixed-effect columns")
EMMEANS = recorded("emmeans_contrasts")


def table_of(name):
    data = with_factors()
    if name == "control":
        treated = data["a"] != "p"
        data["b"], data["z"] = data["b"].where(treated, "none"), "z" + data["z"].astype(str)
        data["treated"] = np.where(treated, "yes", "no")
    return data


@cache
def fit(formula, data="growth", weights=None, use_t=False):
    return rlmm(f"{formula} + (1|g)", table_of(data), weights=weights).fit_classical(use_t=use_t)


@pytest.mark.parametrize("name", EMMEANS)
def test_equals_emmeans(name):
    case = EMMEANS[name]
    means = fit(case["formula"], case["data"], case.get("prior")).marginal_means(
        case["factor"], case.get("by"), case.get("at"), weights=case["weights"]
    )
    contrasts = means.contrast(case["spec"], control=case.get("ref"))
    for table, key in [(means.summary_frame(), "summary"), (contrasts, "contrasts")]:
        expected = pd.DataFrame({column: np.ravel(each) for column, each in case[key].items()})
        assert_allclose(table.iloc[:, :2], expected.iloc[:, :2], rtol=1e-5, atol=1e-6)
        simulated = key == "contrasts" and case["spec"] in ("control", "consecutive")
        assert_allclose(table["pvalue"], expected["pvalue"], atol=2e-3 if simulated else 1e-5)
        for limit in ("ci_lower", "ci_upper"):
            misses = (table[limit].to_numpy() - expected[limit]) / expected["std_err"]
            assert misses.abs().max() < (0.01 if simulated else 1e-4)


@pytest.mark.parametrize("count", [2, 5, 20])
def test_dunnetts_distribution_equals_its_integral_far_into_the_tail(count):
    def tail(limit):
        def given(z):
            single = stats.norm.sf(limit * 2**0.5 - z) + stats.norm.sf(limit * 2**0.5 + z)
            return stats.norm.pdf(z) * -np.expm1(count * np.log1p(-min(single, 1 - 1e-16)))

        return 2 * integrate.quad(given, 0, 12, epsabs=0, epsrel=1e-6)[0]

    law, limits = StudentizedMaximum((1 + np.eye(count)) / 2), np.array([0.4, 1.1, 2.4, 3.9, 7.3])
    assert_allclose(law.sf(limits * 2**0.5, np.full(5, np.inf)), list(map(tail, limits)), 5e-3)


def test_the_maximum_over_all_pairs_is_the_range():
    first, second = np.triu_indices(5, 1)
    pairs, df = np.eye(5)[first] - np.eye(5)[second], np.array([2, 11.5, np.inf])
    critical = StudentizedMaximum(pairs @ pairs.T / 2).isf(0.05, df)
    assert_allclose(critical, StudentizedRange(5).isf(0.05, df), rtol=2e-3)


def test_labels_and_custom_weights_by_level():
    means = fit("y ~ a * b", use_t=True).marginal_means("a", at={"a": list("pqr")})
    for spec, labels in [
        ("reverse", ["q - p", "r - p", "r - q"]),
        ("control", ["q - p", "r - p"]),
        ("consecutive", ["q - p", "r - q"]),
    ]:
        assert means.contrast(spec).index.tolist() == labels
    expected = means.contrast("reverse", "none").loc[["r - p"]]
    for weights in ([-1, 0, 1], {"r": 1, "p": -1}, pd.Series({"r": 1, "q": 0, "p": -1})):
        pd.testing.assert_frame_equal(means.contrast({"r - p": weights}), expected)


def test_weights_that_do_not_cancel_keep_the_offset():
    results = rlmm("y2 ~ a + (1|g)", with_factors().eval("off = off + 9"), offset="off")
    means = results.fit_classical().marginal_means("a")
    assert_allclose(means.contrast({"p": {"p": 1}}), means.summary_frame().iloc[:1])


def test_interaction_contrasts_are_the_treatment_coded_coefficients():
    results = fit("y ~ a * b", use_t=True)
    table = results.marginal_means(["a", "b"]).contrast("interaction")
    row = table.loc[("p - r", "u - w"), ["estimate", "pvalue"]]
    assert_allclose(row, [results.params["a[T.r]:b[T.w]"], results.pvalues["a[T.r]:b[T.w]"]])
    pd.testing.assert_frame_equal(results.marginal_means("b", "a").contrast("interaction"), table)


def test_proportional_weights_average_the_predictions_of_the_rows():
    results, data = fit("y ~ a * b * z + b * x"), with_factors()
    expected = [results.predict(data.assign(a=a, x=1.0)).mean() for a in "pqrs"]
    means = results.marginal_means("a", at={"x": 1}, weights="proportional")
    assert_allclose(means.summary_frame()["estimate"], expected)
    slope = results.marginal_slopes("x", weights="proportional").summary_frame()["estimate"]
    assert_allclose(slope, (results.predict(data.eval("x = x + 1")) - results.predict()).mean())


def test_an_added_control_needs_no_factor_of_its_own():
    results = fit("y ~ z + x + a * b", "control")
    expected = fit("y ~ z + x + treated / (a * b)", "control")
    for factor in ("a", "b", ["a", "b"]):
        one, two = (each.marginal_means(factor).summary_frame() for each in (results, expected))
        pd.testing.assert_frame_equal(one, two, rtol=1e-5)
    assert len(one) == 10 and one.notna().all(axis=None)
    means = pickle.loads(pickle.dumps(results.marginal_means(["a", "b"])))
    assert "separate sets" in repr(means) and "separate sets" in means._repr_html_()
    assert means.contrast("control").index[0] == "q u - p none"
    assert len(means.contrast("interaction")) == 9
    assert results.marginal_means("a", by="b").pairwise().index.unique("b").tolist() == list("uvw")
    with pytest.raises(ValueError, match="no combination"):
        results.marginal_means("a", at={"a": "p", "b": "u"})


def test_an_empty_cell_beside_a_control_stays_unknown():
    data = table_of("control").query("a != 'q' or b != 'u'")
    results = rlmm("y ~ a * b + (1|g)", data).fit_classical()
    with pytest.warns(ValueWarning, match="estimates for 'q', which"):
        table = results.marginal_means("a").contrast("control")
    assert table["pvalue"].isna().tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["dunnett"], {}, "spec must be one of"),
        ([[1, -1, 0, 0]], {}, "dict of named weights"),
        (["control", "tukey"], {}, "all pairs only"),
        (["control"], {"control": "placebo"}, "control names 'placebo'"),
        (["pairwise"], {"control": "p"}, "no effect"),
        (["interaction"], {}, "two factors"),
        ([{"c": [1, -1]}], {}, "'c' needs a finite weight for each of 'p', 'q', 'r', 's'"),
        ([{"c": [0, 0, 0, 0]}], {}, "not all 0"),
        ([{"c": {"p": 1, "t": -1}}], {}, "'c' names 't'"),
    ],
)
def test_bad_contrasts(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        fit("y ~ a * b").marginal_means("a").contrast(*arguments, **options)


def test_the_plot_draws_each_estimate_with_its_interval():
    means, ax = fit("y ~ a * b").marginal_means("a", by="b"), Figure().subplots()
    assert means.plot(0.1, ax) is ax.figure
    assert [tick.get_text() for tick in ax.get_xticklabels()] == list("pqrs")
    assert ax.get_ylabel() == "Mean of y (90% interval)"
    for level, bars in zip("uvw", ax.containers, strict=True):
        expected = means.summary_frame(0.1).loc[level]
        assert bars.get_label() == level
        assert_allclose(bars.lines[0].get_ydata(orig=False), expected["estimate"])
        limits = np.array(bars.lines[2][0].get_segments())[..., 1]
        assert_allclose(limits, expected[["ci_lower", "ci_upper"]])


def test_many_values_of_a_covariate_make_a_curve():
    values, ax = np.linspace(2, -2, 15), Figure().subplots()
    means = fit("y ~ a * b + x").marginal_means("x", at={"x": values})
    means.plot(ax=ax)
    assert_allclose(ax.lines[0].get_xydata()[::-1].T, [values, means.summary_frame()["estimate"]])
