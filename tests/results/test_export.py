"""LaTeX that compiles and fits the page, and spreadsheets in which labels stay text."""

import csv
import io
import shutil
import subprocess
from functools import cache

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_rlmm import anova, compare, rlmm
from statsmodels_rlmm._results import latex

from ..datasets import load


@cache
def fits():
    data = load("sleepstudy").rename(columns={"Days": "days_since_the_restriction_of_sleep_began"})
    data["β_age"] = np.resize(["<65", "≥65", "Łódź 5 µg/m³ & Þór"], len(data))
    data["site"] = np.arange(len(data)) % 31
    formulas = ["β_age * days_since_the_restriction_of_sleep_began", "C(site)"]
    return [rlmm(f"Reaction ~ {f} + (1|Subject)", data).fit("DASvar", use_t=True) for f in formulas]


def pages():
    labelled, long = fits()
    tests = anova(labelled, typ=3)
    known = "".join(c for c in map(chr, range(32, 0x2B00)) if latex._is_known(c))
    with pytest.warns(ValueWarning, match="no letters for '睡', 'ж'"):
        foreign = compare(labelled, names=["睡ж\n\nsleep"]).as_latex(caption="睡 β")
    return [
        labelled.summary().as_latex(),
        long.summary().as_latex(),
        compare(*[labelled] * 7, stars=True).as_latex("wide"),
        compare(labelled, long).as_latex(),
        tests.as_latex(),
        tests.round(3).to_latex(),
        tests.to_latex(caption="β_1"),
        compare(labelled, labels={"Intercept": known}, drop="β_age").as_latex(),
        foreign,
    ]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_tables_compile_and_fit_the_page(tmp_path):
    body = "\n\\clearpage\n".join(pages())
    text = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "t.tex").write_text(text, "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "t.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    faults = ("!", "Overfull", "LaTeX Warning: Float too large")
    assert [line for line in log.stdout.splitlines() if line.startswith(faults)] == []


def test_a_divided_table_loses_no_number():
    table = compare(*[fits()[1]] * 8, digits=3)
    text = table.as_latex()
    assert text.count(r"\begin{table}") > 2
    for value in table.params.iloc[:, 0]:
        assert text.count(f"${value:.3f}$") == 8


def test_symbols_become_commands():
    text = anova(fits()[0]).round(2).to_latex()
    assert r"$\beta$\_age" in text and r"df\_denom" in text and text.isascii()


def test_no_label_becomes_a_formula_in_a_csv():
    options = {"names": ["=1+1", "+ site"], "labels": {"Intercept": "@SUM(A1)"}}
    table = compare(*fits(), **options)
    for frame in (table.summary_frame(True), table.summary_frame().round(2), table.params):
        assert list(frame) == options["names"]
        rows = list(csv.reader(io.StringIO(frame.to_csv())))
        assert rows[0][1:] == ["'=1+1", "'+ site"]
        assert not any(cell.startswith(("=", "@", "+")) for row in rows for cell in row)
    saved = pd.read_csv(io.StringIO(table.params.to_csv()), index_col=0)
    np.testing.assert_allclose(saved, table.params)


def test_an_added_frame_obeys_float_format():
    summary = fits()[0].summary()
    summary.add_df(pd.DataFrame({"share": [1 / 3]}), float_format="%.2f")
    assert summary.as_text().count("0.33\n") == 1
