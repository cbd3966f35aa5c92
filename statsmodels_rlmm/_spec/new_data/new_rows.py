"""Build the design of rows that the model has not seen."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._design import Array
from ..._utils.messages import warn
from ..data.table import Table, is_table, take
from ..data.values import missing_rows, numbers, plain
from ..formula.expression import Expression
from ..formula.learning import apply, check
from ..terms.block_terms import BlockLabels
from ..terms.coded_components import CodedComponent
from ..terms.effect_labels import EffectLabels, TermLabels
from ..terms.fixed import Fixed
from ..terms.groupings import Grouping
from ..terms.matrix_components import MatrixComponent, rows_by_group
from .given_matrices import read_exog, read_exog_re

if TYPE_CHECKING:
    from ..specification import Specification

# The term's block that each row meets (-1 if unseen), and the row's (n, dim) values.
NewPart = tuple[Array, Array]
_PACKED = ("model matrix", "model offset")


@dataclass(frozen=True, eq=False)
class NewRows:
    """The design of new rows. Rows with a missing value are NaN in the fixed columns."""

    exog: Array  # the kept columns
    full_exog: Array | None  # aliased columns included; None if only the kept ones were given
    offset: Array | None
    index: pd.Index | None  # None for an array
    missing: Array
    terms: tuple[tuple[NewPart, ...], ...] | None  # only with `include_re`

    def random_part(self, effects: Iterable[Array]) -> Array:
        """Sum each term's (n_blocks, dim) effects over the rows; unseen blocks add nothing."""
        total = np.zeros(len(self.exog))
        for parts, array in zip(self.terms or (), effects, strict=True):
            for blocks, values in parts:
                total += np.where(blocks >= 0, np.sum(values * array[blocks], axis=1), 0)
        return total


class Reader:
    """Evaluates expressions on the complete rows of new data."""

    def __init__(self, table: Table, expressions: list[Expression], given: dict[str, Any]) -> None:
        for expression in expressions:
            expression.add_lags(table)
        needed = {name: table[name] for e in expressions for name in e.variables}
        if empty := [name for e in expressions for name in e.lags if table[name].isna().all()]:
            warn(
                f"{empty[0]!r} is missing in every new row. Pass the rows of the earlier times "
                "along with them, or its values as a column of that name."
            )
        strict = {name for e in expressions for name in e.required(needed)}
        self.missing = np.zeros(len(table.index), bool)
        for values in [*(needed[name] for name in strict), *given.values()]:
            self.missing |= missing_rows(values)
        self.rows = np.flatnonzero(~self.missing) if self.missing.any() else None
        self.n = int(np.sum(~self.missing))
        self.variables = {name: plain(take(v, self.rows)) for name, v in needed.items()}
        self.given = {name: take(v, self.rows) for name, v in given.items()}

    def spread(self, values: Array, fill: float) -> Array:
        """Put values for the complete rows back among all rows."""
        if self.rows is None:
            return values
        result = np.full((len(self.missing), *values.shape[1:]), fill, values.dtype)
        result[self.rows] = values
        return result

    def locate(self, grouping: Grouping, groups: Grouping | None) -> Array:
        """Find each row's level; in a MixedLM specification the first column is the groups."""
        first = [self._groups(groups)] if groups else []
        sources = grouping.sources[len(first) :]
        return grouping.locate(first + [self._labels(source) for source in sources])

    def _groups(self, groups: Grouping) -> pd.Series:
        if groups.n_levels == 1:
            return pd.Series(groups.levels.repeat(self.n))
        return self.given["groups"] if "groups" in self.given else self._labels(groups.sources[0])

    def _labels(self, source: Expression | None) -> pd.Series:
        if source is None:
            raise ValueError("The groups were given as an array, so pass the new rows' groups.")
        return apply(source, self.variables, self.n, as_labels=True).data

    def parts(self, labels: TermLabels, groups: Grouping | None) -> list[NewPart]:
        if isinstance(labels, BlockLabels):
            return self._block_parts(labels, self.locate(labels.grouping, groups))
        if isinstance(labels, CodedComponent):
            parts, start = [], 0
            for piece in labels.pieces:
                blocks = np.where(piece.present, start + np.cumsum(piece.present) - 1, -1)
                level = self.locate(piece.grouping, groups)
                # A known level without an effect, such as a reference level, has no column.
                has_column = np.append(piece.present, True)[level, None]
                values = piece.values(self.variables, self.n) * has_column
                parts.append((np.append(blocks, -1)[level], values))
                start += int(piece.present.sum())
            return parts
        assert groups is not None
        return self._matrix_parts(labels, self.locate(groups, groups))

    def _block_parts(self, labels: BlockLabels, codes: Array) -> list[NewPart]:
        if labels.basis:
            matrix = labels.basis.matrix(self.variables, self.n)
        elif "exog_re" in self.given:
            matrix = self.given["exog_re"]
        else:
            raise ValueError("The random effects were given as an array, so pass the new exog_re.")
        matrix = matrix[:, labels.picks]
        if not labels.pooled:
            return [(codes, matrix)]
        return [
            (np.where(codes < 0, -1, codes + j * labels.grouping.n_levels), matrix[:, [j]])
            for j in range(matrix.shape[1])
        ]

    def _matrix_parts(self, labels: MatrixComponent, owners: Array) -> list[NewPart]:
        if labels.bases is None:
            raise ValueError(
                f"The variance component {labels.name!r} was given as matrices, so its effects "
                "are not defined for new rows. Specify it by a formula, or leave out include_re."
            )
        width = max(len(basis.names) for basis in labels.bases)
        lookup = np.full((len(labels.bases) + 1, width), -1)
        lookup[labels.owners, labels.places] = np.arange(len(labels.owners))
        # A new group's columns depend on its own rows in the fit, which it has none of.
        values = np.zeros((self.n, width))
        for basis, rows in zip(labels.bases, rows_by_group(owners + 1, 1)[1:], strict=False):
            if len(rows):
                own = {name: take(v, rows) for name, v in self.variables.items()}
                values[rows, : len(basis.names)] = basis.matrix(own, len(rows))
        return [(lookup[owners, j], values[:, [j]]) for j in range(width)]


