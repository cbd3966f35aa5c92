"""Everything that differs between statsmodels versions, or between MixedLM and this package."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

import patsy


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


class Refusals:
    """Says what to use in place of those members of MixedLM that a class lacks."""

    _REFUSED: ClassVar[dict[str, str]]  # the advice, by names that are joined with spaces

    if not TYPE_CHECKING:  # A type checker would take any name for valid.

        def __getattr__(self, name: str) -> Any:
            for names, advice in self._REFUSED.items():
                if name in names.split():
                    raise AttributeError(f"{type(self).__name__} has no {name}. {advice}")
            return object.__getattribute__(self, name)  # for the error that led here


class PicklableTerm(patsy.Term):
    """A term for the results of `t_test_pairwise`. With patsy's own they could not be saved."""

    def __reduce__(self) -> tuple[Any, ...]:
        return patsy.Term, ([_Factor(factor.code) for factor in self.factors],)


class _Factor(patsy.EvalFactor):
    def __reduce__(self) -> tuple[Any, ...]:
        return patsy.EvalFactor, (self.code,)
