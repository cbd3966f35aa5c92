"""Which combinations of the factors' levels a marginal mean averages over, and with what weights.

Two factors are *linked* if their levels fall into separate sets that never meet, as when one is
nested in the other, or when a control has neither a type nor a dose. Combinations across the sets
are no part of the design. Any other combination without rows is an empty cell, and stays.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._design import Array
from .._utils.messages import listing

Cells = dict[str, Array]  # by factor, each cell's place among the grid's values


class CellWeights:
    """Weights on a grid with `sizes` values of each predictor.

    For each factor, `codes` holds the level of each row and `places` that of each grid value.
    """

    def __init__(
        self,
        codes: Mapping[str, Array],
        places: Mapping[str, Array],
        sizes: Mapping[str, int],
        proportional: bool,
        find_links: bool,
    ) -> None:
        self._codes, self._places, self._sizes = codes, places, sizes
        self._proportional = proportional
        self._allowed: dict[tuple[str, str], Array] = {}
        for one, two in itertools.combinations(codes if find_links else (), 2):
            left, right = _separate_sets(codes[one], codes[two])
            if left.any():
                allowed = left[places[one], None] == right[places[two]]
                self._allowed[one, two], self._allowed[two, one] = allowed, allowed.T
        linked = dict.fromkeys(name for name, _ in self._allowed)
        self._linked = sorted(linked, key=lambda name: codes[name].max())  # coarsest first

    @property
    def notes(self) -> tuple[str, ...]:
        if not self._linked:
            return ()
        return (
            f"The levels of {listing(self._linked)} occur in separate sets, as with nesting or an "
            "added control. Each estimate averages within its own set, so a comparison across "
            "sets changes all these factors at once.",
        )

    def present(self, names: Sequence[str], shape: Sequence[int]) -> Array:
        """Mark the combinations of some predictors' values that the design allows."""
        cells, weights = self._cells(names, proportional=False)
        return np.broadcast_to(self._table(cells, weights, names) > 0, shape).ravel()

    def given(self, names: Sequence[str]) -> Callable[[Sequence[str]], Array]:
        """Return a function that gives the weights of the combinations of some other predictors.

        These lie along its last axis. The axes before broadcast against the values of `names`.
        """
        cells, weights = self._cells(names, self._proportional)

        def of(averaged: Sequence[str]) -> Array:
            table = self._table(cells, weights, [*names, *averaged])
            outer, inner = table.shape[: len(names)], [self._sizes[name] for name in averaged]
            table = np.broadcast_to(table, (*outer, *inner)).reshape(*outer, math.prod(inner))
            return table / np.maximum(table.sum(-1, keepdims=True), 1e-300)

        return of

    def _cells(self, names: Sequence[str], proportional: bool) -> tuple[Cells, Array]:
        """List the cells of the factors whose weights are not simply equal."""
        cells, weights = self._counted(names) if proportional else ({}, np.ones(1))
        for name in sorted(self._linked, key=lambda name: name not in names):
            if name in cells:
                continue
            allowed = np.ones((len(weights), self._sizes[name]), bool)
            for other in cells:
                if (other, name) in self._allowed:
                    allowed &= self._allowed[other, name][cells[other]]
            old, new = np.nonzero(allowed)
            cells = {**{other: at[old] for other, at in cells.items()}, name: new}
            weights = weights[old] / (1 if name in names else allowed.sum(1)[old])
        return cells, weights

    def _counted(self, names: Sequence[str]) -> tuple[Cells, Array]:
        """Count the rows on the grid by their levels of the factors that are averaged over."""
        averaged = [name for name in self._codes if name not in names]
        if not averaged:
            return {}, np.ones(1)
        rows = {}
        for name, codes in self._codes.items():
            on_grid = np.full(codes.max() + 1, -1)
            on_grid[self._places[name]] = np.arange(self._sizes[name])
            rows[name] = on_grid[codes]
        kept = np.min(list(rows.values()), axis=0) >= 0
        if not kept.any():
            raise ValueError("No row has the levels in at, so there are no proportional weights.")
        table = np.array([rows[name][kept] for name in averaged])
        distinct, counts = np.unique(table, axis=1, return_counts=True)
        return dict(zip(averaged, distinct, strict=True)), counts.astype(float)

    def _table(self, cells: Cells, weights: Array, names: Sequence[str]) -> Array:
        """Sum the weights by some predictors; the axis of one without cells has length 1."""
        shape = [self._sizes[name] if name in cells else 1 for name in names]
        flat = np.zeros(len(weights), np.intp)
        for name, size in zip(names, shape, strict=True):
            flat = flat * size + cells.get(name, 0)
        return np.bincount(flat, weights, math.prod(shape)).reshape(shape)


def _separate_sets(one: Array, two: Array) -> tuple[Array, Array]:
    """Number the sets of levels of two factors that shared rows connect."""
    first, total = one.max() + 1, one.max() + two.max() + 2
    meetings = sparse.csr_matrix((np.ones(len(one)), (one, first + two)), (total, total))
    sets = csgraph.connected_components(meetings, directed=False)[1]
    return sets[:first], sets[first:]
