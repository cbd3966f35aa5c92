"""Notice columns that a file, or the reading of it, has spoilt."""

from __future__ import annotations

import difflib
import html
import itertools
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ..._design import Array
from ..._utils.messages import listing, show, warn

_NUMBER_LIKE = re.compile(r"\s*[-+\u2212]?[$\u20ac\u00a3]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*%?\s*")
# From here on, floats lack some integers.
EXACT_INTEGERS = 2**53
# pandas' names for objects that are points or spans of time.
TIMES = ("date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period")

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[-+]\d\d:?\d\d)?"
_DAYS = (
    r"\d{4}([-/.])\d\d?\1\d\d?",  # 2020-01-31
    r"\d\d?([-/.]) ?\d\d?\2 ?(\d\d|\d{4})",  # 31/01/2020
    rf"\d\d?(st|nd|rd|th|\.)?[- /]?{_MONTH}([- /,]*\d{{2,4}})?",  # 31 Jan 2020, 31jan2020
    rf"{_MONTH}[- /]?\d\d?(st|nd|rd|th)?,?([- /]*\d{{2,4}})?",  # Jan 31, 2020; Jan-20
    r"(19|20)\d\d[-/](0[1-9]|1[0-2])|(0?[1-9]|1[0-2])/(19|20)\d\d",  # 2020-01, 1/2020
)
_DATE = re.compile(rf"(?:[a-z]{{3,9}},? )?(?:{'|'.join(_DAYS)})(,?[ t]{_CLOCK})?|{_CLOCK}", re.I)
_SAMPLE = 1000
_SIMPLE = re.compile(r"[A-Za-z0-9]([\w:-]*[A-Za-z0-9])?", re.ASCII)
# Terminal colours, HTML's text styles, and control or zero-width characters other than spaces.
_UNSEEN = re.compile(
    r"\x1b\[[\d;]*m|</?(b|i|u|p|br|em|strong|span)\b[^<>]{0,200}>"
    r"|[\x00-\x08\x0e-\x1f\x7f\xad\u200b\u200e\u200f\u2060\ufeff]"
)
_WRAPPED = re.compile(r"""(\*\*|__|["'`*])(.+)\1""")
_SUMMARIES = {"total", "totals", "grand total", "subtotal", "sum", "average", "mean"}


def date_in_text(levels: pd.Index) -> str | None:
    """Return one of the labels, if most are text that reads as a date or a time of day."""
    sample = _sample(levels)
    dates = [x for x in sample if isinstance(x, str) and _DATE.fullmatch(x.strip())]
    # 2010-11 is a month, unless it stands beside a season such as 2012-13.
    short = [x for x in sample if isinstance(x, str) and re.fullmatch(r"\d{4}[-/]\d\d", x)]
    return dates[0] if 2 * len(dates) > len(sample) and set(short) <= set(dates) else None


