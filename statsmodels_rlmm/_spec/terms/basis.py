"""Model matrices with patsy's coding and names, built without a pass over single values."""

from __future__ import annotations

import itertools
import math
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.contrasts import code_contrast_matrix

from ..._design import Array
from ..._utils.messages import listing, show, warn
from ..data.labels import encode, match
from ..data.misreads import warn_about_labels, warn_if_no_factor
from ..data.values import numbers, require_finite
from ..formula.algebra import Terms
from ..formula.errors import FormulaError
from ..formula.expression import Expression, Value, Variables
from ..formula.learning import GuardedFactor, apply

Evaluated = Mapping[str, tuple[Expression, Value]]
# For each term, its subterms; for each of those, its factors and whether all levels get a column.
Plan = dict[tuple[str, ...], list[dict[str, bool]]]


def plan(terms: Terms, evaluated: Evaluated) -> Plan:
    """Ask patsy how to order and code the terms, showing it two-level stand-ins."""
    if not any(evaluated[code][1].categorical for term in terms for code in term):
        return {term: [dict.fromkeys(term, True)] for term in sorted(terms, key=bool)}
    stand_ins = {
        code: pd.Categorical([0, 1]) if evaluated[code][1].categorical else np.zeros(2)
        for term in terms
        for code in term
    }
    described = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in terms]
    (info,) = patsy.design_matrix_builders(
        [described], lambda: iter([stand_ins]), patsy.EvalEnvironment([])
    )

    def coding(subterm: Any) -> dict[str, bool]:
        contrasts = subterm.contrast_matrices
        return {
            f.name(): f not in contrasts or contrasts[f].matrix.shape[1] == 2
            for f in subterm.factors
        }

    return {
        tuple(factor.name() for factor in term.factors): [coding(subterm) for subterm in subterms]
        for term, subterms in info.term_codings.items()
    }


@dataclass(frozen=True, eq=False)
class Coding:
    """The columns that one factor brings to a subterm."""

    code: str
    suffixes: tuple[str, ...]
    contrast: Array | None = None  # (levels, columns); None for numbers


@dataclass(frozen=True, eq=False)
class Basis:
    """The columns of a one-sided formula, as learnt from the training rows."""

    expressions: dict[str, Expression]
    levels: dict[str, pd.Index]  # of the categorical expressions
    terms: Terms
    subterms: tuple[tuple[tuple[Coding, ...], ...], ...]  # of each term

    @classmethod
    def learn(
        cls,
        terms: Terms,
        evaluated: Evaluated,
        n: int,
        check_width: Callable[[int], None] | None = None,
        fill: Callable[[Basis, Mapping[str, Array], int], Array] | None = None,
    ) -> tuple[Basis, Array]:
        """Return the basis and its matrix on the training rows.

        `check_width` sees the number of columns before they are built. Without it the rows are
        one group of a variance component: unused categories stay, and nothing is warned about.
        `fill` builds the matrix in place of `_fill`, from each expression's codes or numbers.
        """
        expressions = {code: evaluated[code][0] for term in terms for code in term}
        data, levels = {}, {}
        for code, expression in expressions.items():
            value = evaluated[code][1]
            if value.categorical:
                data[code], levels[code] = learn_levels(value, keep_unused=check_width is None)
                if check_width:
                    _warn_about_levels(expression, value, data[code], levels[code])
            else:
                require_finite(value.data, repr(expression.name))
                data[code] = value.data

        def width(code: str, full: bool) -> int:
            return len(levels[code]) - (not full) if code in levels else data[code].shape[1]

        def coding(code: str, full: bool) -> Coding:
            if code in levels:
                return _contrast(code, full, levels[code], evaluated[code][1].contrast)
            k, columns = width(code, full), evaluated[code][1].levels
            if columns is not None:
                return Coding(code, tuple(f"[T.{level}]" for level in columns))
            return Coding(code, tuple(f"[{j}]" for j in range(k)) if k != 1 else ("",))

        planned = plan(terms, evaluated)
        if check_width:
            parts = itertools.chain(*planned.values())
            check_width(sum(math.prod(itertools.starmap(width, p.items())) for p in parts))
        subterms = tuple(
            tuple(tuple(itertools.starmap(coding, part.items())) for part in parts)
            for parts in planned.values()
        )
        basis = cls(expressions, levels, tuple(planned), subterms)
        return basis, (fill or cls._fill)(basis, data, n)

    def _columns(self) -> Iterator[list[tuple[Coding, int]]]:
        """Yield the factor columns whose product is each column; the first varies fastest."""
        for subterm in itertools.chain(*self.subterms):
            choices = ([(c, j) for j in range(len(c.suffixes))] for c in reversed(subterm))
            for column in itertools.product(*choices):
                yield list(reversed(column))

    @cached_property
    def names(self) -> list[str]:
        return [
            ":".join(c.code + c.suffixes[j] for c, j in column) or "Intercept"
            for column in self._columns()
        ]

    def _fill(self, data: Mapping[str, Array], n: int) -> Array:
        matrix = np.ones((n, len(self.names)), order="F")
        for out, column in zip(matrix.T, self._columns(), strict=True):
            for c, j in column:
                out *= data[c.code][:, j] if c.contrast is None else c.contrast[:, j][data[c.code]]
        return matrix

    def matrix(self, variables: Variables, n: int) -> Array:
        """Build the columns for new complete rows."""
        data = {}
        for code, expression in self.expressions.items():
            value = apply(expression, variables, n, as_labels=code in self.levels)
            if code in self.levels:
                data[code] = _known_codes(value.data, self.levels[code])
            else:
                data[code] = numbers(value.data, repr(expression.name)).reshape(n, -1)
                if np.isinf(data[code]).any():
                    require_finite(data[code], repr(expression.name))
        return self._fill(data, n)

    @cached_property
    def design_info(self) -> Any:
        """The equivalent `patsy.DesignInfo`."""
        factors = {code: GuardedFactor(e) for code, e in self.expressions.items()}
        infos, codings = {}, {}
        for term, subterms in zip(self.terms, self.subterms, strict=True):
            for coding in itertools.chain(*subterms):
                factor, state = factors[coding.code], self.expressions[coding.code].patsy_factor[1]
                if coding.contrast is None:
                    info = patsy.FactorInfo(factor, "numerical", state, len(coding.suffixes))
                else:
                    levels = self.levels[coding.code].tolist()
                    info = patsy.FactorInfo(factor, "categorical", state, categories=levels)
                infos[factor] = info
            codings[patsy.Term([factors[code] for code in term])] = [
                patsy.SubtermInfo(
                    [factors[c.code] for c in subterm],
                    {
                        factors[c.code]: patsy.ContrastMatrix(c.contrast, list(c.suffixes))
                        for c in subterm
                        if c.contrast is not None
                    },
                    math.prod(len(c.suffixes) for c in subterm),
                )
                for subterm in subterms
            ]
        return patsy.DesignInfo(self.names, infos, OrderedDict(codings))


