"""Find the time in a model's data, and the units that are followed through it."""

from __future__ import annotations

import keyword
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._design import Array
from .._fit.record import Fit
from .._inference.cluster_sums import is_nested
from .._spec.data.labels import encode
from .._spec.specification import Specification
from .._spec.terms.groupings import Grouping

_TIME = re.compile(
    r"(.*[\W_])?(t|yr|time|date|(year|quarter|month|week|day|hour)s?"
    r"|period|wave|a?visit|occasion|session|trial)",
    re.IGNORECASE,
)
# Groups share a grid of values if they fill this much of it. Measurements, such as pupils'
# scores, fill about a tenth; a trial with heavy dropout fills over half.
_FILLED = 0.4


@dataclass(frozen=True, eq=False)
class Timeline:
    """Each row's time and series."""

    code: str  # the time, as a formula would write it
    column: pd.Series
    ranks: Array | None  # of each row's time; None for text without an evident order
    series: Grouping | None  # None if the time repeats within every unit


def find_timeline(fit: Fit, time: Any) -> Timeline | None:
    """Read the user's `time`, or take that of `corr_formula`, or what seems to be time."""
    spec, own = fit.spec, fit.spec.residual.series
    if time is not None:
        return _timeline(spec, kept_column(fit, time, "time"))
    if own and (series := spec.design.residual.series):
        expression = own.clock.expression
        column = expression.evaluate(spec.variables or {}, spec.nobs, as_labels=True).data
        ranks = np.unique(series.times, return_inverse=True)[1]
        return Timeline(expression.code, column, ranks, own.grouping)
    predictors = [column for _, column in spec.fixed_frame.dropna(axis=1).items()]
    named = [c for c in predictors if is_time(c) or str(c.name).lower() == "age"]
    # Times are shared, so they have fewer values than a measurement such as hours of work.
    for column in sorted([*named, *unused_times(spec)], key=pd.Series.nunique):
        if (found := _timeline(spec, column)).series:
            return found
    for column in (c for c in predictors if c.dtype.kind in "iuf" and c.nunique() > 2):
        if (found := _timeline(spec, column)).series and is_on_grid(column, found.series):
            return found
    return None


def kept_column(fit: Fit, given: Any, what: str) -> pd.Series:
    """Read a column's name, or a value for each row, for the rows that the fit kept."""
    if isinstance(given, str):
        return fit.spec.align(given, what).rename(given)
    column = fit.whole.spec.align(given, what)[fit.kept_rows]
    return column.rename(column.name or what)


def written(name: object) -> str:
    """Write a column's name for a formula."""
    is_plain = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
    return str(name) if is_plain else f"Q({name!r})"


def cut_series(spec: Specification, codes: Array) -> list[str]:
    """Name the random terms whose level changes within a series, which `corr_formula` refuses."""
    pairs = zip(spec.terms, spec.design.terms, strict=True)
    cut = (own.group for own, term in pairs for p in term.parts if not is_nested(codes, p.codes))
    return list(dict.fromkeys(cut))


def is_time(column: pd.Series) -> bool:
    dated = column.dtype.kind in "Mm" or isinstance(column.dtype, pd.PeriodDtype)
    return dated or bool(_TIME.fullmatch(str(column.name)))


def is_on_grid(column: pd.Series, grouping: Grouping) -> bool:
    """Say whether most groups have the same values."""
    return cell_count(column, grouping) >= max(_FILLED * grouping.n_levels, 2) * column.nunique()


def cell_count(column: pd.Series, grouping: Grouping) -> int:
    return len(np.unique(pd.factorize(column)[0] * np.int64(grouping.n_levels) + grouping.codes))


def unused_times(spec: Specification) -> Iterator[pd.Series]:
    """Yield what seems to be time in the user's data or its index, whatever the formula reads."""
    index = spec.row_labels
    levels = [pd.Series(index.get_level_values(k)) for k in range(index.nlevels)]
    columns = [] if spec.frame is None else [column for _, column in spec.frame.items()]
    for column in levels + columns:
        if is_time(column) and not column.hasnans and column.name != spec.endog_name:
            yield column.rename(column.name or "Time")


def _timeline(spec: Specification, column: pd.Series) -> Timeline:
    units = (u for u in _units(spec) if u.n_levels < spec.nobs == cell_count(column, u))
    return Timeline(written(column.name), column, _ranks(column), next(units, None))


def _units(spec: Specification) -> Iterator[Grouping]:
    """Yield what may be followed through time, first those that `corr_formula` would take."""
    yield from sorted(
        spec.units.values(), key=lambda u: (len(cut_series(spec, u.codes)), u.n_levels)
    )
    basis = spec.fixed.basis
    for code in basis.levels if basis else ():
        assert basis is not None
        expression = basis.expressions[code]
        labels = expression.evaluate(spec.variables or {}, spec.nobs, as_labels=True).data
        yield Grouping.from_codes(expression.name, *encode(labels), expression)
    if not spec.units:
        yield Grouping.from_codes("", np.zeros(spec.nobs, np.intp), pd.Index([""]), None)


def _ranks(column: pd.Series) -> Array | None:
    """Rank the times. Text such as V1, V2, V10 goes by its number."""
    codes, levels = encode(column, declared_order=True)
    if levels.inferred_type != "string" or isinstance(column.dtype, pd.CategoricalDtype):
        return codes
    numbers = levels.str.extract(r"((?:(?<!\w)-)?\d+(?:\.\d+)?)", expand=False).astype(float)
    return (
        None if numbers.hasnans or not numbers.is_unique else np.argsort(numbers.argsort())[codes]
    )
