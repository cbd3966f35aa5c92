"""Find the coefficients of a term by name, and lay those of one factor out by its levels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import permutations

import pandas as pd

from ..._utils.messages import listing
from .compared_fits import Column

_LEVEL = r"(?:\[(?:(?!\]:).)*\])?"  # a factor's level, or a column of a spline
_TREATMENT = re.compile(r"""Treatment\((?:reference\s*=\s*)?['"]?(.+?)['"]?\)""")


def coefficients_of(term: str, names: Sequence[str]) -> list[str]:
    """Return the coefficient with this name, or those of this term; ``f`` also finds ``C(f)``."""
    if term in names:
        return [term]
    factors = map(re.escape, term.replace(" ", "").split(":"))
    patterns = [rf"(?:{factor}|C\({factor}(?:,[^:]*)?\)){_LEVEL}" for factor in factors]
    pattern = re.compile("|".join(map(":".join, permutations(patterns))))
    return [each for each in names if pattern.fullmatch(each.replace(" ", ""))]


def by_level(column: Column, term: str, alpha: float) -> pd.DataFrame:
    """Return each level's `estimate` and `margin` of error, which a reference level lacks."""
    names = coefficients_of(term, column.names)
    if not names:
        raise ValueError(
            f"{column.label} has no term {term!r}. It has {listing(column.names, 30)}."
        )
    parts = zip(*(re.split(r":(?![^\[]*\])", name) for name in names), strict=True)
    factors = [part for part in parts if part[0].endswith("]")]
    factors = [part for part in factors if len(set(part)) > 1] or factors[-1:]
    if len(factors) != 1:
        raise ValueError(
            f"{term!r} must hold one factor, such as C(period, Treatment(-1)), but has "
            f"{listing(names)}."
        )
    code = factors[0][0].rpartition("[")[0]
    suffixes = [each[len(code) + 1 : -1] for each in factors[0]]
    levels = [suffix.removeprefix("T.") for suffix in suffixes]
    known = _all_levels(column, code, levels, suffixes != levels)
    if not set(levels) <= set(known):
        raise ValueError(f"{code} must have treatment contrasts, as in C(period, Treatment(-1)).")
    places = [list(column.names).index(name) for name in names]
    values = {"estimate": column.params[places], "margin": column.margins(alpha)[places]}
    return pd.DataFrame(values, levels).reindex(known).fillna({"estimate": 0.0})


def _all_levels(column: Column, code: str, levels: list[str], has_reference: bool) -> list[str]:
    """Ask the formula, or else the factor's name."""
    basis = column.fit and column.fit.spec.fixed.basis
    for own, known in basis.levels.items() if basis else ():
        if own.replace(" ", "") == code.replace(" ", ""):
            return [str(level) for level in known.tolist()]
    if not has_reference and not re.search("Sum|Poly|Helmert|Diff", code):
        return levels
    if not (reference := _TREATMENT.search(code)):
        raise ValueError(
            f"The reference level of {code} in {column.label} is not known. Name it in the "
            "formula, as in C(period, Treatment(-1))."
        )
    return sorted([*levels, reference[1]])
