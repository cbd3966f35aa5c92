"""What the summary says, and that nothing else changes it."""

import re

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib import summary2

from statsmodels_rlmm import rlmm

from .. import cases
from ..datasets import load


def test_contents():
    results = cases.fit("penicillin_contaminated")
    assert isinstance(results._results, LikelihoodModelResults)
    assert isinstance(results.summary(), summary2.Summary)
    text = " ".join(str(results.summary()).split())
    for part in [
        "No. Groups (plate): 24",
        "Covariance Type: model-based",
        "Intercept 22.9970 0.9112",
        "plate Intercept 0.9209 0.9596",
        "Residual 0.3282 0.5729",
        "Rows 144 20",
        "plate 24 4 1 g (0.23)",
        "smoothed Huber (k=1.345, s=10), squared",
    ]:
        assert part in text


@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("dyestuff2_boundary", "singular"),
        ("visits_cs", "cs (compound symmetry), with unequal"),
        ("visits_ar1_hom", "ar1 (AR(1)), with equal"),
        ("panel_design_weights", "Design (Mallows)"),
    ],
)
def test_notes(name, part):
    assert part in " ".join(str(cases.fit(name).summary()).split())


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1, 1e4])
def test_decimal_points_line_up(unit):
    data = load("sleepstudy").eval(f"x = Days * {unit}")
    results = rlmm("Reaction ~ x + (x || Subject)", data).fit_classical()
    assert results.cov_type == "nonrobust"
    for block in re.split(r"\n[-=]+(?:\n|$)", str(results.summary()))[2:4]:
        points = {tuple(m.start() for m in re.finditer(r"\.", r)) for r in block.splitlines()[1:]}
        assert len(points) == 1
    printed = results.summary().tables[1][["Coef.", "Std.Err."]].astype(float)
    assert printed.to_numpy() == pytest.approx(np.c_[results.params, results.bse], rel=0.05)


def test_dropped_rows_are_counted_and_labels_stay_text():
    data = load("sleepstudy").rename(columns={"Days": "<b>a_b & 5%$"})
    data["Subject"] = "<i>" + data.Subject.astype(str)
    data.loc[:2, "Reaction"] = np.nan
    summary = rlmm("Reaction ~ Q('<b>a_b & 5%$') + (1|Subject)", data).fit().summary()
    assert "Dropped (missing): 3" in " ".join(str(summary).split())
    assert "&lt;b&gt;a_b &amp; 5%" in summary.as_html()
    assert "<i>" not in summary.as_html()
    assert r"\textless{}b\textgreater{}a\_b \& 5\%\$" in summary.as_latex()


def test_later_calls_change_neither_summary_nor_data_nor_random_state():
    data = load("sleepstudy")
    original, state = data.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    results = rlmm("Reaction ~ Days + (Days|Subject)", data).fit(design_weights="mcd")
    before = str(results.summary())
    results.t_test("Days = 10", use_t=True)
    results.get_robustcov_results(correction="CR2").summary()
    results.get_influence().summary_frame()
    results.bootstrap(20, rng=0)
    weights, effects = results.weights, results.ranef["Subject"]
    weights.iloc[0] = effects.iloc[0, 0] = -1
    assert str(results.summary()) == before
    assert_frame_equal(data, original)
    assert np.array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_array_model_gives_arrays():
    data = load("sleepstudy")
    model = cases.model("sleepstudy_intercept")
    results = type(model)(model.endog, model.exog, data.Subject.to_numpy()).fit()
    assert isinstance(results.params, np.ndarray)
    assert results.cov_params(column=1) == pytest.approx(results.bse[1] ** 2)
    assert results.params == pytest.approx(cases.fit("sleepstudy_intercept").params.to_numpy())
    assert "Group" in str(results.summary())
