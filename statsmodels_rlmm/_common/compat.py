"""Everything that differs between statsmodels versions."""

from __future__ import annotations

from typing import Any


def formula_info(data: Any) -> Any:
    """Return the formula metadata of a model's `data`, or None."""
    return getattr(data, "model_spec", None) or getattr(data, "design_info", None)


class FormulaInfoNames:
    """Offers `formula_info` as `design_info` (statsmodels 0.14) and `model_spec` (0.15)."""

    @property
    def formula_info(self) -> Any:
        raise NotImplementedError

    @property
    def design_info(self) -> Any:
        return self.formula_info

    @property
    def model_spec(self) -> Any:
        return self.formula_info
