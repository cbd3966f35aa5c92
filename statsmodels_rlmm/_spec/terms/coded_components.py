"""MixedLM's variance components: independent effects with one variance, nested in the groups."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import pandas as pd

from ..._design import Array, Part, Term
from ..data.misreads import warn_about_labels
from ..data.table import take
from ..data.values import numbers, require_finite
from ..formula.algebra import Terms
from ..formula.expression import Expression, Variables
from ..formula.learning import apply, learn
from .basis import Basis, Evaluated, learn_levels, plan
from .groupings import Grouping, text
from .matrix_components import (
    MatrixComponent,
    component_term,
    from_matrices,
    group_name,
    rows_by_group,
)


@dataclass(frozen=True, eq=False)
class Piece:
    """A product of numbers and indicators, so that each row meets one of its columns."""

    coding: dict[str, bool]  # the factors' code, and whether the first level has a column
    numeric: tuple[Expression, ...]
    grouping: Grouping  # the groups crossed with the categorical factors
    present: Array  # levels of `factor` that have a non-zero column

    def values(self, variables: Variables, n: int) -> Array:
        columns = (numbers(apply(e, variables, n).data, repr(e.name)) for e in self.numeric)
        return reduce(np.multiply, (c.reshape(n, 1) for c in columns), np.ones((n, 1)))

    def take(self, rows: Array) -> Piece:
        present = self.present[np.unique(self.grouping.codes[rows])]
        return Piece(self.coding, self.numeric, self.grouping.take(rows), present)

    def column_names(self) -> Array:
        cells = self.grouping.cells[self.present]
        labelled = iter(zip(self.grouping.labels[1:], cells.T[1:], strict=True))
        names = np.full(len(cells), "" if self.coding else ":Intercept", dtype=object)
        for code, full in self.coding.items():
            names = names + f":{code}"
            if all(code != expression.code for expression in self.numeric):
                labels, cell = next(labelled)
                names = names + ("[" if full else "[T.") + text(labels.astype(object))[cell] + "]"
        return np.array([name[1:] for name in names], dtype=object)


@dataclass(frozen=True, eq=False)
class CodedComponent:
    """Labels of a component that was built from codes, with one piece for each part."""

    name: str
    group: str  # the name, unless the groups have the same one
    pieces: tuple[Piece, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        if len(self.pieces) > 1:
            return (self.name,)
        return (":".join(e.code for e in self.pieces[0].numeric) or "Intercept",)

    @property
    def owners(self) -> Array:
        """The group of each block."""
        return np.concatenate([piece.grouping.cells[piece.present, 0] for piece in self.pieces])

    @property
    def column_names(self) -> Array:
        """MixedLM's name of each block's column."""
        return np.concatenate([piece.column_names() for piece in self.pieces])

    @property
    def order(self) -> Array:
        """The blocks, so that those of one group come in MixedLM's order."""
        orders = [np.lexsort(piece.grouping.cells[piece.present].T) for piece in self.pieces]
        starts = np.cumsum([0, *map(len, orders)])
        return np.concatenate([o + start for o, start in zip(orders, starts, strict=False)])

    @cached_property
    def levels(self) -> pd.Index:
        grouping = self.pieces[0].grouping
        one_group = len(grouping.labels[0]) == 1
        if len(self.pieces) == 1:
            return grouping.joined_labels(int(one_group))[self.pieces[0].present]
        prefix = "" if one_group else text(grouping.labels[0])[self.owners] + ":"
        return pd.Index(prefix + self.column_names)


def formula_component(
    name: str,
    terms: Terms,
    expressions: dict[str, Expression],
    variables: Variables,
    groups: Grouping,
) -> tuple[Term, CodedComponent | MatrixComponent]:
    """Build a component as if its formula were evaluated on each group's rows alone."""
    n = len(groups.codes)
    expressions = {code: expressions[code] for term in terms for code in term}
    if all(expression.is_rowwise for expression in expressions.values()):
        evaluated = _evaluated(expressions, variables, n)
        if all(v.categorical or v.data.shape[1] == 1 for _, v in evaluated.values()):
            return _from_codes(name, terms, evaluated, groups)
    needed = {name for expression in expressions.values() for name in expression.variables}
    bases, matrices = [], []
    for rows in rows_by_group(groups.codes, groups.n_levels):
        own = {variable: take(variables[variable], rows) for variable in needed}
        basis, matrix = Basis.learn(terms, _evaluated(expressions, own, len(rows)), len(rows))
        bases.append(basis)
        matrices.append(matrix)
    return from_matrices(name, [basis.names for basis in bases], matrices, groups, tuple(bases))


def _evaluated(expressions: dict[str, Expression], variables: Variables, n: int) -> Evaluated:
    learnt = {code: learn(expression, variables) for code, expression in expressions.items()}
    return {code: (e, e.evaluate(variables, n)) for code, e in learnt.items()}


def _from_codes(
    name: str, terms: Terms, evaluated: Evaluated, groups: Grouping
) -> tuple[Term, CodedComponent]:
    groupings, references = {}, {}
    for code, (expression, value) in evaluated.items():
        if not value.categorical:
            require_finite(value.data, repr(expression.name))
            continue
        codes, levels = learn_levels(value, keep_unused=True)
        warn_about_labels(codes, levels, expression.name)
        groupings[code] = Grouping.from_codes(code, codes, levels, expression)
        # Unless the type declares the levels, each group's first level is its reference.
        first = np.zeros(groups.n_levels, np.intp)
        if value.data.dtype.name not in ("category", "bool"):
            first += len(levels)
            np.minimum.at(first, groups.codes, codes)
        references[code] = first

    parts, pieces = [], []
    for coding in (part for term in plan(terms, evaluated).values() for part in term):
        grouping, values = groups, np.ones((len(groups.codes), 1))
        for code, full in coding.items():
            if code not in groupings:
                values *= evaluated[code][1].data
                continue
            grouping = grouping.cross(groupings[code])
            if not full:
                values[groupings[code].codes == references[code][groups.codes]] = 0
        present = np.bincount(grouping.codes, values[:, 0] != 0, grouping.n_levels) > 0
        if present.any():
            numeric = tuple(evaluated[code][0] for code in coding if code not in groupings)
            mask = None if present.all() else present
            parts.append(Part(grouping.codes, values, grouping.n_levels, mask))
            pieces.append(Piece(coding, numeric, grouping, present))
    return component_term(name, parts), CodedComponent(
        name, group_name(name, groups), tuple(pieces)
    )
