"""Sparse matrices from stacks of entries."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._common.design import Array

# Values, rows and columns that broadcast against each other.
Entries = tuple[Array, Array, Array]


def assemble(entries: Sequence[Entries], shape: tuple[int, int]) -> sparse.csr_array:
    """Build a sparse matrix; entries in the same place add up."""
    if not entries:
        return sparse.csr_array(shape)
    flat = ([array.ravel() for array in np.broadcast_arrays(*each)] for each in entries)
    values, rows, columns = map(np.concatenate, zip(*flat, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape)


def block_diagonal(stacks: Sequence[tuple[Array, Array]], size: int) -> sparse.csr_array:
    """Put stacks of (dim, dim, blocks) matrices at their (dim, blocks) places."""
    return assemble([(stack, at[:, None], at[None]) for stack, at in stacks], (size, size))
