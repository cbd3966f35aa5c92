"""``lag(x, g, t)`` and ``diff(x, g, t)``: x at an earlier time in its group, and its change."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..._design import Array
from ..._utils.messages import show
from ..data.values import as_column, is_numeric, numbers, plain
from .group_means import MarkedCategorical, group_labels

# Times agree within this share of the lag. Without it, 0.3 less 0.1 would not find 0.2.
_SAME_TIME = 1e-6
_ROUNDING = 1e-4  # or within this much of one unit: in float32, an age is off by up to 4e-6


def lag(x: Any, g: Any = None, t: Any = None, k: float = 1) -> pd.Series:
    """Return x at time ``t - k`` in the same group, or a missing value if there is no such row."""
    if isinstance(x, MarkedCategorical):
        raise ValueError("Write C() outside: C(lag(x, g, t)).")
    if not all(map(pd.api.types.is_list_like, (x, g, t))):
        raise ValueError("Give the columns of values, groups and times, unquoted: lag(x, g, t).")
    if isinstance(k, bool) or not isinstance(k, Real) or not np.isfinite(float(k)):
        raise ValueError(f"k must be one number, not {k!r}. Write a term for each lag.")
    column = plain(as_column(x, "x")).reset_index(drop=True)
    groups = group_labels(g)
    times = as_column(t.data if isinstance(t, MarkedCategorical) else t, "The time")
    earlier = _earlier_rows(groups, times, float(k))
    return plain(column.take(earlier).reset_index(drop=True).where(earlier >= 0))


def diff(x: Any, g: Any = None, t: Any = None, k: float = 1) -> Array:
    """Return x less its `lag`."""
    before = lag(x, g, t, k)
    return numbers(as_column(x, "x"), "x") - numbers(before, "x")


LAGS = {"lag": lag, "diff": diff}


def _earlier_rows(groups: pd.Series, column: pd.Series, k: float) -> Array:
    """Return the position of each row's predecessor, or -1."""
    codes, times = pd.factorize(groups)[0], _as_numbers(column)
    rows, result = np.flatnonzero((codes >= 0) & np.isfinite(times)), np.full(len(codes), -1)
    distinct, ranks = np.unique(times[rows], return_inverse=True)
    cells = pd.Index(codes[rows].astype(np.int64) * len(distinct) + ranks)
    if not cells.is_unique:
        row = rows[cells.duplicated().argmax()]
        raise ValueError(
            f"{groups.name or 'The group'} {show(groups.iloc[row])} has two rows at "
            f"{column.name or 'the time'} = {show(column.iloc[row])}, so their order is not "
            "defined. Drop duplicates, or name the unit that is measured once at each time."
        )
    slack = max(_SAME_TIME * abs(k), _ROUNDING * min(abs(k), 1))
    # Search within the group: another may have a time that differs only by its rounding.
    wanted, order = np.searchsorted(distinct, distinct - k - slack), cells.argsort()
    places = np.searchsorted(cells[order], cells + (wanted[ranks] - ranks))
    found = rows[order[np.minimum(places, len(rows) - 1)]]
    exists = (codes[found] == codes[rows]) & (np.abs(times[rows] - k - times[found]) <= slack)
    result[rows] = np.where(exists, found, -1)
    return result


def _as_numbers(column: pd.Series) -> Array:
    """Count periods, and the levels of a categorical. Dates and text have no evident step."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return np.where(column.isna(), np.nan, column.cat.codes)
    if isinstance(column.dtype, pd.PeriodDtype):
        return np.where(column.isna(), np.nan, pd.PeriodIndex(column).asi8)
    if not is_numeric(plain(column)):
        raise ValueError(
            f"The time {column.name!r} must hold numbers, periods or a Categorical, whose levels "
            "are then counted. For dates, name the step, as in date.dt.to_period('M')."
        )
    return numbers(column, "The time")
