"""Weighted cross-products of the design, on the pattern that elimination needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._design import Array
from .blocks import chunks
from .layout import Layout


@dataclass(frozen=True, eq=False)
class Gram:
    """A symmetric matrix over the columns of ``[Z, X]``, on the pattern of their cross-product."""

    nested: list[Array]  # per stage (..., dim, its own, its ancestors' and X's columns, nodes)
    links: list[Array]  # per stage (..., dim, links); empty without linked columns
    core: Array  # (..., core, core); of an iterative core only X's dense columns
    pairs: Array | None = None  # an iterative core's other entries, (..., `Layout.pairs`)
    weights: Array | None = None  # (..., n); an iterative core samples from the rows

    def map(self, function: Callable[..., Array], *others: Gram) -> Gram:
        """Apply an elementwise function to this matrix and `others`."""
        grams = (self, *others)
        return Gram(
            list(map(function, *(gram.nested for gram in grams))),
            list(map(function, *(gram.links for gram in grams))),
            function(*(gram.core for gram in grams)),
            None if self.pairs is None else function(*(gram.pairs for gram in grams)),
            None if self.weights is None else function(*(gram.weights for gram in grams)),
        )

    def linked_products(self, layout: Layout, rows: slice) -> Array:
        """Return the linked columns of some rows times this matrix, at their own; no batch."""
        columns, values = (each[rows] for each in layout.linked_rows())
        if self.pairs is None or layout.row_pairs is None:
            entries = self.core[columns[:, :, None], columns[:, None, :]]
        else:
            entries = self.pairs[layout.row_pairs[rows]]
        return np.einsum("ijk,ik->ij", entries, values)


def cross_products(layout: Layout, weights: Array | None = None) -> Gram:
    """Return ``[Z, X]' diag(weights) [Z, X]``."""
    n, rows, linked = layout.nobs, layout.rows, layout.n_linked
    weights = np.ones(n) if weights is None else weights
    pointers = np.arange(n + 1, dtype=np.int32)
    nested, links = [], []
    for stage in layout.stages:
        sums = np.empty((stage.dim, rows.shape[1] - stage.column, stage.n_nodes))
        coupling = []
        for j in range(stage.dim):
            weighted = weights * layout.columns[stage.column + j]
            adder = sparse.csc_array((weighted, stage.codes, pointers), (stage.n_nodes, n))
            sums[j] = (adder @ rows)[:, stage.column :].T
            if stage.row_links is not None:
                products = weighted[:, None] * layout.linked_rows()[1]
                coupling.append(np.bincount(stage.row_links.ravel(), products.ravel()))
        nested.append(sums)
        if coupling:
            links.append(np.array(coupling))

    core = np.zeros((layout.n_core, layout.n_core if layout.pairs is None else layout.n_dense))
    border = layout.border(core)
    for part in chunks(n, max(min(layout.n_dense, 16), 1)):
        exog = layout.dense_exog[part].T
        border[linked:] += (exog * weights[part]) @ exog.T
    if not linked:
        return Gram(nested, links, core)
    (columns, values), matrix = layout.linked_rows(), layout.linked
    data = values * weights[:, None]
    weighted_t = sparse.csr_array((data.ravel(), matrix.indices, matrix.indptr), matrix.shape).T
    border[:linked] = (weighted_t @ rows)[:, rows.shape[1] - layout.n_dense :]
    if layout.row_pairs is not None:
        products = (data[:, :, None] * values[:, None, :]).ravel()
        return Gram(nested, links, core, np.bincount(layout.row_pairs.ravel(), products), weights)
    if columns.shape[1] == 1:
        np.fill_diagonal(core[:linked], np.bincount(columns.ravel(), (data * values).ravel()))
    else:
        core[:linked, :linked] = (weighted_t @ matrix).toarray()
    core[linked:, :linked] = border[:linked].T
    return Gram(nested, links, core)
