"""Tables of text as HTML and LaTeX, in which labels stay text."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

Rendered = TypeVar("Rendered")

_FROM_POINT = re.compile(r"\(?-?\d+(\.\S*)")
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


def latex_table(
    table: pd.DataFrame, index: bool = True, header: bool = True, align: str = "lr"
) -> str:
    rows = _cells(table, index, header)
    lines = [" & ".join(map(escape_latex, row)) + r" \\" for row in rows]
    lines[header:header] = [r"\hline"] * header
    alignment = _sides(align, len(rows[0])).replace(".", "r")
    return "\n".join(
        [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", *lines, r"\hline", r"\end{tabular}"]
    )


def _text_lines(table: pd.DataFrame, index: bool, header: bool, align: str) -> list[str]:
    columns = [list(map(str, each)) for each in zip(*_cells(table, index, header), strict=True)]
    padded = map(_padded, columns, _sides(align, len(columns)))
    return ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]


def _sides(align: str, count: int) -> str:
    """Return "l", "r" or "." (the decimal point) for each column; the last one given repeats."""
    return align.ljust(count, align[-1])[:count]


def _padded(cells: list[str], side: str) -> list[str]:
    if side == ".":
        tails = [len(m[1]) if (m := _FROM_POINT.fullmatch(cell)) else 0 for cell in cells]
        longest = max(tails)
        cells = [c + " " * (longest - t) if t else c for c, t in zip(cells, tails, strict=True)]
    width = max(map(len, cells))
    return [cell.ljust(width) if side == "l" else cell.rjust(width) for cell in cells]


def _cells(table: pd.DataFrame, index: bool, header: bool) -> list[list[object]]:
    rows = [list(row) for row in table.itertuples(index=index)]
    return [[""] * index + list(table.columns), *rows] if header else rows


class Summary(summary2.Summary):
    """A `summary2.Summary` whose text tables keep their own widths and whose labels are escaped."""

    def as_text(self) -> str:
        blocks = self._rendered(_text_lines)
        width = max(len(line) for block in blocks for line in block)
        body = f"\n{'-' * width}\n".join("\n".join(block) for block in blocks)
        notes = [textwrap.fill(note, width) for note in self.extra_txt]
        return "\n".join(
            [self.title.center(width).rstrip(), "=" * width, body, "=" * width, *notes]
        )

    def as_html(self) -> str:
        notes = [f"<p>{escape_html(note)}</p>" for note in self.extra_txt]
        tables = self._rendered(lambda table, index, header, _: html_table(table, index, header))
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

    def _rendered(
        self, render: Callable[[pd.DataFrame, bool, bool, str], Rendered]
    ) -> list[Rendered]:
        pairs = zip(self.tables, self.settings, strict=True)
        return [
            render(table, each["index"], each["header"], each["align"]) for table, each in pairs
        ]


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


def decimals(values: Iterable[float], digits: int | None = None) -> list[str]:
    """Write numbers with `digits` decimals, or with the most that `number` gives any of them.

    Without `digits`, very large and very small ones keep their exponent.
    """
    values = list(values)
    cells = [number(value) for value in values]
    plain = [bool(cell) and (digits is not None or "e" not in cell) for cell in cells]
    if digits is None:
        shown = [len(cell.partition(".")[2]) for cell in cells if "." in cell and "e" not in cell]
        digits = max(shown, default=3)
    return [
        f"{value + 0.0:.{digits}f}" if fixed else cell
        for value, cell, fixed in zip(values, cells, plain, strict=True)
    ]
