"""Files as people save them, read by `pandas.read_csv`: the same model, or the cause."""

import io

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import RobustMixedLM, rlmm
from tests.spec.support import assert_same_design, panel

FORMULA = "score ~ dose + arm + (1|site)"


@pytest.fixture(scope="module")
def table():
    data = panel(4, 6)
    return pd.DataFrame(
        {
            "site": np.array(["Bern", "Chur", "Gen\xe8ve", "St Gallen"])[data.g],
            "dose": data.x,
            "arm": np.tile(["placebo", "caf\xe9"], 12),
            "score": (1000 + 50 * data.y).round(2),
        }
    )


def read(text, formula=FORMULA):
    return rlmm(formula, pd.read_csv(io.BytesIO(text.encode())))


def csv(table, **options):
    return table.to_csv(index=False, lineterminator="\n", **options)


@pytest.mark.parametrize(
    "save",
    [
        lambda t: "\ufeff" + csv(t).replace("\n", "\r\n"),
        lambda t: csv(t, quoting=1, float_format="%.8e"),
        lambda t: csv(t).replace("\n", ",\n") + ",,,,\n\n",
        lambda t: csv(t.iloc[:, ::-1]),
        lambda t: csv(t) + f"Total,,,{t.score.sum()}\n",
    ],
)
def test_harmless_forms(table, save):
    assert_same_design(read(save(table)), rlmm(FORMULA, table))


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda t: csv(t, sep=";", decimal=","), "Pass sep=';'"),
        (lambda t: csv(t, sep="\t"), r"Pass sep='\\t'"),
        (lambda t: "Trial,,,\n" + csv(t), "header is not the first line"),
        (lambda t: "sep=,\n" + csv(t), "header is not the first line"),
        (lambda t: csv(t).replace("\n", "\n,mg,,points\n", 1), "'score'.*row of units"),
        (lambda t: csv(t).replace(",", ", "), "Did you mean ' score'"),
        (lambda t: csv(t.rename(columns=str.upper)), "Did you mean 'SCORE'"),
        (lambda t: csv(t) + csv(t), "holds 'score', which is not a number"),
    ],
)
def test_misread_files_name_the_cause(table, save, message):
    with pytest.raises(ValueError, match=message):
        read(save(table))


@pytest.mark.parametrize("label", ["Gen\xe8ve", "caf\xe9"])
@pytest.mark.parametrize(
    "spoil",
    [
        "{}.".format,
        "{}\xa0".format,
        "\u200b{}".format,
        "<b>{}</b>&nbsp;".format,
        "**{}**".format,
        "\x1b[32m{}\x1b[0m".format,
        lambda label: label.replace("\xe8", "e\u0300").replace("\xe9", "e\u0301"),
        lambda label: chr(ord(label[0]) + 0xFEE0) + label[1:],
    ],
)
def test_one_label_spelt_twice_warns(table, label, spoil):
    with pytest.warns(ValueWarning, match="labels that differ only") as caught:
        read(csv(table).replace(label, spoil(label), 1))
    assert any(show(spoil(label)) in str(caught[0].message) for show in (repr, ascii))


def test_labels_that_really_differ_do_not_warn(table):
    labels = ["A", "A*", "A+", "A-", "1.1", "11", "1 1", "<5", ">5", "e", "\xe9", "Total"]
    assert rlmm(FORMULA, table.assign(site=labels * 2))._spec.ngroups == {"site": 12}


def test_a_row_of_totals_warns(table):
    totals = f"{table.dose.sum()},,{table.score.sum():.2f}\n"
    with pytest.warns(ValueWarning, match="last row, which is the sum"):
        read(csv(table) + "All sites," + totals, "score ~ dose + (1|site)")
    with pytest.warns(ValueWarning, match="'TOTAL' in a single row"):
        read(csv(table) + "TOTAL," + totals, "np.log(score) ~ dose + (1|site)")


@pytest.mark.parametrize("form", ["frame", "view", "dict", "arrays", "series"])
def test_later_edits_do_not_reach_the_model(form):
    def build():
        data = panel()
        columns = {name: data[name].to_numpy(copy=True) for name in "yxtwgs"}
        y, _, t, w, g, _ = columns.values()
        columns["exog"], columns["effects"] = (
            data[list(c)].to_numpy(copy=True) for c in ("xt", "xs")
        )
        exog, effects = columns["exog"], columns["effects"]
        if form == "series":
            y, t, w, g = (pd.Series(values, copy=False) for values in (y, t, w, g))
            exog = pd.DataFrame(exog, copy=False)
        if form in ("arrays", "series"):
            return RobustMixedLM(y, exog, g, effects, weights=w, offset=t), data, columns
        own = {name: columns[name] for name in "yxtwgs"}
        source = {"frame": data, "view": pd.DataFrame(own, copy=False), "dict": own}[form]
        return rlmm("y ~ x + (t|g)", source, weights="w", offset="t"), data, columns

    expected, (model, data, columns) = build()[0], build()
    data.loc[:, list("yxtwgs")] = 1
    for values in columns.values():
        values[...] = 1
    assert_same_design(model, expected)
    pd.testing.assert_frame_equal(model._spec.fixed_frame, expected._spec.fixed_frame)
    if form in ("frame", "dict"):
        pd.testing.assert_frame_equal(model.data.frame, expected.data.frame)
