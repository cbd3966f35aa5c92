"""Chooses the variable along which groups are drawn, and says whether it orders their rows."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from .._postestimation.timeline import cell_count, is_on_grid, is_time, unused_times
from .._solver.ordering import parents
from .._spec.specification import Specification
from .._spec.terms.block_terms import BlockLabels
from .._spec.terms.groupings import Grouping

_POSITION = "Row within the group"


def is_ordered(column: pd.Series, grouping: Grouping) -> bool:
    """Say whether a line through a group's responses along this variable shows a course."""
    if column.dtype.kind not in "iuf" or is_time(column) or column.name == _POSITION:
        return True
    return is_on_grid(column, grouping)


def given_x(spec: Specification, x: Any) -> pd.Series:
    if isinstance(x, str) and (spec.table is None or x not in spec.table):
        for column in _matrix_columns(spec):
            if column.name == x:
                return column
    column = spec.align(x, "x")
    return column.rename(x if isinstance(x, str) else getattr(x, "name", None) or "x")


def default_x(spec: Specification, grouping: Grouping) -> pd.Series:
    for column in _candidates(spec, grouping):
        if parents(grouping.codes, grouping.n_levels, pd.factorize(column)[0]) is None:
            return column
    numbers = pd.Series(grouping.codes).groupby(grouping.codes).cumcount() + 1
    return numbers.rename(_POSITION)


def _candidates(spec: Specification, grouping: Grouping) -> Iterator[pd.Series]:
    """Yield the series' time, random slopes, time, measurements, other predictors and factors."""
    if (series := spec.residual.series) and spec.variables:
        clock = series.clock
        column = clock.expression.evaluate(spec.variables, spec.nobs, as_labels=True).data
        if clock.levels is not None and column.dtype.kind not in "iufM":
            column = pd.Series(
                pd.Categorical.from_codes(clock.times(column).astype(int), clock.levels)
            )
        yield column.rename(clock.expression.name)
    yield from slopes(spec, grouping.name)
    predictors = [column for _, column in spec.fixed_frame.dropna(axis=1).items()]
    predictors = predictors or list(_matrix_columns(spec))
    crossed = [
        pd.Series(pd.Categorical.from_codes(other.codes, other.levels), name=other.name)
        for other in spec.groupings.values()
        if parents(other.codes, other.n_levels, grouping.codes) is None
    ]
    for column in chain(predictors, crossed, unused_times(spec)):
        once_each = cell_count(column, grouping) == spec.nobs
        numbers = column.dtype.kind in "iuf"
        if once_each and (is_time(column) or (numbers and is_ordered(column, grouping))):
            yield column
    yield from sorted(predictors, key=lambda c: c.dtype.kind not in "ifM" or c.nunique() <= 2)
    yield from crossed


def slopes(spec: Specification, group: str) -> Iterator[pd.Series]:
    for labels, term in zip(spec.terms, spec.design.terms, strict=True):
        if not isinstance(labels, BlockLabels) or labels.group != group:
            continue
        if labels.basis is None or spec.variables is None:
            columns = (values for part in term.parts for values in part.values.T)
            named = zip(labels.effects, columns, strict=True)
            yield from (pd.Series(values, name=name) for name, values in named if np.ptp(values))
        else:
            names = (name for e in labels.basis.expressions.values() for name in e.variables)
            variables = ((name, spec.variables[name]) for name in names)
            yield from (v.rename(name) for name, v in variables if v.ndim == 1 and not v.hasnans)


def _matrix_columns(spec: Specification) -> Iterator[pd.Series]:
    for name, values in zip(spec.exog_names, spec.design.exog.T, strict=True):
        yield pd.Series(values, name=name)
    for group in spec.groupings:
        yield from slopes(spec, group)
