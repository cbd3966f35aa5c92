"""A response that the formula gives as a logarithm, and the way back to its own scale."""

from __future__ import annotations

import ast
import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._spec.formula.code import argument, column_name, parse

_BASES = {"log": math.e, "log1p": math.e, "log2": 2.0, "log10": 10.0}


@dataclass(frozen=True)
class LogResponse:
    """The model's response is ``log(name + shift) / unit``."""

    name: str
    unit: float
    shift: float

    @classmethod
    def of(cls, response: str) -> LogResponse:
        """Read a response such as ``np.log(y)``, ``np.log10(y + 1)`` or ``I(100 * np.log(y))``."""
        with suppress(SyntaxError):
            node = parse(response)
            node, multiple = _without_number(argument(node, "I") or node, ast.Mult, 1.0)
            if isinstance(node, ast.Call) and len(node.args) == 1 and multiple > 0:
                function = ast.unparse(node.func).rpartition(".")[2]
                inner, shift = _without_number(node.args[0], ast.Add, 0.0)
                if function in _BASES:
                    name = column_name(inner) or ast.unparse(inner)
                    shift += function == "log1p"
                    return cls(name, math.log(_BASES[function]) / multiple, shift)
        raise ValueError(
            f"scale='response' undoes a logarithm, but the response is {response!r}. Take the "
            "logarithm in the formula, as in 'np.log(y) ~ ...', or leave out scale."
        )

    @property
    def note(self) -> str:
        if not self.shift:
            return f"These are geometric means of {self.name}, and their contrasts are ratios."
        return (
            f"These are geometric means of {self.name} + {self.shift:g}, less {self.shift:g}. "
            f"Their contrasts are ratios of {self.name} + {self.shift:g}."
        )

    def difference(self, what: str, ratio: float) -> float:
        """Return the difference on the model's scale that a ratio amounts to."""
        if ratio <= 0:
            raise ValueError(f"With scale='response', {what} is a ratio, and must be positive.")
        return math.log(ratio) / self.unit

    def undo(self, table: pd.DataFrame, *, ratios: bool) -> pd.DataFrame:
        """Transform the estimates and limits, and the errors by the delta method. Tests stay."""
        with np.errstate(over="ignore"):
            values = np.exp(self.unit * table[["estimate", "ci_lower", "ci_upper"]])
        errors = self.unit * values["estimate"] * table["std_err"]
        return table.assign(**(values if ratios else values - self.shift), std_err=errors)


def _without_number(node: ast.expr, operator: type, neutral: float) -> tuple[ast.expr, float]:
    """Split a sum or a product into its other operand and a literal number."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, operator):
        for number, rest in ((node.left, node.right), (node.right, node.left)):
            if isinstance(number, ast.Constant) and isinstance(number.value, int | float):
                return rest, float(number.value)
    return node, neutral
