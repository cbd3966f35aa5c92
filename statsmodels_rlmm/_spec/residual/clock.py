"""Turn the time of a `corr_formula` into numbers: from numbers, dates, periods or labels."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ..._design import Array
from ..._utils.messages import listing, show, warn
from ..data.labels import match
from ..data.misreads import date_in_text
from ..data.values import is_numeric, numbers, require_finite
from ..formula.expression import Expression, Value
from ..terms.basis import learn_levels

_MONTHS = {"year": 12, "quarter": 3, "month": 1}
_SECONDS = {"week": 604_800, "day": 86_400, "hour": 3_600, "minute": 60, "second": 1}
_NUMBERED = re.compile(r"(\D*?)((?:(?<!\w)-)?\d+(?:\.\d+)?)(\D*)")
# Dropout only thins the visits, so one with this many times the rows of the last is out of place.
_SUSPECT_GROWTH = 1.2


@dataclass(frozen=True, eq=False)
class Clock:
    """Reads a time as the rank of its level, as a count of `unit`, or as the number that it is."""

    expression: Expression
    levels: pd.Index | None = None
    unit: str | None = None  # of dates: the longest in which all their gaps are whole
    origin: float = 0.0  # the first date, in months or seconds

    @classmethod
    def learn(cls, expression: Expression, value: Value, structure: str) -> Clock:
        """Take the time as labels. Only ``ar1`` measures gaps; the others rank their visits."""
        column = value.data
        is_factor = expression.code.startswith("C(") or column.dtype == "category"
        if structure == "ar1" and not is_factor:
            if is_numeric(column):
                return cls(expression)
            if isinstance(column.dtype, pd.PeriodDtype):
                return cls(expression, unit="period")
            if (dates := _as_dates(column)) is not None:
                return cls(expression, None, *_unit_of(dates))
        codes, levels = learn_levels(value, keep_unused=structure == "ar1")
        counts = np.bincount(codes, minlength=len(levels))
        if structure != "ar1":
            levels, counts = levels[counts > 0], counts[counts > 0]
        if value.levels is None and column.dtype != "category" and levels.inferred_type == "string":
            levels = _in_time_order(levels, counts, expression.name, structure)
        return cls(expression, levels)

    def times(self, column: pd.Series) -> Array:
        """Read complete values."""
        name = self.expression.name
        if self.levels is not None:
            ranks = match(self.levels, column)
            if np.any(ranks < 0):
                raise ValueError(
                    f"{name!r} has the level {show(column.iloc[ranks.argmin()])}, which "
                    f"corr_formula does not know. Its levels are {listing(self.levels)}."
                )
            return ranks.astype(float)
        if self.unit is None:
            times = numbers(column, f"The time {name!r}")
            require_finite(times, f"The time {name!r}")
            return times.copy()
        if self.unit == "period" and isinstance(column.dtype, pd.PeriodDtype):
            return pd.PeriodIndex(column).asi8.astype(float)
        if self.unit == "period" or (dates := _as_dates(column)) is None:
            kind = "periods" if self.unit == "period" else "dates"
            raise ValueError(f"The time {name!r} must hold {kind}, as it did in the fit.")
        return (_count(dates, self.unit) - self.origin) / (_MONTHS | _SECONDS)[self.unit]


def _as_dates(column: pd.Series) -> pd.DatetimeIndex | None:
    kind = infer_dtype(column)
    if kind.startswith("timedelta"):
        return pd.Timestamp(0) + pd.TimedeltaIndex(column)
    return pd.DatetimeIndex(column) if kind.startswith("date") else None


def _unit_of(dates: pd.DatetimeIndex) -> tuple[str, float]:
    dates = dates.unique()
    is_monthly = dates.is_normalized and (dates.is_month_end.all() or dates.day.nunique() == 1)
    for unit, length in (_MONTHS if is_monthly else _SECONDS).items():
        counts = _count(dates, unit)
        if not np.any((counts - counts.min()) % length):
            break
    return unit, float(counts.min())


def _count(dates: pd.DatetimeIndex, unit: str) -> Array:
    """Count months or seconds. Days follow the local calendar, and hours the time that passes."""
    if unit in _MONTHS:
        return np.asarray(12 * dates.year + dates.month, float)
    if dates.tz is not None:
        dates = dates.tz_localize(None) if unit in ("week", "day") else dates.tz_convert(None)
    return np.asarray((dates - pd.Timestamp("1970-01-01")).total_seconds())


def _in_time_order(levels: pd.Index, counts: Array, name: str, structure: str) -> pd.Index:
    """Order text such as V1, V2, V10 by its number. Warn if any other order may do harm."""
    found = [_NUMBERED.fullmatch(level) for level in levels]
    if all(found) and len({each.group(1, 3) for each in found if each}) == 1:
        values = np.array([float(each[2]) for each in found if each])
        levels, steps = levels[np.argsort(values)], np.diff(np.sort(values))
        if structure == "ar1" and len(set(steps.round(9))) > 1:
            warn(
                f"corr_formula takes the levels of {name!r} as equally spaced: {listing(levels)}. "
                "For their true gaps, give the time as a number."
            )
        return levels
    date = date_in_text(levels)
    is_ordered = structure in ("ar1", "toep") and len(levels) > 2
    if date and structure == "ar1":
        warn(
            f"corr_formula takes the dates in {name!r} as equally spaced, in the order of their "
            f"text: {listing(levels)}. Convert them with pandas.to_datetime."
        )
    elif not (date and date[:4].isdecimal()) and (
        is_ordered or np.any(counts[1:] > _SUSPECT_GROWTH * counts[:-1])
    ):
        warn(
            f"corr_formula takes the levels of {name!r} in the order of their text: "
            f"{listing(levels)}. Give their order in time with pandas.Categorical."
        )
    return levels
