"""What `check_assumptions` returns."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import pandas as pd

from ..._postestimation.assumptions import Check
from ..render import captioned_html

_NUMBERS, _TEXTS = ["estimate", "pvalue", "flagged"], ["finding", "advice"]
_WIDTH = 88


class AssumptionTable(pd.DataFrame):
    """A frame that prints its long texts below its numbers, where pandas would cut them off."""

    @classmethod
    def of(cls, checks: Mapping[str, Check]) -> AssumptionTable:
        return cls(list(map(asdict, checks.values())), list(checks), _NUMBERS + _TEXTS)

    def _numbers(self) -> pd.DataFrame:
        pvalues = self["pvalue"].map(lambda p: "<0.0001" if p < 1e-4 else f"{p:.4f}", "ignore")
        return pd.DataFrame(self)[_NUMBERS].round({"estimate": 2}).assign(pvalue=pvalues)

    def _notes(self) -> list[tuple[str, str]]:
        """Return the finding and the advice of each check that is flagged or was not made."""
        shown = self[self["flagged"] | self["pvalue"].isna()]
        return [
            (f"{name.capitalize()}. {row.finding}", row.advice) for name, row in shown.iterrows()
        ]

    def __repr__(self) -> str:
        if not {*_NUMBERS, *_TEXTS} <= set(self.columns):
            return super().__repr__()
        lines = [repr(self._numbers())]
        for finding, advice in self._notes():  # advice is code, so it stays on one line
            lines += [
                textwrap.fill(finding, _WIDTH),
                textwrap.indent(advice.replace(". Or ", ".\nOr "), "  "),
            ]
        return "\n".join(filter(None, lines))

    def _repr_html_(self) -> str | None:
        if not {*_NUMBERS, *_TEXTS} <= set(self.columns):
            return super()._repr_html_()
        table = self._numbers()._repr_html_()
        return table and captioned_html("", table, tuple(map(" ".join, self._notes())))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return pd.DataFrame, (pd.DataFrame(self),)
