"""The printed table of a comparison: its heads, cells and notes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._fit.error_check import error_notes
from ..._spec.residual.names import ResidualLabels
from ..render import Summary, decimals, near_one, number
from ..summary import OWN_NORMS
from .compared_fits import Column, components_frame

_FLAGS = {"Converged": "Yes", "Singular": "No"}  # printed only if a fit has the other value
# What a head may add to tell fits of one kind apart, the most telling first.
_TRAITS: tuple[Callable[[Column], str], ...] = (
    lambda column: column.response,
    lambda column: column.setting,
    lambda column: "design weights" * column.method.endswith("design weights"),
    lambda column: column.method.partition(" ")[0],
    lambda column: " and ".join(column.absorbed),
    lambda column: column.covariance.replace("(", "").replace(")", ""),
)


def column_heads(columns: Sequence[Column]) -> list[str]:
    """Name each fit by its kind and by what differs; number the columns if that is not enough."""
    details: list[list[str]] = [[] for _ in columns]
    for trait in _TRAITS:
        keys = [(column.kind, *own) for column, own in zip(columns, details, strict=True)]
        values = list(map(trait, columns))
        variants = Counter(key for key, _ in set(zip(keys, values, strict=True)))
        for own, key, value in zip(details, keys, values, strict=True):
            own += [value] if value and variants[key] > 1 else []
    heads = []
    for column, own in zip(columns, details, strict=True):
        always = column.method if column.kind == "Classical" else column.setting
        text = ", ".join(dict.fromkeys(filter(None, [always, *own])))
        heads.append(f"{column.kind} ({text})" if text else column.kind)
    if len(set(heads)) == len(heads):
        return heads
    return [f"({k}) {head}" for k, head in enumerate(heads, 1)]


@dataclass(frozen=True, eq=False)
class ComparisonTable:
    """The fits as text. The frames have a column for each fit."""

    columns: Sequence[Column]
    params: pd.DataFrame
    bse: pd.DataFrame
    pvalues: pd.DataFrame | None
    dropped: Mapping[str, Sequence[str]]  # the coefficients left out for each name in `drop`
    stars: Sequence[float]
    digits: int | None
    row_labels: Mapping[str, str]

    def frame(self) -> pd.DataFrame:
        """Return everything, with one row for a coefficient and its standard error."""
        estimates, errors = self._coefficients()
        blocks = [
            (estimates + " " + errors).map(str.strip),
            self._components,
            self._facts(),
            self._rows(column.norms for column in self.columns),
        ]
        return pd.concat(blocks).rename(index=self.row_labels)

    def summary(self, heads: Sequence[str], title: str | None = None) -> Summary:
        """Return the table for print, with each standard error below its coefficient."""
        estimates, errors = self._coefficients()
        pairs = pd.concat([estimates, errors.rename(index=lambda _: "")])
        pairs = pairs.iloc[np.arange(len(pairs)).reshape(2, -1).T.ravel()]
        facts = self._facts()
        usual = [n for n, v in _FLAGS.items() if n in facts.index and {*facts.loc[n]} <= {v, ""}]
        blocks = [pairs, self._components, facts.drop(index=usual)]
        summary = Summary()
        summary.title = title or "Comparison of Linear Mixed Models"
        table = pd.concat(blocks).rename(index=self.row_labels)
        summary.add_df(table.set_axis(list(heads), axis="columns"), align="lc")
        summary.settings[-1]["rules"] = [0, len(pairs), len(pairs) + len(self._components)]
        for note in self._notes(heads):
            summary.add_text(note)
        return summary

    @property
    def _components(self) -> pd.DataFrame:
        own = (column.printed or column.components for column in self.columns)
        values = components_frame(own, self.params.columns)
        cells = self._text(values)
        if self.digits is None:
            for name in values.index[values.index.str.endswith(" | Residual)")]:
                cells.loc[name] = near_one(values.loc[name].tolist())
        return cells

    def _coefficients(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        estimates, errors = self._text(self.params), self._text(self.bse)
        errors = ("(" + errors.replace("", "nan") + ")").where(self.params.notna(), "")
        if self.pvalues is not None:
            estimates += self.pvalues.map(lambda p: "*" * sum(p < level for level in self.stars))
        return estimates, errors

    def _text(self, values: pd.DataFrame) -> pd.DataFrame:
        digits = self.digits
        cells = values.map(number if digits is None else lambda v: decimals([v], digits)[0])
        return cells.astype(object)

    def _facts(self) -> pd.DataFrame:
        blocks = [
            self._rows(
                self._hidden(c)
                | {"Dependent Variable": c.response, "No. Observations": str(c.nobs)}
                | {f"No. Groups ({name})": str(count) for name, count in c.ngroups.items()}
                for c in self.columns
            ),
            self._rows(map(_estimation, self.columns)),
        ]
        facts = pd.concat(blocks)
        if not self.stars:
            facts = facts.drop(index="Tests")
        if "Intercept" in facts.index and {*facts.loc["Intercept"]} == {"Yes"}:
            facts = facts.drop(index="Intercept")  # readers take it for granted
        return facts[(facts != "").any(axis=1)]

    def _hidden(self, column: Column) -> dict[str, str]:
        """Say which dropped terms a fit has, and which fixed effects it absorbs."""
        has = {name: not {*names}.isdisjoint(column.names) for name, names in self.dropped.items()}
        for factor in dict.fromkeys(name for each in self.columns for name in each.absorbed):
            dummies = (name for name in (f"C({factor})", factor) if name in self.dropped)
            row = next(dummies, f"Fixed Effects ({factor})")
            has[row] = has.get(row, False) or factor in column.absorbed
        return {row: _yes(flag) for row, flag in has.items()}

    def _rows(self, cells: Iterable[dict[str, str]]) -> pd.DataFrame:
        return pd.DataFrame(list(cells), self.params.columns, dtype=object).T.fillna("")

    def _notes(self, heads: Sequence[str]) -> list[str]:
        levels = ", ".join(f"{'*' * k} p<{level:g}" for k, level in enumerate(self.stars, 1))
        notes = ["Standard errors are in parentheses.", *filter(None, [levels])]
        for head, column in zip(heads, self.columns, strict=True):
            if column.setting.endswith(OWN_NORMS):
                uses = pd.Series(list(column.norms)).groupby([*column.norms.values()], sort=False)
                norms = "; ".join(f"{label} for {', '.join(names)}" for label, names in uses)
                notes.append(f"Norms of {head}: {norms}.")
            if column.fit and not column.fit.estimates.converged:
                notes.append(f"Warning: {head} did not converge.")
            if column.fit and column.kind != "MixedLM" and not column.sandwich:
                shown = np.isin(column.names, self.params.index)
                notes += error_notes(column.fit, column.bse, shown, f" for {head}")
        return notes


def _estimation(column: Column) -> dict[str, str]:
    estimates = column.fit and column.fit.estimates
    distribution = "z" if np.isinf(column.df).all() else "t"
    residual = column.fit.spec.residual if column.fit else ResidualLabels()
    return {
        "Sigma Formula": residual.sigma_formula or "",
        "Corr. Formula": residual.corr_formula or "",
        "Method": column.method,
        "Covariance Type": column.covariance,
        "Tests": f"t ({column.df_label})" if column.df_label else distribution,
        "Log-Likelihood": "" if column.llf is None else f"{column.llf:.3f}",
        "Converged": _yes(estimates.converged) if estimates else "",
        "Singular": _yes(estimates.singular) if estimates else "",
    }


def _yes(flag: Any) -> str:
    return "Yes" if flag else "No"