def learn_levels(value: Value, keep_unused: bool) -> tuple[Array, pd.Index]:
    """Code a categorical value by the levels that patsy would give it."""
    levels = value.levels
    if levels is None and value.data.dtype == bool:
        levels = [False, True]
    if levels is None and keep_unused and isinstance(value.data.dtype, pd.CategoricalDtype):
        levels = value.data.cat.categories
    if levels is None:
        return encode(value.data, declared_order=True)
    levels = pd.Index(list(levels), tupleize_cols=False)
    if not levels.is_unique:
        raise ValueError(f"The levels given for {value.data.name!r} repeat: {listing(levels)}.")
    return _known_codes(value.data, levels), levels


def _known_codes(column: pd.Series, levels: pd.Index) -> Array:
    if column.hasnans:
        raise ValueError(f"{column.name!r} is missing in {column.isna().sum()} rows.")
    codes = match(levels, column)
    if np.any(codes < 0):
        raise ValueError(
            f"{column.name!r} has the level {show(column.iloc[codes.argmin()])}, which the model "
            f"does not know. Its levels are {listing(levels)}."
        )
    return codes


def _warn_about_levels(
    expression: Expression, value: Value, codes: Array, levels: pd.Index
) -> None:
    declared = isinstance(value.data.dtype, pd.CategoricalDtype) or expression.code[:2] == "C("
    if not declared:
        warn_if_no_factor(levels, expression.code)
    warn_about_labels(codes, levels, expression.name)
    if len(levels) == 1:
        warn(f"{expression.name!r} has the single level {show(levels[0])}, so it has no contrasts.")


def _contrast(code: str, full: bool, levels: pd.Index, contrast: Any) -> Coding:
    try:
        coded = code_contrast_matrix(full, levels.tolist(), contrast, default=patsy.Treatment)
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        raise FormulaError(
            f"Cannot code {code!r}, with levels {listing(levels)}: {error}"
        ) from None
    if len(coded.matrix) != len(levels):
        raise FormulaError(f"The contrast of {code!r} needs a row for each of {listing(levels)}.")
    return Coding(code, tuple(coded.column_suffixes), np.asarray(coded.matrix, dtype=float))
