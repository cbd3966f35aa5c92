"""Tables as text, HTML and LaTeX, in which labels stay text."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from . import latex
from .latex import NUMBER, Cells

_WIDTH = 88  # characters in a line of a note


def escape_html(text: object) -> str:
    # In a notebook, text between two dollar signs would be typeset as mathematics.
    return html.escape(str(text)).replace("$", "<span>$</span>")


class _Grid(Cells):
    """The cells of one of a summary's tables."""

    @classmethod
    def of(cls, table: pd.DataFrame, settings: dict[str, Any]) -> _Grid:
        """Read `summary2`'s settings. The last letter of "align" repeats."""
        index, header, align = settings["index"], settings["header"], settings["align"]
        rows = [["", *table.columns][1 - index :]] * header
        for label, *values in table.itertuples():
            rows.append([label] * index + [_formatted(v, settings["float_format"]) for v in values])
        sides = align.ljust(len(rows[0]), align[-1])[: len(rows[0])]
        rules = frozenset(row + header for row in settings.get("rules", ()))
        return cls([list(map(str, row)) for row in rows], index, header, sides, rules)

    def text_blocks(self) -> list[list[str]]:
        """Return the lines between each pair of rules."""
        columns = map(_padded, zip(*self.rows, strict=True), self.sides)
        lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
        return [lines[a:b] for a, b in pairwise(sorted({0, *self.rules, len(lines)}))]

    def html(self) -> str:
        lines = []
        for i, row in enumerate(self.rows):
            cells = []
            for j, (cell, side) in enumerate(zip(row, self.sides, strict=True)):
                tag = "th" if (self.header and not i) or (self.index and not j) else "td"
                style = ' style="text-align: center"' * (side == "c")
                cells.append(f"<{tag}{style}>{escape_html(cell)}</{tag}>")
            rule = ' style="border-top: 1px solid"' * (i in self.rules)
            lines.append(f"<tr{rule}>{''.join(cells)}</tr>")
        return "\n".join(['<table class="simpletable">', *lines, "</table>"])


def _formatted(value: Any, float_format: str) -> str:
    return float_format % value if isinstance(value, float | np.floating) else str(value)


def _padded(column: Sequence[str], side: str) -> list[str]:
    cells = list(column)
    if side in ".c":
        points = {i: m.end("whole") for i, c in enumerate(cells) if (m := NUMBER.fullmatch(c))}
        # Among decimals, a whole number is a count.
        points = {i: at for i, at in points.items() if "." in cells[i]} or points
        left = max(points.values(), default=0)
        right = max((len(cells[i]) - point for i, point in points.items()), default=0)
        for i, point in points.items():
            cells[i] = (" " * (left - point) + cells[i]).ljust(left + right)
    width = max(map(len, cells))
    anchor = {"l": "<", "c": "^"}.get(side, ">")
    return [f"{cell:{anchor}{width}}" for cell in cells]


class Summary(summary2.Summary):
    """A `summary2.Summary` whose text tables keep their own widths and whose labels are escaped."""

    def as_text(self) -> str:
        blocks = [block for grid in self._grids() for block in grid.text_blocks()]
        width = max(len(line) for block in blocks for line in block)
        body = f"\n{'-' * width}\n".join("\n".join(block) for block in blocks)
        notes = [textwrap.fill(note, width) for note in self.extra_txt]
        return "\n".join(
            [self.title.center(width).rstrip(), "=" * width, body, "=" * width, *notes]
        )

    def as_html(self) -> str:
        notes = [f"<p>{escape_html(note)}</p>" for note in self.extra_txt]
        tables = [grid.html() for grid in self._grids()]
        return "\n".join([f"<p><strong>{escape_html(self.title)}</strong></p>", *tables, *notes])

    def as_latex(self, label: str = "") -> str:
        return latex.table(self._grids(), self.title or "", self.extra_txt, label)

    def __repr__(self) -> str:
        return self.as_text()

    def _grids(self) -> list[_Grid]:
        return list(map(_Grid.of, self.tables, self.settings))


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
        f"{round(value, digits) + 0.0:.{digits}f}" if fixed else cell
        for value, cell, fixed in zip(values, cells, plain, strict=True)
    ]


def near_one(values: Sequence[float]) -> list[str]:
    """Write a ratio or a correlation, and its limits, with the decimals that tell them from 1.

    Both are for one unit of a column, so in dollars or seconds four decimals would show nothing.
    """
    distance = max((abs(value - 1) for value in values if np.isfinite(value)), default=0)
    if distance >= 1e7:
        return decimals(values)
    return decimals(values, max(4, 1 - int(np.floor(np.log10(distance or 1)))))


def captioned_text(title: str, table: str, notes: tuple[str, ...]) -> str:
    wrapped = (textwrap.fill(note, _WIDTH, break_on_hyphens=False) for note in notes)
    return "\n".join(filter(None, [title, table, *wrapped]))


def captioned_html(title: str, table: str, notes: tuple[str, ...]) -> str:
    head = f"<p><strong>{html.escape(title)}</strong></p>" if title else ""
    return head + table + "".join(f"<p><small>{html.escape(note)}</small></p>" for note in notes)
