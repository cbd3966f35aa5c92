"""The Python expressions in a formula, such as ``np.log(x)`` or ``C(dose, Sum)``."""

from __future__ import annotations

import ast
import builtins
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ..data.misreads import no_column
from ..data.table import Table, take
from ..data.values import as_column, not_numeric, numbers, plain
from .errors import FormulaError
from .references import Reference

Variables = Mapping[str, Any]

_MARKED_CATEGORICAL = type(patsy.builtins.C([]))
_ARITHMETIC = (
    *(ast.Name, ast.Load, ast.Constant, ast.BinOp, ast.UnaryOp),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub),
)
_MUTABLE = (list, dict, set, np.ndarray, pd.Series)
_NAN_AWARE = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num", "isfinite"}


@dataclass(frozen=True, eq=False)
class Value:
    """What an expression gave: an (n, k) array of numbers, or a Series of labels."""

    data: Any
    contrast: Any = None
    levels: Any = None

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

    @classmethod
    def for_column(cls, name: str) -> Expression:
        return cls(f"Q({name!r})", (name,))

    @classmethod
    def bind(cls, code: str, table: Table, namespace: Variables) -> Expression:
        """Look up each name in the data, then among the caller's variables."""
        variables, captured = [], {}
        for name, called in _names(code):
            if not called and name not in table and name in namespace:
                table.adopt(name, namespace[name])
            if not called and name in table:
                variables.append(name)
            elif name == _column_name(_parse(code)):
                raise FormulaError(no_column(name, table.columns))
            elif name in namespace:
                value = namespace[name]
                captured[name] = value.copy() if isinstance(value, _MUTABLE) else value
            elif not (hasattr(patsy.builtins, name) or hasattr(builtins, name)):
                problem = _no_function(name) if called else no_column(name, table.columns)
                raise FormulaError(f"Cannot evaluate {code!r}. {problem}")
        return cls(code, tuple(variables), captured)

    @property
    def is_column(self) -> bool:
        return _column_name(_parse(self.code)) is not None

    @property
    def name(self) -> str:
        """The column's name if the code only quotes it or marks it as a factor, else the code."""
        node = _parse(self.code)
        return _column_name(_argument(node, "C") or node) or self.code

    def required(self, variables: Variables) -> list[str]:
        """List the variables in which a missing value makes the row missing.

        Code may deal with missing values itself, as ``x.fillna(0)`` does, or read only some
        columns of a matrix.
        """
        nodes = ast.walk(_parse(self.code))
        if any(getattr(node, "attr", getattr(node, "id", "")) in _NAN_AWARE for node in nodes):
            return []
        return [name for name in self.variables if self.is_column or variables[name].ndim == 1]

    @property
    def is_rowwise(self) -> bool:
        """Whether each row's value surely depends on that row alone."""
        for node in ast.walk(_parse(self.code)):
            if isinstance(node, ast.Attribute):
                module = self.captured.get(getattr(node.value, "id", ""))
                if module is not np or not isinstance(getattr(np, node.attr, None), np.ufunc):
                    return False
            elif isinstance(node, ast.Call) and not isinstance(node.func, ast.Attribute):
                if not any(_argument(node, name) for name in "CIQ"):
                    return False
            elif isinstance(node, ast.Subscript):
                return False
        return True

    @cached_property
    def patsy_factor(self) -> tuple[Any, dict[str, Any]]:
        """The patsy factor and its state, as far as the captured values can be restored."""
        captured = {name: Reference.resolve(value) for name, value in self.captured.items()}
        factor, state = patsy.EvalFactor(self.code), dict[str, Any]()
        factor.memorize_passes_needed(state, patsy.EvalEnvironment([captured]))
        for name, transform in state["transforms"].items():
            if isinstance(self.learnt.get(name), dict):
                vars(transform).update(self.learnt[name])
        return factor, state

    def learn(self, variables: Variables) -> Expression:
        """Fit stateful transforms, such as ``center``, to these rows."""
        if self.is_column:
            return self
        fresh = replace(self, learnt={})
        own = self._own(variables)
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
        result, contrast, levels = self._run(self._own(variables)), None, None
        if isinstance(result, _MARKED_CATEGORICAL):
            result, contrast, levels, as_labels = result.data, result.contrast, result.levels, True
        what = repr(self.name)
        if not pd.api.types.is_list_like(result) or np.shape(result)[:1] != (n,):
            raise FormulaError(f"{self.code!r} must give one value for each of the {n} rows.")
        if np.ndim(result) == 2 and not as_labels:
            matrix = result if isinstance(result, pd.DataFrame) else np.asarray(result)
            return Value(numbers(matrix, what))
        column = plain(take(as_column(result, what), None)).rename(self.name)
        if as_labels or column.dtype.kind in "bOUS":
            return Value(column, contrast, levels)
        return Value(numbers(column, what)[:, None])

    def _own(self, variables: Variables) -> dict[str, Any]:
        own = {name: variables[name] for name in self.variables}
        if _is_arithmetic(self.code):
            # Integers would overflow silently, and the sum of two booleans would be a boolean.
            for name, values in own.items():
                if isinstance(values, pd.Series) and values.dtype.kind in "bi":
                    own[name] = values.astype(float)
        return own

    def _run(self, own: dict[str, Any]) -> Any:
        if self.is_column:
            return own[self.variables[0]]
        for name, value in {**self.captured, **self.learnt}.items():
            if isinstance(Reference.resolve(value), Reference):
                raise FormulaError(
                    f"Cannot evaluate {self.code!r} on new data, because {name!r} could not be "
                    "restored with the saved model. Define it in a module that can be imported, "
                    "or compute the column before fitting."
                )
        factor, state = self.patsy_factor
        try:
            with np.errstate(all="ignore"):
                return factor.eval(state, own)
        except Exception as error:
            raise self._failure(error, own) from error

    def _failure(self, error: Exception, own: Variables) -> FormulaError:
        cause = error.__cause__ or error
        message = f"Cannot evaluate {self.code!r}: {type(cause).__name__}: {cause}"
        for name, column in own.items():
            if isinstance(column, pd.Series) and column.dtype.kind in "OU" and column.count():
                return FormulaError(
                    f"{message}\n{not_numeric(column, f'For arithmetic, {name!r}')}"
                )
        return FormulaError(message)


