"""Variance components that come as one matrix per group, as in MixedLM's `VCSpec`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._design import Array, Part, Term
from ..._utils.messages import show
from ..data.values import numbers, require_finite
from .basis import Basis
from .block_terms import check_levels
from .groupings import Grouping, text


@dataclass(frozen=True, eq=False)
class MatrixComponent:
    """Labels of a component whose blocks are the non-zero columns of the groups' matrices."""

    name: str
    group: str  # the name, unless the groups have the same one
    group_levels: pd.Index
    owners: Array  # the group of each block
    places: Array  # its column in that group's matrix
    names: pd.Index  # that column's name
    bases: tuple[Basis, ...] | None  # of each group; None without a formula

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def column_names(self) -> Array:
        return text(self.names)

    @property
    def order(self) -> Array:
        return np.argsort(self.places, kind="stable")

    @cached_property
    def levels(self) -> pd.Index:
        if len(self.group_levels) == 1:
            return self.names
        if np.bincount(self.owners).max() == 1:
            return self.group_levels[self.owners]
        return pd.Index(text(self.group_levels)[self.owners] + ":" + self.column_names)


def group_name(name: str, groups: Grouping) -> str:
    return f"{name} (component)" if name == groups.name else name


def rows_by_group(codes: Array, n_levels: int) -> list[Array]:
    ends = np.cumsum(np.bincount(codes, minlength=n_levels))
    return np.split(np.argsort(codes, kind="stable"), ends[:-1])


def is_indicator(term: Term) -> bool:
    """Say whether a term gives every row exactly one intercept."""
    return len(term.parts) == 1 and bool(np.all(term.parts[0].values == 1))


def component_term(name: str, parts: Sequence[Part]) -> Term:
    if not parts:
        raise ValueError(f"The variance component {name!r} is zero in every row.")
    term = Term(tuple(parts))
    if term.n_blocks == 1 or is_indicator(term):
        hint = (
            " A variance component is nested in the groups, with new effects in each. If its "
            "factor f is crossed with the groups g, write the formula with (1 | g) + (1 | f)."
        )
        check_levels(name, term.n_blocks, len(parts[0].codes), hint)
    return term


def from_matrices(
    name: str,
    column_names: Sequence[Sequence[Any]],
    matrices: Sequence[Any],
    groups: Grouping,
    bases: tuple[Basis, ...] | None = None,
) -> tuple[Term, MatrixComponent]:
    """Split the groups' matrices, dense or sparse, into parts that are nested in the groups."""
    what = f"The variance component {name!r}"
    entries = []
    names: list[Any] = []
    for g, members in enumerate(rows_by_group(groups.codes, groups.n_levels)):
        matrix = matrices[g]
        if matrix.shape != (len(members), len(column_names[g])):
            raise ValueError(
                f"{what} has a matrix of shape {matrix.shape} for group {show(groups.levels[g])}, "
                f"which has {len(members)} rows and {len(column_names[g])} column names."
            )
        if sparse.issparse(matrix):
            i, j, values = sparse.find(matrix)
        else:
            matrix = numbers(np.asarray(matrix), what)
            i, j = np.nonzero(matrix)
            values = matrix[i, j]
        entries.append((members[i], j, j + len(names), values))
        names.extend(column_names[g])
    rows, places, columns, values = map(np.concatenate, zip(*entries, strict=True))
    require_finite(np.bincount(rows, values, len(groups.codes)), what)

    colours = _colour(rows, places, groups)
    parts, firsts = [], []
    for colour in range(colours.max(initial=-1) + 1):
        chosen = np.flatnonzero(colours == colour)
        # Rows that the part does not touch get a placeholder level in their own group.
        keys, column = len(names) + groups.codes, np.zeros((len(groups.codes), 1))
        keys[rows[chosen]], column[rows[chosen], 0] = columns[chosen], values[chosen]
        codes, used = pd.factorize(keys, sort=True)
        present = used < len(names)
        parts.append(Part(codes, column, len(used), None if present.all() else present))
        firsts.append(chosen[np.unique(columns[chosen], return_index=True)[1]])
    term, first = component_term(name, parts), np.concatenate(firsts)
    labels = pd.Index(names, tupleize_cols=False)[columns[first]]
    owners = groups.codes[rows[first]]
    return term, MatrixComponent(
        name, group_name(name, groups), groups.levels, owners, places[first], labels, bases
    )


def _colour(rows: Array, places: Array, groups: Grouping) -> Array:
    """Give each entry its column's part: the first in which none of the column's rows is taken.

    Groups share no rows, so the columns at one place are handled in all groups at once.
    """
    colours = np.zeros(len(rows), np.intp)
    if np.bincount(rows).max(initial=0) <= 1:
        return colours
    taken: list[Array] = []
    for waiting in rows_by_group(places, 0):
        colour = 0
        while len(waiting):
            if colour == len(taken):
                taken.append(np.zeros(len(groups.codes), bool))
            owners = groups.codes[rows[waiting]]
            blocked = np.isin(owners, owners[taken[colour][rows[waiting]]])
            colours[waiting[~blocked]] = colour
            taken[colour][rows[waiting[~blocked]]] = True
            waiting, colour = waiting[blocked], colour + 1
    return colours
