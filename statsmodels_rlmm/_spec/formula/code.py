"""What the text of a Python expression says, before it is run."""

from __future__ import annotations

import ast
from collections.abc import Callable, Container
from functools import lru_cache

import numpy as np

_ARITHMETIC = (
    *(ast.Name, ast.Load, ast.Constant, ast.BinOp, ast.UnaryOp),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub),
)
_NAN_AWARE = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num", "isfinite"}
_SHIFTS = {"shift", "diff", "pct_change", "roll", "ediff1d"}
# Functions of patsy's and ours that treat each row alone, once they have learnt from the fit.
_REMEMBERING = {
    *("C", "I", "Q", "Treatment", "Poly", "Sum", "Helmert", "Diff"),
    *("center", "standardize", "scale", "bs", "cr", "cc", "te", "within", "between"),
}


@lru_cache(maxsize=1024)
def parse(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


def function_name(node: ast.AST) -> str:
    """Return f if the node is ``f(...)``, else ""."""
    return getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""


def argument(node: ast.AST, function: str) -> ast.expr | None:
    """Return x if the node is ``function(x)``."""
    if isinstance(node, ast.Call) and function_name(node) == function:
        return node.args[0] if len(node.args) == 1 and not node.keywords else None
    return None


def column_name(node: ast.AST) -> str | None:
    """Return x if the node is ``x`` or ``Q("x")``."""
    if isinstance(node, ast.Name):
        return node.id
    quoted = getattr(argument(node, "Q"), "value", None)
    return quoted if isinstance(quoted, str) else None


@lru_cache(maxsize=1024)
def free_names(code: str) -> tuple[tuple[str, bool], ...]:
    """List the free names in the code, and whether each is called."""
    nodes = list(ast.walk(parse(code)))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    names = ((column_name(node), id(node) in called) for node in nodes)
    return tuple(dict.fromkeys((n, c) for n, c in names if n is not None and n not in bound))


@lru_cache(maxsize=1024)
def handles_missing(code: str) -> bool:
    """Say whether the code deals with missing values itself, as ``x.fillna(0)`` does."""
    nodes = ast.walk(parse(code))
    return any(getattr(node, "attr", getattr(node, "id", "")) in _NAN_AWARE for node in nodes)


@lru_cache(maxsize=1024)
def uses_order(code: str) -> bool:
    """Say whether the code may read the order of categories, by comparison or by codes."""
    return any(
        isinstance(node, (ast.Lt, ast.LtE, ast.Gt, ast.GtE)) or getattr(node, "attr", "") == "codes"
        for node in ast.walk(parse(code))
    )


def shifts_rows(code: str) -> bool:
    """Say whether the code moves a column by rows, as ``x.shift()`` does, without any groups."""
    return any(
        isinstance(node, ast.Call)
        and getattr(node.func, "attr", "") in _SHIFTS
        and "groupby(" not in ast.unparse(node.func)
        for node in ast.walk(parse(code))
    )


def is_arithmetic(code: str) -> bool:
    """Say whether the code is ``I()`` of sums, products and powers of columns and numbers."""
    inner = argument(parse(code), "I")
    return isinstance(inner, ast.BinOp) and all(
        isinstance(node, _ARITHMETIC) or argument(node, "Q") for node in ast.walk(inner)
    )


def is_rowwise(code: str, captured: dict[str, object], once_learnt: bool = False) -> bool:
    """Say whether each row's value surely depends on that row alone.

    With `once_learnt`, transforms such as ``center`` count as having their parameters already.
    """
    for node in ast.walk(parse(code)):
        if isinstance(node, ast.Attribute):
            module = captured.get(getattr(node.value, "id", ""))
            if module is not np or not isinstance(getattr(np, node.attr, None), np.ufunc):
                return False
        elif isinstance(node, ast.Call) and not isinstance(node.func, ast.Attribute):
            name = function_name(node)
            known = name in _REMEMBERING if once_learnt else any(argument(node, f) for f in "CIQ")
            if not known or name in captured:
                return False
        elif isinstance(node, (ast.Subscript, ast.MatMult)):
            return False
    return True


def reads(node: ast.AST, variables: Container[str]) -> bool:
    return any(column_name(each) in variables for each in ast.walk(node))


def substitute(code: str, replacement: Callable[[ast.expr], str | None]) -> str:
    """Replace the outermost parts of the code for which `replacement` gives other code."""

    class Substitution(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            new = replacement(node) if isinstance(node, ast.expr) else None
            return self.generic_visit(node) if new is None else parse(new)

    return ast.unparse(Substitution().visit(ast.parse(code, mode="eval").body))
