"""Build the series of a `corr_formula`, and refuse those that the data cannot support."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce

import numpy as np
import pandas as pd

from ..._design import Array
from ..._design.correlation import AutoRegressive, CompoundSymmetry, Pairwise, Toeplitz
from ..._design.series import MOST_VISITS, Series, time_order
from ..._utils.messages import listing, show
from .. import limits
from ..formula.expression import Expression, Value
from ..formula.syntax import SeriesTerm
from ..terms.groupings import Grouping
from .clock import Clock
from .names import SeriesLabels

_BY_VISIT = {"cs": CompoundSymmetry, "toep": Toeplitz, "us": Pairwise}


def build_series(
    term: SeriesTerm, time: tuple[Expression, Value], groupings: Mapping[str, Grouping]
) -> tuple[Series, SeriesLabels]:
    """Take the time as labels, and a grouping for each code after the bar."""
    column, clock = time[1].data, Clock.learn(*time, term.structure)
    if term.grouping:
        grouping = reduce(Grouping.cross, (groupings[code] for code in term.grouping))
    else:
        grouping = Grouping.from_codes("", np.zeros(len(column), np.intp), pd.Index([""]), None)
    labels = SeriesLabels(term.text, term.structure, clock, grouping)
    codes, times = grouping.codes, clock.times(column)
    order = time_order(codes, times)
    follows = np.diff(codes[order]) == 0
    gaps = np.diff(times[order])[follows]
    if not len(gaps):
        raise ValueError(
            f"In {term.text}, no level of {grouping.name!r} has two rows, so there is no "
            "correlation to estimate. After the bar, name the unit that is measured repeatedly."
        )
    if not gaps.all():
        raise ValueError(_two_at_one_time(term, labels, column, order[1:][follows][gaps == 0]))
    if term.structure == "ar1":
        return Series(codes, times, AutoRegressive.of(gaps)), labels
    assert clock.levels is not None
    _check_visits(term, clock.levels, codes, times.astype(np.intp))
    return Series(codes, times, _BY_VISIT[term.structure](len(clock.levels))), labels


def _two_at_one_time(term: SeriesTerm, labels: SeriesLabels, column: pd.Series, rows: Array) -> str:
    grouping, time = labels.grouping, labels.clock.expression.name
    place, finer = "the data have", term.written(grouping=("unit",))
    if term.grouping:
        place = f"{grouping.name} {show(grouping.levels[grouping.codes[rows[0]]])} has"
        finer = term.written(grouping=(*term.grouping, "part"))
    return (
        f"In {term.text}, {place} two rows at one time, {time} = {show(column.iloc[rows[0]])}; "
        f"{len(rows)} of the {len(column)} rows repeat a time in their series. Drop or average "
        f"duplicates, or name the column that tells the series apart, as in {finer}."
    )


def _check_visits(term: SeriesTerm, visits: pd.Index, codes: Array, ranks: Array) -> None:
    count, ar1 = len(visits), f"corr_formula={term.written('ar1')!r}"
    most = limits.MAX_UNSTRUCTURED_VISITS if term.structure == "us" else MOST_VISITS
    if count > most:
        intercept = ", or a random intercept" if term.structure == "cs" else ""
        raise ValueError(
            f"{term.text} has {count} visits; the limit for {term.structure} is {most}. For many "
            f"or irregular times, write {ar1}{intercept}."
        )
    if term.structure == "cs":
        return
    seen = np.zeros((codes.max() + 1, count))
    seen[codes, ranks] = 1
    together, least = (seen.T @ seen).astype(int), limits.MIN_STRATUM_ROWS
    if term.structure == "toep":
        pairs = [np.trace(together, lag) for lag in range(1, count)]
        if min(pairs) < least:
            raise ValueError(
                f"In {term.text}, lag {1 + np.argmin(pairs)} has too few pairs of rows for a "
                f"correlation of its own: {min(pairs)}, where at least {least} are needed. Leave "
                f"out a rare visit, or write {ar1}."
            )
        return
    simpler = f"{ar1} with sigma_formula={f'C({term.time})'!r}"
    if together.min() < least:
        alone = together.diagonal().argmin()
        pair = np.unravel_index(together.argmin(), together.shape)
        what = (
            f"the visit {show(visits[alone])} has too few rows: {together[alone, alone]}"
            if together[alone, alone] < least
            else f"too few series have both the visits {listing(visits[list(pair)])}: "
            f"{together.min()}"
        )
        raise ValueError(
            f"In {term.text}, {what}, where at least {least} are needed. Pool or leave out rare "
            f"visits, or write {ar1}."
        )
    if len(seen) <= count:
        raise ValueError(
            f"{term.text} has {count} visits but too few series, {len(seen)}, so their covariance "
            f"would be singular. Write {simpler}."
        )
