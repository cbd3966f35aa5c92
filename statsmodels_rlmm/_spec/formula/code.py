"""What the text of a Python expression says, before it is run."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Container
from functools import lru_cache

import numpy as np

_ARITHMETIC = (
    *(ast.Name, ast.Load, ast.Constant, ast.BinOp, ast.UnaryOp),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub),
)
_NAN_AWARE = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num", "isfinite"}
_SHIFTS = {"shift", "diff", "pct_change", "roll", "ediff1d"}
_BY_GROUP = {"within", "between", "lag", "diff"}  # whose second argument is the groups
_PUNCTUATION = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|([\w.]*) *[([{]|[])},:]""")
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


def casts(code: str) -> bool:
    """Say whether the code may read a date as its count of some unit, as ``t.astype(int)`` does."""
    names = {getattr(node, "attr", getattr(node, "id", "")) for node in ast.walk(parse(code))}
    return bool(names & {"astype", "view", "to_numeric", "int64", "float64"})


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


def depth(node: ast.AST) -> int:
    """Count the levels of a tree, without recursion."""
    level, count = [node], 0
    while level := [child for each in level for child in ast.iter_child_nodes(each)]:
        count += 1
    return count


def colons_as_slashes(text: str) -> str:
    """Write ``within(x, a:b)``, which is no Python, as ``within(x, a/b)``, which means the same."""
    characters, calls = list(text), [("", 0)]  # each open bracket's function, and its commas
    for match in _PUNCTUATION.finditer(text):
        symbol, (function, commas) = match[0][-1], calls[-1]
        if symbol in "([{":
            calls.append((match[1], 0))
        elif symbol in ")]}" and len(calls) > 1:
            calls.pop()
        elif symbol == ",":
            calls[-1] = function, commas + 1
        elif symbol == ":" and function in _BY_GROUP and commas == 1:
            characters[match.start()] = "/"
    return "".join(characters)


def with_nested_groups(code: str, hidden: Container[str] = ()) -> str:
    """Turn the groups of ``within(x, a/b)`` into the tuple ``(a, b)``, so that nothing divides.

    `hidden` are the names of functions that are the user's own.
    """

    def columns(node: ast.expr) -> list[ast.expr]:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
            return [*columns(node.left), *columns(node.right)]
        return [node]

    def labels(node: ast.expr) -> ast.expr:
        parts = columns(node)
        is_nested = len(parts) > 1 and not any(isinstance(part, ast.Constant) for part in parts)
        return ast.Tuple(parts, ast.Load()) if is_nested else node

    if "/" not in code:
        return code
    tree = ast.parse(code, mode="eval").body
    before = ast.unparse(tree)
    for call in _calls_by_group(tree, hidden):
        call.args[1:2] = map(labels, call.args[1:2])
        for keyword in call.keywords:
            keyword.value = labels(keyword.value) if keyword.arg == "g" else keyword.value
    return code if (after := ast.unparse(tree)) == before else after


def summed_groups(code: str, hidden: Container[str]) -> str | None:
    """Return groups such as the ``a + b`` of ``within(x, a + b)``, which Python would compute."""
    for groups in (
        node for call in _calls_by_group(parse(code), hidden) for node in call.args[1:2]
    ):
        if not (isinstance(groups, ast.BinOp) and isinstance(groups.op, ast.Add | ast.Mult)):
            continue
        if column_name(groups.left) and column_name(groups.right):
            return ast.unparse(groups)
    return None


def _calls_by_group(tree: ast.AST, hidden: Container[str]) -> list[ast.Call]:
    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
    return [c for c in calls if function_name(c) in _BY_GROUP and function_name(c) not in hidden]
