"""Notice a formula's operators where they were surely meant as arithmetic."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import patsy
from patsy.infix_parser import ParseNode


@dataclass(frozen=True)
class Doubt:
    """A warning, which is due if all the expressions `if_numeric` turn out to be numbers."""

    message: str
    if_numeric: tuple[str, ...] = ()


def arithmetic_in(tree: Any) -> Iterator[Doubt]:
    """Yield a doubt for each operator in patsy's parse tree that does nothing, and each ratio."""

    def terms(node: Any) -> list[frozenset[str]]:
        alone = ParseNode("~", None, [node], node.origin)
        found = patsy.ModelDesc.from_formula(alone).rhs_termlist
        return [frozenset(f.code for f in term.factors) for term in found if term.factors]

    waiting = list(tree.args)
    while waiting:
        node = waiting.pop()
        waiting += node.args
        if len(node.args) != 2 or node.type == "+":
            continue
        left, right = terms(node.args[0]), [] if node.type == "**" else terms(node.args[1])
        single = len(left) == len(right) == 1
        if node.type == "**" and len(left) == 1:
            base, power = "*".join(sorted(left[0])), node.args[1].token.extra
            base = base if len(left[0]) == 1 else f"({base})"
            yield Doubt(
                f"In a formula, {base}**{power} is the same as {base}, since '**' builds "
                f"interactions. For the power, write I({base}**{power})."
            )
        elif node.type in "*:" and single and (both := left[0] & right[0]):
            yield Doubt(
                f"In a formula, the product of {min(both)} with itself is {min(both)}. For the "
                f"square, write I({min(both)}**2)."
            )
        elif node.type == "-" and right and not set(right) & set(left):
            name = ":".join(sorted(right[0]))
            yield Doubt(
                f"In a formula, '- {name}' removes that term, and there is none to remove. For a "
                f"difference, write I(a - {name})."
            )
        elif node.type == "/" and single and len(left[0]) == len(right[0]) == 1:
            (a,), (b,) = left[0], right[0]
            message = f"In a formula, {a}/{b} means {a} + {a}:{b}. For the ratio, write I({a}/{b})."
            yield Doubt(message, (a, b))
