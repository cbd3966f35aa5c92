"""Tables of text as HTML and LaTeX, in which labels stay text."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Callable

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        **{character: "{" + character + "}" for character in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def escape_html(text: object) -> str:
    # In a notebook, text between two dollar signs would be typeset as mathematics.
    return html.escape(str(text)).replace("$", "<span>$</span>")


def escape_latex(text: object) -> str:
    return str(text).translate(_LATEX)


def html_table(table: pd.DataFrame, index: bool = True, header: bool = True) -> str:
    lines = []
    for number, row in enumerate(_cells(table, index, header)):
        tags = [
            "th" if (header and not number) or (index and not j) else "td" for j in range(len(row))
        ]
        cells = (f"<{tag}>{escape_html(cell)}</{tag}>" for tag, cell in zip(tags, row, strict=True))
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return "\n".join(['<table class="simpletable">', *lines, "</table>"])


def latex_table(table: pd.DataFrame, index: bool = True, header: bool = True) -> str:
    rows = _cells(table, index, header)
    lines = [" & ".join(map(escape_latex, row)) + r" \\" for row in rows]
    lines[header:header] = [r"\hline"] * header
    alignment = "l" + ("r" if index else "l") * (len(rows[0]) - 1)
    return "\n".join(
        [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", *lines, r"\hline", r"\end{tabular}"]
    )


def _cells(table: pd.DataFrame, index: bool, header: bool) -> list[list[object]]:
    rows = [list(row) for row in table.itertuples(index=index)]
    return [[""] * index + list(table.columns), *rows] if header else rows


class Summary(summary2.Summary):
    """A `summary2.Summary` whose text tables keep their own widths and whose labels are escaped."""

    def as_text(self) -> str:
        blocks = []
        for table, settings in zip(self.tables, self.settings, strict=True):
            rows = [list(map(str, r)) for r in _cells(table, settings["index"], settings["header"])]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            sides = [
                settings["align"][min(j, len(settings["align"]) - 1)] for j in range(len(widths))
            ]
            formats = [
                f"{'<' if side == 'l' else '>'}{w}" for side, w in zip(sides, widths, strict=True)
            ]
            blocks.append(["  ".join(map(format, row, formats)).rstrip() for row in rows])
        width = max(len(line) for block in blocks for line in block)
        body = f"\n{'-' * width}\n".join("\n".join(block) for block in blocks)
        notes = [textwrap.fill(note, width) for note in self.extra_txt]
        return "\n".join(
            [self.title.center(width).rstrip(), "=" * width, body, "=" * width, *notes]
        )

    def as_html(self) -> str:
        notes = [f"<p>{escape_html(note)}</p>" for note in self.extra_txt]
        tables = self._rendered(html_table)
        return "\n".join([f"<p><strong>{escape_html(self.title)}</strong></p>", *tables, *notes])

    def as_latex(self, label: str = "") -> str:
        body = "\n\n\\medskip\n".join(
            [*self._rendered(latex_table), *map(escape_latex, self.extra_txt)]
        )
        caption = rf"\caption{{{escape_latex(self.title)}}}" + (
            rf"\label{{{label}}}" if label else ""
        )
        return "\n".join([r"\begin{table}", caption, r"\centering", body, r"\end{table}"])

    def __repr__(self) -> str:
        return self.as_text()

    def _rendered(self, render: Callable[[pd.DataFrame, bool, bool], str]) -> list[str]:
        pairs = zip(self.tables, self.settings, strict=True)
        return [render(table, settings["index"], settings["header"]) for table, settings in pairs]


def number(value: float) -> str:
    """Write about four significant digits, and at least three decimals below 1000."""
    if value == 0 or not np.isfinite(value):
        return "0" if value == 0 else ""
    size = abs(value)
    return (
        f"{value:.{1 if size >= 1e3 else 3 if size >= 1 else 4}f}"
        if 1e-3 <= size < 1e7
        else f"{value:.3e}"
    )
