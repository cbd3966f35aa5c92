"""What an expression learns from the model's rows, so that new rows are right or refused."""

from __future__ import annotations

import ast
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..data.table import Table
from ..data.values import TIMED, plain
from .code import casts, column_name, is_rowwise, parse, reads, substitute, uses_order
from .errors import FormulaError
from .expression import Expression, Value, Variables
from .other_rows import are_the_rows, rows_needed


def learn(expression: Expression, variables: Variables) -> Expression:
    """Remember the summaries, categories and transforms of these rows."""
    if expression.is_column:
        return expression
    return check(_settled(expression, variables).memorised(variables), variables)


def check(expression: Expression, variables: Variables) -> Expression:
    """Find the `rows_key` from the model's rows, unless it is known. Release 0.1 saved none."""
    if expression.rows_key is None and not expression.is_column:
        # In place, which keeps the cached `patsy_factor` and reaches all that share the expression.
        vars(expression)["rows_key"] = _rows_key(expression, variables)
    return expression


def apply(expression: Expression, variables: Variables, n: int, as_labels: bool = False) -> Value:
    """Evaluate on new rows, unless the code would mean something else there than in the fit."""
    _require_defined(expression, {name: variables[name] for name in expression.variables})
    return expression.evaluate(variables, n, as_labels)


class GuardedFactor(patsy.EvalFactor):
    """Refuses what `apply` does, for packages that build rows from the model's `design_info`."""

    def __init__(self, expression: Expression) -> None:
        super().__init__(expression.code)
        self._expression = expression

    def eval(self, memorize_state: Any, data: Any) -> Any:
        if self._expression.lags:
            self._expression.add_lags(table := Table(data))
            data = {name: table[name].set_axis(table.index) for name in self._expression.variables}
        if self._expression.rows_key:
            own = {name: plain(data[name]) for name in self._expression.variables}
            _require_defined(self._expression, own)
        return super().eval(memorize_state, data)


def _require_defined(expression: Expression, own: Variables) -> None:
    key = expression.rows_key
    if key is None and not expression.is_column:
        # Saved by release 0.1 without its data, so only the new rows can tell.
        settled = _settled(expression, own).captured
        summaries = [v for name, v in settled.items() if name not in expression.captured]
        doubtful = any(not isinstance(v, pd.Index) for v in summaries) or _rows_key(expression, own)
        key = "unknown rows" if doubtful else ""
    if key and not are_the_rows(key, own):
        cause = "depends on the other rows" if own else "comes from no column of the data"
        raise FormulaError(
            f"A row's value of {expression.code!r} {cause}, so it is not defined for rows other "
            "than the model's own. Compute it as a column before fitting, or use center(x), "
            "standardize(x), within(x, g) or between(x, g), which remember the model's rows."
        )


def _rows_key(expression: Expression, variables: Variables) -> str:
    own = {name: variables[name] for name in expression.variables}
    if own and is_rowwise(expression.source, expression.captured, once_learnt=True):
        return ""
    return rows_needed(expression.as_array, own)


def _settled(expression: Expression, variables: Variables) -> Expression:
    """Fix each part that summarises the rows, the order of categories, and units of time."""
    own = {name: variables[name] for name in expression.variables}
    root, constants = ast.unparse(parse(expression.source)), dict[str, Any]()

    def remember(value: Any) -> str:
        name = f"_from_fit{len(constants)}"
        constants[name] = value
        return name

    def replacement(node: ast.expr) -> str | None:
        if name := column_name(node):
            dtype = getattr(own.get(name), "dtype", None)
            if isinstance(dtype, pd.CategoricalDtype) and uses_order(expression.code):
                categories = remember(dtype.categories)
                return f"_with_categories({ast.unparse(node)}, {categories}, {dtype.ordered})"
            if isinstance(getattr(own.get(name), "array", None), TIMED) and casts(expression.code):
                return f"_with_unit({ast.unparse(node)}, {remember(own[name].dt.unit)})"
        elif isinstance(node, (ast.Call, ast.Subscript, ast.BinOp)) and reads(node, own):
            code = ast.unparse(node)
            if code != root and not is_rowwise(code, expression.captured, once_learnt=True):
                value = _summary(expression.part(code), own)
                return None if value is None else remember(value)
        return None

    code = substitute(expression.source, replacement)
    if not constants:
        return expression
    read, captured = expression.part(code).variables, expression.captured | constants
    return replace(expression, variables=read, captured=captured, settled_code=code)


def _summary(part: Expression, variables: Variables) -> Any:
    """Return the result if it is one value or a few for all rows, such as quantiles; else None."""
    try:
        value = part.memorised(variables).run(variables)
    except FormulaError:
        return None
    n = len(variables[part.variables[0]])
    if isinstance(value, (np.ndarray, pd.Series)) and value.ndim == 1:
        return value if 2 * len(value) <= n else None
    # `np.ones(len(x))` must follow the new rows.
    counts_rows = isinstance(value, int) and value == n
    return value if pd.api.types.is_scalar(value) and not counts_rows else None
