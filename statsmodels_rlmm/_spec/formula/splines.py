"""Refuse a spline that is too wide before patsy builds it."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from .. import limits
from .code import function_name, parse
from .errors import FormulaError

_SPLINES = ("bs", "cr", "cc", "te")


def check_splines(
    code: str, hidden: Container[str], run: Callable[[str], Any], variables: Mapping[str, Any]
) -> None:
    """Read the splines' widths from their arguments, which `run` evaluates.

    `hidden` are the names of functions that are the user's own.
    """

    def width(node: ast.AST) -> int:
        name = function_name(node)
        if not isinstance(node, ast.Call) or name not in _SPLINES or name in hidden:
            return 1
        if name == "te":
            return math.prod(map(width, node.args))
        options = dict(zip(("df", "knots", "degree"), node.args[1:], strict=False))
        options |= {keyword.arg: keyword.value for keyword in node.keywords if keyword.arg}
        sizes = [1]
        for option in options.keys() & {"df", "knots", "degree"}:
            with suppress(TypeError, ValueError, OverflowError):  # patsy will say what is wrong
                value = run(ast.unparse(options[option]))
                sizes.append(np.size(value) if option == "knots" else int(value))
        return max(sizes)

    columns = max(map(width, ast.walk(parse(code))))
    rows = max(map(len, variables.values()), default=1)
    if columns > limits.MAX_FIXED_COLUMNS or (
        columns > 1 and rows * columns > limits.MAX_FIXED_ENTRIES
    ):
        raise FormulaError(
            f"{code!r} needs {columns} columns of {rows} rows; the limit is "
            f"{limits.MAX_FIXED_COLUMNS} columns and {limits.MAX_FIXED_ENTRIES:,} entries."
        )