def _sample(levels: pd.Index) -> list[Any]:
    return levels[:: max(len(levels) // _SAMPLE, 1)].tolist()


def warn_if_no_factor(levels: pd.Index, name: str) -> None:
    """Warn about a predictor that becomes a factor, although it looks like numbers or dates."""
    sample, date = _sample(levels), date_in_text(levels)
    if date or infer_dtype(levels) in TIMES:
        form = f" as text (such as {date!r})" if date else ""
        warn(
            f"The predictor {name!r} holds dates or times{form}, so it becomes a factor with "
            f"{len(levels)} levels. For a trend, convert it to numbers, to days with "
            f"pandas.to_datetime for example. Write C({name}) if it is a factor."
        )
    if date or not any(isinstance(level, str) for level in sample):
        return
    others = [level for level in sample if not _NUMBER_LIKE.fullmatch(str(level))]
    if 2 * len(others) < len(sample):
        example = others[0] if others else sample[-1]
        warn(
            f"The predictor {name!r} is text (such as {show(example)}), although its values mostly "
            f"look like numbers, so it becomes a factor with {len(levels)} levels. Convert it to "
            f"numbers, or write C({name}) if it is a factor."
        )


def warn_about_labels(codes: Array, levels: pd.Index, name: str) -> None:
    """Warn about labels that are blank, that spell one thing twice, or that mark a summary row."""
    if levels.dtype.kind == "f" and np.abs(levels.to_numpy()).max(initial=0) >= EXACT_INTEGERS:
        warn(
            f"{name!r} has labels such as {levels[-1]:.17g}, which are too long for floats, so "
            "different ones may have merged. One missing value makes pandas read integers as "
            "floats; read the column as text or as 'Int64'."
        )
    if infer_dtype(levels) not in ("string", "mixed", "mixed-integer"):
        return
    folded = pd.Index([_fold(str(level)) for level in levels.tolist()], dtype=object)
    repeated = folded.duplicated()
    if repeated.any():
        pair = levels[folded == folded[repeated.argmax()]][:2]
        first, second = map(show, pair)
        if unicodedata.normalize("NFC", first) == unicodedata.normalize("NFC", second):
            first, second = map(ascii, pair)
        warn(
            f"{name!r} has labels that differ only in case, surrounding spaces, stray marks, "
            f"encoding or type, such as {first} and {second}. They count as different levels."
        )
    if (folded == "").any():
        warn(f"{name!r} has a blank label, which counts as a level and not as a missing value.")
    summaries = folded.isin(_SUMMARIES) & (np.bincount(codes, minlength=len(levels)) == 1)
    if summaries.any():
        warn(
            f"{name!r} has the label {show(levels[summaries.argmax()])} in a single row. If that "
            "row summarises the others, leave it out."
        )


def warn_if_misspelt(unseen: pd.Index, levels: pd.Index, name: str) -> None:
    """Warn about a new label that a reader would take for a known one."""
    if infer_dtype(levels) != "string":
        return
    known = {_fold(level): level for level in levels.tolist()}
    for label in _sample(unseen):
        if isinstance(label, str) and _fold(label) in known:
            warn(
                f"{name!r} has the label {label!r}, which counts as a new group although the model "
                f"knows {known[_fold(label)]!r}."
            )
            return


def _fold(label: str) -> str:
    """Reduce a label to what a reader would take it for."""
    if _SIMPLE.fullmatch(label):
        return label.lower()
    label = _UNSEEN.sub("", unicodedata.normalize("NFKC", html.unescape(label)).casefold())
    label = " ".join(label.split())
    wrapped = _WRAPPED.fullmatch(label)
    label = wrapped[2] if wrapped else label
    return label.rstrip(".,;: ") or label


def warn_about_response(endog: Array, what: str) -> None:
    """Warn about a binary response, and about a first or last row that totals the others."""
    low, high = endog.min(), endog.max()
    if low == 0 and high == 1 and np.all((endog == 0) | (endog == 1)):
        warn(f"{what} takes only the values 0 and 1, but this model is for continuous responses.")
    for place, value, rest in (("last", endog[-1], endog[:-1]), ("first", endog[0], endog[1:])):
        stands_out = value in (low, high) and abs(value) > 2 * np.abs(rest).max(initial=0)
        if stands_out and abs(rest.sum() - value) < 1e-5 * abs(value):
            warn(
                f"{what} is {value:g} in the {place} row, which is the sum of the other rows. If "
                "that is a row of totals, leave it out."
            )


def no_column(name: str, columns: Iterable[Any]) -> str:
    """Say that a column is absent, and which one may have been meant."""
    names = [str(column) for column in columns]
    folded = {column.strip().casefold(): column for column in names}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    hint = f"Did you mean {folded[close[0]]!r}?" if close else f"Its columns: {listing(names)}."
    return f"The data has no column {name!r}. {_misread_header(name, names, bool(close)) or hint}"


def _misread_header(name: str, names: list[str], has_close: bool) -> str | None:
    """Recognise the columns of a file that was read with the wrong separator or header row."""
    for column, separator in itertools.product(names, ";\t,|"):
        fields = [field.strip(" \"'") for field in column.split(separator)]
        if len(fields) > 1 and name in fields:
            return (
                f"It has one named {column[:60]!r}, so the file was not split into columns. "
                f"Pass sep={separator!r} to read_csv."
            )
    unnamed = sum(bool(re.fullmatch(r"Unnamed: [1-9]\d*", column)) for column in names)
    if not has_close and names and (2 * unnamed >= len(names) or len(names) == 1):
        return (
            f"Its columns: {listing(names)}. If it comes from a file whose header is not the "
            "first line, see read_csv's option skiprows."
        )
    return None
