"""The product of a symmetric matrix with each row of the design, at that row's own effects."""

from __future__ import annotations

import numpy as np

from .._common.design import Array
from . import Gram, Layout
from .blocks import chunks


def row_products(layout: Layout, matrix: Gram) -> list[Array]:
    """Return, for each part, the (n, dim) entries of ``[Z, X] matrix`` at the blocks rows meet."""
    border, width = np.ascontiguousarray(layout.border(matrix.core)), layout.rows.shape[1]
    all_columns, all_values = layout.linked_rows()
    n_nested = width - layout.n_dense
    products = np.zeros((layout.nobs, n_nested + all_columns.shape[1]))
    tables = [np.ascontiguousarray(entries.transpose(0, 2, 1)) for entries in matrix.nested]
    for piece in chunks(layout.nobs, min(width, 16)):
        rows, columns, values = layout.rows[piece], all_columns[piece], all_values[piece]
        nested, linked = products[piece, :n_nested], products[piece, n_nested:]
        for index, stage in enumerate(layout.stages):
            coarser = stage.column + stage.dim
            for j, own in enumerate(range(stage.column, coarser)):
                entries = tables[index][j].take(stage.codes[piece], axis=0)
                nested[:, own] += np.einsum("ij,ij->i", entries, rows[:, stage.column :])
                above = entries[:, stage.dim : n_nested - stage.column]
                nested[:, coarser:] += above * rows[:, own, None]
                if stage.row_links is not None:
                    entries = matrix.links[index][j][stage.row_links[piece]]
                    nested[:, own] += np.einsum("ij,ij->i", entries, values)
                    linked += entries * rows[:, own, None]
        if layout.n_linked:
            linked += matrix.linked_products(layout, piece)
            linked += np.einsum("isj,ij->is", border.take(columns, axis=0), rows[:, n_nested:])
    order = [*(j for stage in layout.stages for j in stage.parts), *layout.crossed]
    ends = np.cumsum([layout.dims[j] for j in order])
    by_part = dict(zip(order, np.split(products, ends, axis=1)[:-1], strict=True))
    return [by_part[j] for j in range(len(order))]
