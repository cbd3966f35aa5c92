"""The Python expressions in a formula, such as ``np.log(x)`` or ``C(dose, Sum)``."""

from __future__ import annotations

import ast
import builtins
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._design import Array
from ..._utils.messages import listing, show, warn
from ..data.labels import match
from ..data.table import Table, take
from ..data.values import as_column, is_numeric, named, not_numeric, numbers, plain, with_unit
from . import hints
from .code import (
    argument,
    column_name,
    free_names,
    function_name,
    handles_missing,
    is_arithmetic,
    is_rowwise,
    parse,
    shifts_rows,
    substitute,
    summed_groups,
    with_nested_groups,
)
from .errors import FormulaError
from .group_means import GROUP_MEANS, Indicators, MarkedCategorical
from .lags import LAGS
from .namespace import Reference
from .other_rows import rows_needed
from .splines import check_splines

Variables = Mapping[str, Any]

_MUTABLE = (list, dict, set, np.ndarray, pd.Series)


def _with_categories(values: Any, categories: pd.Index, ordered: bool) -> pd.Series:
    """Give new labels the order that they had in the fit."""
    column = as_column(values, "A factor")
    known, codes = column.notna().to_numpy(), np.full(len(column), -1)
    codes[known] = match(categories, column[known])
    if len(unknown := column[known & (codes < 0)]):
        raise ValueError(f"{show(unknown.iloc[0])} is none of the levels {listing(categories)}.")
    return pd.Series(pd.Categorical.from_codes(codes, categories, ordered), column.index)


_OURS = {**GROUP_MEANS, **LAGS}
_FUNCTIONS = {**_OURS, "_with_categories": _with_categories, "_with_unit": with_unit}


@dataclass(frozen=True, eq=False)
class Value:
    """What an expression gave: an (n, k) array of numbers, or a Series of labels."""

    data: Any
    contrast: Any = None
    levels: Any = None  # of labels, or of the columns that indicate them

    @property
    def categorical(self) -> bool:
        return isinstance(self.data, pd.Series)