def pack(rows: NewRows) -> Array:
    """Join the fixed columns and the offset in one array, which `new_rows` reads back."""
    matrix, offset = _PACKED
    packed = np.zeros(len(rows.exog), [(matrix, float, rows.exog.shape[1:]), (offset, float)])
    packed[matrix], packed[offset] = rows.exog, 0 if rows.offset is None else rows.offset
    return packed


def new_rows(
    spec: Specification, exog: Any, include_re: bool, groups: Any, exog_re: Any, use_offset: bool
) -> NewRows:
    """Build new rows from a frame, dict or Series of variables, or from a model matrix."""
    if isinstance(exog, np.ndarray) and exog.dtype.names == _PACKED and not include_re:
        columns, offset = (exog[name] for name in _PACKED)
        return NewRows(
            columns, None, offset if use_offset else None, None, missing_rows(columns), None
        )
    fixed, random = spec.fixed, spec.labels
    exog = without_series(exog, fixed)
    by_formula = fixed.basis is not None and is_table(exog)
    matrix = None if by_formula else read_exog(exog, fixed, spec.formula)
    table = Table(exog if matrix is None or is_table(exog) else {"": matrix})

    given = {}
    expressions = list(fixed.basis.expressions.values()) if fixed.basis and by_formula else []
    if include_re:
        expressions += _random_expressions(random, has_groups=groups is not None)
    if groups is not None:
        if random.groups is None:
            raise ValueError(
                "A model with bar terms reads the new rows' groups from their columns."
            )
        given["groups"] = table.per_row(groups, "groups")
    if exog_re is not None and random.terms:
        given["exog_re"] = read_exog_re(exog_re, random.terms[0], table)
    if by_formula and use_offset and spec.offset_name:
        given["offset"] = table.per_row(spec.offset_name, "the offset")
    if matrix is not None:
        given["exog"] = matrix
    for expression in expressions if spec.variables else ():
        check(expression, spec.variables or {})
    reader = Reader(table, expressions, given)

    if matrix is None:
        assert fixed.basis is not None
        empty = np.empty((0, len(fixed.full_names)))
        matrix = fixed.basis.matrix(reader.variables, reader.n) if reader.n else empty
    else:
        matrix = reader.given["exog"]
    matrix, terms = reader.spread(matrix, np.nan), None
    if include_re:
        terms = tuple(
            tuple(
                (reader.spread(blocks, -1), reader.spread(values, 0))
                for blocks, values in (reader.parts(labels, random.groups) if reader.n else ())
            )
            for labels in random.terms
        )
    is_full = matrix.shape[1] == len(fixed.full_names)
    return NewRows(
        exog=matrix[:, fixed.kept] if is_full and fixed.dropped else matrix,
        full_exog=matrix if is_full else None,
        offset=numbers(given["offset"], "The offset") if "offset" in given else None,
        index=table.index if is_table(exog) else None,
        missing=missing_rows(matrix),
        terms=terms,
    )


def without_series(exog: Any, fixed: Fixed) -> Any:
    """Turn a Series into a frame of one column or one row."""
    if not isinstance(exog, pd.Series):
        return exog
    names = fixed.variables or fixed.names
    is_column = [exog.name] == names or (fixed.basis is None and len(names) == 1)
    return exog.to_frame() if is_column else exog.to_frame().T.infer_objects()


def _random_expressions(random: EffectLabels, has_groups: bool) -> list[Expression]:
    groups = random.groups
    found: list[Expression | None] = []
    if groups and groups.n_levels > 1 and not has_groups:
        found += groups.sources
    for labels in random.terms:
        if isinstance(labels, BlockLabels):
            found += () if groups else labels.grouping.sources
            found += labels.basis.expressions.values() if labels.basis else ()
        elif isinstance(labels, CodedComponent):
            for piece in labels.pieces:
                found += piece.numeric + piece.grouping.sources[1:]
        elif labels.bases:
            found += labels.bases[0].expressions.values()
    return [expression for expression in found if expression]
