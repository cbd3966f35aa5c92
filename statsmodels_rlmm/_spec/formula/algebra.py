"""Expand patsy's term algebra, within limits and with errors that point at the place."""

from __future__ import annotations

import ast
import math
import tokenize
from typing import Any

import patsy
from patsy.parse_formula import parse_formula

from ..._utils.messages import silenced
from .. import limits
from .arithmetic import Doubt, arithmetic_in
from .code import colons_as_slashes, depth
from .errors import error_at
from .hints import not_python

# Each term is the Python code of its factors; the intercept has none.
Terms = tuple[tuple[str, ...], ...]

# What patsy lets through on malformed text. It differs with Python's tokenizer.
_UNREADABLE = (
    AssertionError,
    IndexError,
    RecursionError,
    SyntaxError,
    ValueError,
    tokenize.TokenError,
)


class _RefusedError(Exception):
    """Carries a message and the origin of the text that it is about."""


def expand(
    text: str, start: int, end: int, expected: str, doubts: list[Doubt], shown: str | None = None
) -> Terms:
    """Expand ``text[start:end]``, adding to `doubts`.

    Errors quote `shown`, which has the same positions.
    """
    shown = shown or text
    code = "".join(" " if c.isspace() and c in "\n\r\f" else c for c in text[start:end])
    code = colons_as_slashes(code)
    if not code.strip():
        raise error_at(f"Expected {expected}.", shown, start)
    start += len(code) - len(code.lstrip())
    try:
        tree = parse_formula(code.strip())
        if len(tree.args) > 1:
            raise _RefusedError("Unexpected '~'.", tree.token.origin)
        _count_terms(tree.args[0], 0)
        terms = patsy.ModelDesc.from_formula(tree).rhs_termlist
        for term in terms:
            if len(term.factors) > limits.MAX_INTERACTION:
                message = f"An interaction may have at most {limits.MAX_INTERACTION} factors."
                raise _RefusedError(message, term.factors[-1].origin)
            for factor in term.factors:
                _check_code(factor)
        doubts += arithmetic_in(tree)
    except _RefusedError as error:
        message, origin = error.args
    except patsy.PatsyError as error:
        message, origin = f"Cannot read the formula: {error.message}.", error.origin
        if any(word in message for word in ("numbers besides", "positive integer", "interact")):
            message += " Put arithmetic inside I(), as in I(x / 10)."
        elif "'^" in message:
            message += " For all interactions up to an order, write (a + b + c)**2."
    except _UNREADABLE:
        message, origin = f"Cannot read this as {expected}.", None
    else:
        return tuple(tuple(factor.code for factor in term.factors) for term in terms)
    if origin is None:
        raise error_at(message, shown, start, end)
    raise error_at(message, shown, start + origin.start, start + origin.end)


def _count_terms(node: Any, level: int) -> int:
    """Bound the number of terms that a parse tree expands to."""
    if level > limits.MAX_CHAIN:
        message = f"At most {limits.MAX_CHAIN} terms may follow each other; bracket them in sets."
        raise _RefusedError(message, node.origin)
    counts = []
    for child in node.args:
        counts.append(_count_terms(child, level + 1))
    count = max(sum(counts), 1)
    if node.type == ":":
        count = math.prod(counts)
    elif node.type == "*":
        count += math.prod(counts)
    elif node.type == "**" and str(getattr(node.args[1].token, "extra", "")).isdecimal():
        power = min(int(node.args[1].token.extra), counts[0])
        count = sum(math.comb(counts[0], k + 1) for k in range(power))
    if count > limits.MAX_TERMS:
        message = f"This expands to {count} terms; the limit is {limits.MAX_TERMS}."
        raise _RefusedError(message, node.origin)
    return count


def _check_code(factor: Any) -> None:
    try:
        with silenced():
            tree = ast.parse(factor.code, mode="eval")
    except (SyntaxError, ValueError, MemoryError):
        raise _RefusedError(not_python(factor.code), factor.origin) from None
    except RecursionError:
        tree = None
    if tree is None or depth(tree) > limits.MAX_CODE_DEPTH:
        raise _RefusedError(
            f"Inside a term, at most {limits.MAX_CODE_DEPTH} operations may follow each other. "
            "Bracket them in sets, or compute a column, as with data[names].sum(axis=1).",
            factor.origin,
        )
    for node in ast.walk(tree):
        is_xor = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
        if is_xor and isinstance(getattr(node, "right", None), ast.Constant):
            raise _RefusedError("'^' is not a power in Python; write I(x**2).", factor.origin)
