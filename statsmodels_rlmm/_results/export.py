"""Frames whose labels stay text in a spreadsheet and in LaTeX."""

from __future__ import annotations

import re
from collections.abc import Callable
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from . import latex

# What a spreadsheet would run as a formula: all that starts with one of these, but for a number.
_FORMULA = re.compile(r"\s*(?![-+]?[\d.]+(?:e[-+]?\d+)?$)[-+=@]")
_DECIMALS = 6  # as in pandas


class ExportedFrame(pd.DataFrame):
    """A DataFrame that escapes its text when it is written."""

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return ExportedFrame

    def to_csv(self, *args: Any, **kwargs: Any) -> Any:
        """Write CSV as pandas does, with an apostrophe before text that would run as a formula."""
        return _with_text(self, _inert).to_csv(*args, **kwargs)

    def to_excel(self, *args: Any, **kwargs: Any) -> Any:
        """Write a workbook as pandas does, with an apostrophe before text that starts with "="."""
        frame = _with_text(self, lambda text: "'" * text.startswith("=") + text)
        return frame.to_excel(*args, **kwargs)

    def to_latex(self, buf: Any = None, **options: Any) -> Any:
        """Write LaTeX that needs no package and fits the page.

        With options other than `caption` and `label`, pandas lays the table out.
        """
        caption, label = options.get("caption") or "", options.get("label") or ""
        if options.keys() - {"caption", "label"} or not isinstance(caption, str):
            if options.get("escape") is False:
                return pd.DataFrame(self).to_latex(buf, **options)
            return _escaped_latex(self, buf, options)
        cells = cells_of(self)
        text = (
            latex.table([cells], caption, (), label) if caption or label else latex.tabular(cells)
        )
        if buf is None:
            return text + "\n"
        if hasattr(buf, "write"):
            buf.write(text + "\n")
        else:
            Path(buf).write_text(text + "\n", encoding="utf-8")
        return None

    def __reduce_ex__(self, protocol: Any) -> Any:
        return pd.DataFrame, (pd.DataFrame(self),)


def has_formulas(frame: pd.DataFrame) -> bool:
    """Say whether a spreadsheet would run any of a frame's text."""
    texts = chain(frame.index, frame.columns, frame.to_numpy().flat)
    return any(isinstance(text, str) and _FORMULA.match(text) for text in texts)


def cells_of(frame: pd.DataFrame) -> latex.Cells:
    """Write a frame as text, each column with as few decimals as show all its numbers."""
    columns = [["", *map(str, frame.index)]]
    for name, column in frame.items():
        texts = list(map(str, column))
        if column.dtype.kind == "f":
            shown = column.dropna().round(_DECIMALS)
            digits = next(
                k
                for k in range(_DECIMALS + 1)
                if k == _DECIMALS or np.array_equal(shown.round(k), shown)
            )
            texts = [f"{value:.{digits}f}" for value in column]
        columns.append([str(name), *np.where(column.isna(), "", texts).tolist()])
    rows = list(map(list, zip(*columns, strict=True)))
    return latex.Cells(rows, True, True, "l" + "r" * frame.shape[1], frozenset())


def _escaped_latex(frame: pd.DataFrame, buf: Any, options: dict[str, Any]) -> Any:
    """Leave the layout to pandas, whose own escaping misses "|", "<" and all of Unicode."""
    options = options | {"escape": False}
    if options.get("columns") is not None:
        frame = frame[list(options.pop("columns"))]
    if isinstance(formatters := options.get("formatters"), dict):
        options["formatters"] = {latex.escape(name): each for name, each in formatters.items()}
    return _with_text(frame, latex.escape).to_latex(buf, **options)


def _inert(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text


def _with_text(frame: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    def changed(value: Any) -> Any:
        return change(value) if isinstance(value, str) else value

    return pd.DataFrame(frame).map(changed).rename(index=changed, columns=changed)
