"""Weighted cross-products of the design, on the pattern that elimination needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._common.design import Array
from .blocks import chunks
from .layout import Layout

# Adding COMPLEX_STEP * 1j * direction to a matrix puts COMPLEX_STEP times the derivative of any
# result into its imaginary part, exactly to rounding.
COMPLEX_STEP = 1e-30


@dataclass(frozen=True, eq=False)
class Gram:
    """A symmetric matrix over the columns of ``[Z, X]``, on the pattern of their cross-product."""

    nested: list[Array]  # per stage (..., dim, its own, its ancestors' and X's columns, nodes)
    links: list[Array]  # per stage (..., dim, links); empty without crossed parts
    core: Array  # (..., crossed + fixed, crossed + fixed)

    def map(self, function: Callable[..., Array], *others: Gram) -> Gram:
        """Apply an elementwise function to this matrix and `others`."""
        grams = (self, *others)
        return Gram(
            list(map(function, *(gram.nested for gram in grams))),
            list(map(function, *(gram.links for gram in grams))),
            function(*(gram.core for gram in grams)),
        )


def cross_products(layout: Layout, weights: Array | None = None) -> Gram:
    """Return ``[Z, X]' diag(weights) [Z, X]``."""
    n, rows, crossed = layout.nobs, layout.rows, layout.n_crossed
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
                products = weighted[:, None] * layout.crossed_rows()[1]
                coupling.append(np.bincount(stage.row_links.ravel(), products.ravel()))
        nested.append(sums)
        if coupling:
            links.append(np.array(coupling))

    core = np.zeros((crossed + layout.n_fixed,) * 2)
    for part in chunks(n, max(min(layout.n_fixed, 16), 1)):
        exog = layout.exog[part].T
        core[crossed:, crossed:] += (exog * weights[part]) @ exog.T
    if crossed:
        matrix = layout.crossed_matrix
        data = (layout.crossed_rows()[1] * weights[:, None]).ravel()
        weighted_t = sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape).T
        core[:crossed, :crossed] = (weighted_t @ matrix).toarray()
        core[:crossed, crossed:] = weighted_t @ layout.exog
        core[crossed:, :crossed] = core[:crossed, crossed:].T
    return Gram(nested, links, core)
