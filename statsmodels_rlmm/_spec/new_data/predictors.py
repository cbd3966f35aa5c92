"""The predictors of the fixed effects that can be set freely, as on a grid."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ..formula.code import function_name, reads, substitute
from ..formula.expression import Expression, Variables
from ..formula.group_means import GROUP_MEANS
from ..formula.learning import check
from ..terms.basis import Basis


def free_predictors(basis: Basis, variables: Variables) -> tuple[Basis, dict[str, Any]]:
    """Return the same basis in terms of such predictors, and their values in the model's rows.

    They are the variables, except that each ``within(x, g)`` and ``between(x, g)`` is a predictor
    of its own under that name, since no choice of x and g moves the one without the other.
    """
    columns, expressions, centred = dict(variables), {}, list[ast.Call]()

    def as_column(node: ast.expr) -> str | None:
        if (name := function_name(node)) not in GROUP_MEANS or name in expression.captured:
            return None
        if name == "within" and isinstance(node, ast.Call):
            centred.append(node)
        code = ast.unparse(node)
        part = expression.part(code).memorised(variables)
        values = part.evaluate(variables, len(variables[part.variables[0]])).data
        columns[code] = pd.Series(values[:, 0], name=code) if values.shape[1] == 1 else values
        return f"Q({code!r})"

    for key, expression in basis.expressions.items():
        expressions[key] = check(expression, variables)
        if any(f"{name}(" in expression.code for name in GROUP_MEANS):
            part = expression.part(substitute(expression.source, as_column), columns)
            expressions[key] = check(part.memorised(columns), columns)
    free = {name: columns[name] for e in expressions.values() for name in e.variables}
    for call in centred:
        if name := next((n for n in free if call.args and reads(call.args[0], [n])), None):
            raise ValueError(
                f"{name!r} enters the model both by itself and through {ast.unparse(call)}, so it "
                "has no one value on a grid. Write it as within() and between() throughout, or "
                "use t_test."
            )
    return replace(basis, expressions=expressions), free


def made_factors(basis: Basis, variables: Variables) -> dict[str, pd.Series]:
    """Return the factors that merge their variables' values, as ``C(x > 5)`` does, by their code.

    Numbers count if they have two values, as a column of such numbers would.
    """
    found = {}
    for code, expression in basis.expressions.items():
        if expression.is_column or not expression.variables:
            continue
        first, *others = (variables[name] for name in expression.variables)
        column = expression.evaluate(variables, len(first), as_labels=code in basis.levels).data
        if code not in basis.levels:
            column = pd.Series(column[:, 0]) if column.shape[1] == 1 else None
            if column is None or column.nunique() != 2:
                continue
        if others or first.ndim > 1 or column.nunique() < first.nunique():
            found[code] = column.rename(code)
    return found


def with_columns(
    basis: Basis, variables: Variables, columns: Mapping[str, pd.Series]
) -> tuple[Basis, dict[str, Any]]:
    """Make some expressions predictors of their own, as if the data had them as `columns`."""
    expressions = basis.expressions | {code: Expression.for_column(code) for code in columns}
    known = {**variables, **columns}
    free = {name: known[name] for e in expressions.values() for name in e.variables}
    return replace(basis, expressions=expressions), free
