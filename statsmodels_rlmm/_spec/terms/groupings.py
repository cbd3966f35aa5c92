"""Grouping factors: integer codes per row, and labels per level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import pandas as pd

from ..._design import Array
from ..data.labels import encode, match
from ..data.misreads import warn_about_labels, warn_if_misspelt
from ..data.values import named, plain
from ..formula.expression import Expression


def text(labels: pd.Index) -> Array:
    """Write labels as an object array of strings, which `+` joins entry by entry."""
    if labels.dtype.kind == "M":
        labels = labels.astype(str)
    return np.array([str(label) for label in labels.tolist()], dtype=object)


@dataclass(frozen=True, eq=False)
class Grouping:
    """The observed combinations of one or more columns of labels."""

    name: str
    codes: Array  # (n,) the level of each row
    labels: tuple[pd.Index, ...]  # of each column
    cells: Array  # (n_levels, columns) positions in `labels`, sorted
    sources: tuple[Expression | None, ...]  # how to get each column from new data

    @classmethod
    def from_column(cls, name: str, column: pd.Series, source: Expression | None) -> Grouping:
        codes, levels = encode(named(plain(column), name))
        warn_about_labels(codes, levels, name)
        return cls.from_codes(name, codes, levels, source)

    @classmethod
    def from_codes(
        cls, name: str, codes: Array, levels: pd.Index, source: Expression | None
    ) -> Grouping:
        return cls(name, codes, (levels,), np.arange(len(levels))[:, None], (source,))

    def cross(self, other: Grouping) -> Grouping:
        """Combine two factors into `self:other`."""
        codes, keys = pd.factorize(self.codes * other.n_levels + other.codes, sort=True)
        left, right = np.divmod(keys, other.n_levels)
        cells = np.hstack([self.cells[left], other.cells[right]])
        name = f"{self.name}:{other.name}"
        return Grouping(
            name, codes, self.labels + other.labels, cells, self.sources + other.sources
        )

    def take(self, rows: Array) -> Grouping:
        """Keep the given rows, and the levels and labels that they meet."""
        levels, codes = np.unique(self.codes[rows], return_inverse=True)
        columns = [np.unique(column, return_inverse=True) for column in self.cells[levels].T]
        labels = tuple(own[used] for own, (used, _) in zip(self.labels, columns, strict=True))
        cells = np.column_stack([places for _, places in columns])
        return Grouping(self.name, codes, labels, cells, self.sources)

    @property
    def n_levels(self) -> int:
        return len(self.cells)

    @cached_property
    def levels(self) -> pd.Index:
        """One label per level: the user's own, or ``"a:b"`` for a combination."""
        return self.joined_labels(0)

    def joined_labels(self, first: int) -> pd.Index:
        """Label the levels by the columns from `first` on."""
        pairs = list(zip(self.labels, self.cells.T, strict=True))[first:]
        if len(pairs) == 1:
            return pairs[0][0][pairs[0][1]]
        return pd.Index(reduce(lambda a, b: a + ":" + b, (text(x)[cell] for x, cell in pairs)))

    def locate(self, columns: Sequence[pd.Series]) -> Array:
        """Find the level of each new row from its labels; -1 stands for an unseen level."""
        codes = [match(x, column) for x, column in zip(self.labels, columns, strict=True)]
        for labels, column, found in zip(self.labels, columns, codes, strict=True):
            if np.any(found < 0):
                warn_if_misspelt(pd.Index(column[found < 0].unique()), labels, self.name)
        if len(codes) == 1:
            return codes[0]
        known = pd.MultiIndex.from_arrays(list(self.cells.T))
        return known.get_indexer(pd.MultiIndex.from_arrays(codes))