@dataclass(frozen=True, eq=False)
class Expression:
    """Code, the per-row variables that it reads, and everything else that it needs."""

    code: str
    variables: tuple[str, ...]
    captured: dict[str, Any] = field(default_factory=dict)  # the caller's functions and values
    learnt: dict[str, Any] = field(default_factory=dict)  # attributes of stateful transforms
    # What runs in place of `code`: summaries such as ``x.mean()`` replaced by the fit's values.
    settled_code: str | None = None
    # "" if each row stands alone, else a key to the only rows for which the code means what it did
    # in the fit. None before that is known.
    rows_key: str | None = None
    # The calls of ``lag`` and ``diff``. Each is a variable of its own, computed from all rows of
    # the data, since a row that the model leaves out may still precede one that it keeps.
    lags: dict[str, Expression] = field(default_factory=dict)

    @classmethod
    def for_column(cls, name: str) -> Expression:
        return cls(f"Q({name!r})", (name,))

    @classmethod
    def bind(
        cls, code: str, table: Table, namespace: Variables, is_lag: bool = False
    ) -> Expression:
        """Look up each name in the data, then among the caller's variables."""
        variables, captured, lags = [], {}, dict[str, Expression]()

        def lag_as_column(node: ast.expr) -> str | None:
            name = function_name(node)
            if name not in LAGS or callable(namespace.get(name)):
                return None
            if (call := ast.unparse(node)) == code and is_lag:
                return None
            lags[call] = cls.bind(call, table, namespace, is_lag=True)._learnt_as_lag(table)
            return f"Q({call!r})"

        if "." in code and (hint := hints.unquoted_column(code, table.columns, hints.DOTTED)):
            raise FormulaError(f"Cannot evaluate {code!r}. {hint}")
        hidden = [name for name in _OURS if callable(namespace.get(name))]
        if groups := summed_groups(code, hidden):
            warn(
                f"In {code!r}, the groups {groups} are computed as arithmetic, which can merge "
                f"them. For their combinations write a:b, or else write I({groups})."
            )
        source = substitute(code, lag_as_column)
        source = source if lags else code
        source = with_nested_groups(source, hidden)
        _add_lags(lags, table)
        for name, called in free_names(source):
            if not called and name in namespace:
                table.adopt(name, namespace[name])
            if not called and name in table:
                variables.append(name)
            elif name == column_name(parse(code)):
                raise FormulaError(hints.no_variable(name, code, table.columns))
            # Results named `within` or a constant named `C` do not hide those functions.
            elif name in namespace and (not called or callable(namespace[name])):
                value = namespace[name]
                captured[name] = value.copy() if isinstance(value, _MUTABLE) else value
            elif not (
                (called and name in _OURS)
                or name in patsy.builtins.__all__
                or name in vars(builtins)
            ):
                problem = (
                    hints.no_function(name, code, [*patsy.builtins.__all__, *_OURS])
                    if called
                    else hints.no_variable(name, code, table.columns)
                )
                raise FormulaError(f"Cannot evaluate {code!r}. {problem}")
        if shifts_rows(code):
            warn(
                f"{code!r} takes the neighbouring row of the data, even from another group or "
                "across a gap in time. Write lag(x, group, time) or diff(x, group, time)."
            )
        return cls(
            code, tuple(variables), captured, {}, None if source == code else source, None, lags
        )

    def _learnt_as_lag(self, table: Table) -> Expression:
        """Refuse a call whose arguments would mean something else in new data, or that is empty."""
        variables = {name: plain(table[name]) for name in self.variables}
        call = parse(self.source)
        assert isinstance(call, ast.Call)
        for node in (*call.args, *(keyword.value for keyword in call.keywords)):
            part = self.part(ast.unparse(node)).memorised(variables)
            own = {name: variables[name] for name in part.variables}
            is_plain = not own or is_rowwise(part.code, part.captured, once_learnt=True)
            if not is_plain and rows_needed(part.as_array, own):
                raise FormulaError(
                    f"In {self.code!r}, {part.code!r} depends on the other rows. Compute it as a "
                    "column first."
                )
        learnt = self.memorised(variables)
        if pd.isna(learnt.run(variables)).all():
            raise FormulaError(
                f"{self.code!r} is missing in every row. It looks k units of time back, by default "
                "1; for data at every fifth year, say, write lag(x, g, t, 5)."
            )
        return learnt

    def add_lags(self, table: Table) -> None:
        """Give new data the variables that stand for ``lag`` and ``diff``."""
        _add_lags(self.lags, table)

    @property
    def is_column(self) -> bool:
        return column_name(parse(self.code)) is not None

    @property
    def name(self) -> str:
        """The column's name if the code only quotes it or marks it as a factor, else the code."""
        node = parse(self.code)
        return column_name(argument(node, "C") or node) or self.code

    def required(self, variables: Variables) -> list[str]:
        """List the variables in which a missing value makes the row missing.

        Code may deal with missing values itself, as ``x.fillna(0)`` does, or read only some
        columns of a matrix.
        """
        if handles_missing(self.source if self.lags else self.code):
            return []
        return [name for name in self.variables if self.is_column or variables[name].ndim == 1]

    @property
    def is_rowwise(self) -> bool:
        """Whether each row's value surely depends on that row alone."""
        return is_rowwise(self.source if self.lags else self.code, self.captured)

    @property
    def source(self) -> str:
        return self.settled_code or self.code

    @cached_property
    def patsy_factor(self) -> tuple[Any, dict[str, Any]]:
        """The patsy factor and its state, as far as the captured values can be restored."""
        captured = {name: Reference.resolve(value) for name, value in self.captured.items()}
        factor, state = patsy.EvalFactor(self.code), dict[str, Any]()
        running = patsy.EvalFactor(self.settled_code) if self.settled_code else factor
        running.memorize_passes_needed(state, patsy.EvalEnvironment([captured, _FUNCTIONS]))
        for name, transform in state["transforms"].items():
            if isinstance(self.learnt.get(name), dict):
                vars(transform).update(self.learnt[name])
        return factor, state

    def part(self, code: str, more: Iterable[str] = ()) -> Expression:
        """Bind other code to the same names, and to `more` variables."""
        known = {*self.variables, *more}
        names = (name for name, called in free_names(code) if name in known and not called)
        return Expression(code, tuple(names), self.captured)

    def memorised(self, variables: Variables) -> Expression:
        """Fit stateful transforms, such as ``center``, to these rows."""
        if self.is_column:
            return self
        fresh = replace(self, learnt={})
        own = self._own(variables)
        check_splines(self.source, self.captured, lambda code: self.part(code).run(own), own)
        try:
            factor, state = fresh.patsy_factor
            for which_pass in range(len(state["pass_bins"])):
                with np.errstate(all="ignore"):
                    factor.memorize_chunk(state, which_pass, own)
                    factor.memorize_finish(state, which_pass)
        except Exception as error:
            raise self._failure(error, own) from error
        fresh.learnt.update({name: vars(t) for name, t in state["transforms"].items()})
        return fresh

    def evaluate(self, variables: Variables, n: int, as_labels: bool = False) -> Value:
        """Evaluate on `n` rows. With `as_labels`, numbers and dates count as labels too."""
        result, contrast, levels = self.run(variables), None, None
        if isinstance(result, MarkedCategorical):
            result, contrast, levels, as_labels = result.data, result.contrast, result.levels, True
        what = repr(self.name)
        if not pd.api.types.is_list_like(result) or np.shape(result)[:1] != (n,):
            raise FormulaError(f"{self.code!r} must give one value for each of the {n} rows.")
        if np.ndim(result) == 2 and not as_labels:
            matrix = result if isinstance(result, pd.DataFrame) else np.asarray(result)
            levels = result.levels if isinstance(result, Indicators) else None
            return Value(numbers(matrix, what), None, levels)
        column = plain(take(as_column(result, what), None))
        if as_labels or (column.dtype.kind in "bOUS" and not is_numeric(column)):
            return Value(named(column, self.name), contrast, levels)
        return Value(numbers(column, what)[:, None])

    def _own(self, variables: Variables) -> dict[str, Any]:
        own = {name: variables[name] for name in self.variables}
        if is_arithmetic(self.code):
            # Integers would overflow silently, and the sum of two booleans would be a boolean.
            for name, values in own.items():
                if isinstance(values, pd.Series) and values.dtype.kind in "bi":
                    own[name] = values.astype(float)
        return own

    def run(self, variables: Variables) -> Any:
        """Return whatever the code gives."""
        own = self._own(variables)
        if self.is_column:
            return own[self.variables[0]]
        for name, value in {**self.captured, **self.learnt}.items():
            if isinstance(Reference.resolve(value), Reference):
                raise FormulaError(
                    f"Cannot evaluate {self.code!r} on new data, because {name!r} could not be "
                    "restored with the saved model. Load that with the version of Python and "
                    "the packages that saved it, or compute the column before fitting."
                )
        factor, state = self.patsy_factor
        try:
            with np.errstate(all="ignore"):
                return factor.eval(state, own)
        except Exception as error:
            raise self._failure(error, own) from error

    def as_array(self, variables: Variables) -> Array:
        result = self.run(variables)
        return np.asarray(result.data if isinstance(result, MarkedCategorical) else result)

    def _failure(self, error: Exception, own: Variables) -> FormulaError:
        cause = error.__cause__ or error
        if isinstance(cause, ValueWarning):  # which the caller's filter has made an error
            raise cause from None
        message = f"Cannot evaluate {self.code!r}: {type(cause).__name__}: {cause}"
        # Our own functions and a missing attribute say what is wrong; text is not the cause.
        explained = isinstance(cause, AttributeError) or (
            isinstance(cause, ValueError) and any(f"{f}(" in self.source for f in _FUNCTIONS)
        )
        for name, column in () if explained else own.items():
            if isinstance(column, pd.Series) and column.dtype.kind in "OU" and column.count():
                return FormulaError(
                    f"{message}\n{not_numeric(column, f'For arithmetic, {name!r}')}"
                )
        return FormulaError(message)


def _add_lags(lags: Mapping[str, Expression], table: Table) -> None:
    for name, call in lags.items():
        if name not in table:
            call.add_lags(table)
            values = call.run({own: plain(table[own]) for own in call.variables})
            table.extras[name] = pd.Series(values, name=name)
