"""What the variances of new rows need: their random-effect columns, strata and series."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._design import Array
from ..data.labels import match
from ..data.table import Table, is_table, take
from ..formula.expression import Expression
from ..formula.learning import apply
from ..residual.names import ResidualLabels, SeriesLabels
from ..terms.block_terms import BlockLabels
from ..terms.coded_components import CodedComponent
from ..terms.effect_labels import TermLabels
from .given_matrices import read_exog_re
from .new_rows import Reader


def new_columns(labels: TermLabels, exog: Any, exog_re: Any, n: int) -> list[Array] | None:
    """Return the (n, dim) values of each part of a term, NaN where a variable is missing.

    The result is None if the new data lack a variable, or if the columns depend on the group.
    """
    if isinstance(labels, BlockLabels):
        if labels.basis:
            reader = _reader(list(labels.basis.expressions.values()), exog, n)
            if reader is None:
                return None
            matrix = reader.spread(labels.basis.matrix(reader.variables, reader.n), np.nan)
        elif exog_re is None:
            return None
        else:
            matrix = read_exog_re(exog_re, labels, _table(exog, n))
        matrix = matrix[:, labels.picks]
        return list(matrix.T[..., None]) if labels.pooled else [matrix]
    if isinstance(labels, CodedComponent) and all(all(p.coding.values()) for p in labels.pieces):
        reader = _reader([e for piece in labels.pieces for e in piece.numeric], exog, n)
        if reader is not None:
            values = (piece.values(reader.variables, reader.n) for piece in labels.pieces)
            return [reader.spread(each, np.nan) for each in values]
    return None


def new_scales(labels: ResidualLabels, exog: Any, n: int) -> Array:
    """Return the rows of `sigma_formula`, NaN where a variable is missing or a level unseen."""
    assert labels.basis is not None
    reader = _reader(list(labels.basis.expressions.values()), exog, n)
    if reader is None:
        return np.full((n, len(labels.scale_names)), np.nan)
    known, matrix = np.ones(reader.n, bool), np.full((reader.n, len(labels.basis.names)), np.nan)
    for code, levels in labels.basis.levels.items():
        column = apply(labels.basis.expressions[code], reader.variables, reader.n, True).data
        known &= match(levels, column) >= 0
    if len(rows := np.flatnonzero(known)):
        variables = {name: take(values, rows) for name, values in reader.variables.items()}
        matrix[rows] = labels.basis.matrix(variables, len(rows))
    return reader.spread(matrix[:, labels.picks], np.nan)


def new_series(labels: SeriesLabels, exog: Any, n: int) -> tuple[Array, Array]:
    """Return each row's series and time. An unseen series is -1, and a missing one has no time."""
    grouping, clock = labels.grouping, labels.clock
    reader = Reader(_table(exog, n), [clock.expression, *filter(None, grouping.sources)], {})
    if not reader.n:
        return np.full(n, -1), np.full(n, np.nan)
    times = clock.times(apply(clock.expression, reader.variables, reader.n, as_labels=True).data)
    codes = reader.locate(grouping, None) if grouping.name else np.zeros(reader.n, np.intp)
    return reader.spread(codes, -1), reader.spread(times, np.nan)


def _reader(expressions: list[Expression], exog: Any, n: int) -> Reader | None:
    table = _table(exog, n)
    if not all(_is_readable(expression, table) for expression in expressions):
        return None
    reader = Reader(table, expressions, {})
    return reader if reader.n else None


def _is_readable(expression: Expression, table: Table) -> bool:
    lags, absent = expression.lags, (name for name in expression.variables if name not in table)
    return all(name in lags and _is_readable(lags[name], table) for name in absent)


def _table(exog: Any, n: int) -> Table:
    return Table(exog if is_table(exog) else {"": np.empty((n, 0))})