def _no_function(name: str) -> str:
    if name == "offset":
        return "Pass an offset as the argument offset=."
    if name in ("factor", "as_factor"):
        return "Write a factor as C(x)."
    if isinstance(getattr(np, name, None), np.ufunc):
        return f"Write np.{name}."
    return f"There is no function {name!r}; covariance structures are diag(), cs() and ar1()."


@lru_cache(maxsize=1024)
def _parse(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


def _is_arithmetic(code: str) -> bool:
    """Say whether the code is ``I()`` of sums, products and powers of columns and numbers."""
    inner = _argument(_parse(code), "I")
    return isinstance(inner, ast.BinOp) and all(
        isinstance(node, _ARITHMETIC) or _argument(node, "Q") for node in ast.walk(inner)
    )


def _argument(node: ast.AST, function: str) -> ast.expr | None:
    """Return x if the node is ``function(x)``."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == function:
        return node.args[0] if len(node.args) == 1 and not node.keywords else None
    return None


def _column_name(node: ast.AST) -> str | None:
    if isinstance(node, ast.Name):
        return node.id
    quoted = getattr(_argument(node, "Q"), "value", None)
    return quoted if isinstance(quoted, str) else None


def _names(code: str) -> list[tuple[str, bool]]:
    """List the free names in the code, and whether each is called."""
    nodes = list(ast.walk(_parse(code)))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    names = ((_column_name(node), id(node) in called) for node in nodes)
    return list(dict.fromkeys((n, c) for n, c in names if n is not None and n not in bound))
