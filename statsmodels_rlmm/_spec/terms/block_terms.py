"""Terms with one block of effects per level of a factor: bar terms and `re_formula`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from ..._design import Array, Part, Structure, Term
from ..._utils.messages import listing, warn
from .. import limits
from ..data.misreads import date_in_text
from .basis import Basis
from .groupings import Grouping
from .rank import independent_columns


@dataclass(frozen=True, eq=False)
class BlockLabels:
    """Labels of a term whose blocks are the levels of `factor`."""

    grouping: Grouping
    effects: tuple[str, ...]  # patsy's column names
    structure: str  # "us", "diag", "cs" or "ar1"
    # Whether the effects are scalar parts with one variance, as in diag(..., hom=True).
    pooled: bool
    basis: Basis | None  # None without a formula
    picks: Array  # the effects' positions in the basis, or in exog_re

    @property
    def group(self) -> str:
        return self.grouping.name

    @property
    def columns(self) -> tuple[str, ...]:
        """One name for each dimension of a block."""
        return (", ".join(self.effects),) if self.pooled else self.effects

    @property
    def levels(self) -> pd.Index:
        """One label for each block."""
        return self.grouping.levels[self.block_levels] if self.pooled else self.grouping.levels

    @property
    def block_levels(self) -> Array:
        return np.tile(np.arange(self.grouping.n_levels), len(self.effects) if self.pooled else 1)

    @property
    def residual_advice(self) -> str:
        """What to write if each effect has one row; nothing unless the term has a factor."""
        if self.basis is None or not self.basis.levels:
            return ""
        time = self.basis.expressions[next(iter(self.basis.levels))]
        name = time.name if time.name.isidentifier() else time.code
        argument = f"corr_formula={f'{self.structure}({name} | {self.group})'!r}"
        if self.structure == "diag":
            argument = f"sigma_formula={f'C({name})'!r}"
        return f" With one row an occasion, model the errors in place of this term: {argument}."

    def by_level(self, values: Array) -> Array:
        """Arrange an (n_blocks, dim) array as (levels, effects)."""
        return values.reshape(len(self.effects), -1).T if self.pooled else values


def check_width(text: str, width: int) -> None:
    if width > limits.MAX_BLOCK_DIM:
        raise ValueError(
            f"{text} has {width} random effects per group; the limit is {limits.MAX_BLOCK_DIM}. "
            "For a factor f with many levels within groups g, write (1 | g) + (1 | g:f), or "
            "vc_formula={'f': '0 + C(f)'}. If f should be a number, check its type. If "
            "f is time, with one row an occasion, write corr_formula='ar1(f | g)' instead."
        )


def check_levels(name: str, n_levels: int, n: int, hint: str = "") -> None:
    if n_levels == 1:
        raise ValueError(
            f"The grouping factor {name!r} has only one level, but a variance needs at least two "
            "groups."
        )
    if n_levels == n:
        raise ValueError(
            f"The grouping factor {name!r} has as many levels as there are rows ({n}), so its "
            f"variance cannot be told from the residual variance.{hint}"
        )


def block_terms(
    text: str,
    grouping: Grouping,
    matrix: Array,
    names: Sequence[str],
    basis: Basis | None,
    structure: str = "us",
    hom: bool = False,
) -> list[tuple[Term, BlockLabels]]:
    """Build the terms that give each level of `factor` effects on the columns of `matrix`."""
    hint = ""
    if len(grouping.labels) > 1:
        hint = (
            " Each combination has one row, so leave it out. If the factors are crossed and not "
            "nested, write (1 | a) + (1 | b)."
        )
    check_levels(grouping.name, grouping.n_levels, len(matrix), hint)
    if not matrix.any():
        raise ValueError(f"The effects of {text} are zero in every row.")
    kept = independent_columns(matrix)[0] if len(names) > 1 else np.arange(1)
    if len(kept) < len(names):
        aliased = listing(name for j, name in enumerate(names) if j not in kept)
        problem = f"In {text}, these columns are zero or combinations of earlier ones: {aliased}."
        if structure in ("cs", "ar1"):
            raise ValueError(f"{problem} The data cannot identify the structure.")
        warn(f"{problem} They were dropped.")

    def part(picks: Array) -> Part:
        values = matrix if len(picks) == len(names) else matrix[:, picks]
        return Part(grouping.codes, values, grouping.n_levels)

    def labels(picks: Array, pooled: bool = False) -> BlockLabels:
        return BlockLabels(
            grouping, tuple(names[j] for j in picks), structure, pooled, basis, picks
        )

    if structure == "us":
        return [(Term((part(kept),)), labels(kept))]
    if structure == "diag" and hom:
        return [(Term(tuple(part(j) for j in kept[:, None])), labels(kept, len(kept) > 1))]
    if structure == "diag":
        return [(Term((part(j),)), labels(j)) for j in kept[:, None]]
    if len(kept) < 2:
        raise ValueError(
            f"{text} has one column, so there is no correlation to identify. If {names[0]!r} "
            f"numbers the occasions, write {structure}(0 + C(occasion) | group)."
        )
    if structure == "ar1" and basis:
        _check_occasions(text, basis)
    return [(Term((part(kept),), cast(Structure, structure), hom), labels(kept))]


def _check_occasions(text: str, basis: Basis) -> None:
    """Warn where the order of the columns is unlikely to be the order in time."""
    if basis.levels and () in basis.terms:
        warn(f"{text} correlates an intercept with contrasts; start it with '0 +' for occasions.")
    for code, levels in basis.levels.items():
        date = date_in_text(levels)
        if date and not date[:4].isdecimal() and levels.is_monotonic_increasing:
            warn(
                f"{text} takes the dates in {code!r} in the order of their text: "
                f"{listing(levels)}. Convert them with pandas.to_datetime."
            )
        numbered = [re.fullmatch(r"(\D*)(\d+)(\D*)", str(level)) for level in levels]
        if all(numbered) and len({m.group(1, 3) for m in numbered if m}) == 1:
            steps = np.diff([int(m[2]) for m in numbered if m])
            if len(set(steps)) > 1:
                warn(
                    f"{text} treats the levels of {code!r} as equally spaced, in the order "
                    f"{listing(levels, 15)}. A pandas Categorical sets another order."
                )
