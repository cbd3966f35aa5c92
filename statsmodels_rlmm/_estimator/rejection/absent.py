"""The record of what a fit rejected, and the method that leaves it out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._design import Array, Design
from ..._solver.ordering import parents
from ..method import Method


@dataclass(frozen=True, eq=False)
class Rejection:
    """The rows and blocks that count as absent. The fields are part of the saved format.

    A rejected block has the spherical effects 0, as a block without rows would. Where its rows lie
    is in `effects`, which a singular covariance matrix could not express.
    """

    rows: Array  # (n,) mask of the absent rows, those of rejected blocks too; empty without data
    n_absent: int  # how many they are
    n_single: int  # and how many of them lie in no rejected block
    blocks: tuple[Array, ...]  # per term, the mask of the rejected blocks
    effects: tuple[Array, ...]  # per term (blocks, dim): their unshrunk effects, and 0 for the rest
    distances: tuple[Array, ...]  # per term, each block's distance from 0 in standard deviations
    n_solutions: int = 1  # how many different solutions the search found; 0 if it was given up
    # The blocks that are kept although they lie far from the others: each one's term, its number,
    # and its distance in standard deviations of the others.
    isolated: tuple[tuple[int, int, float], ...] = ()

    def single_rows(self, design: Design) -> Array:
        """Return the mask of the absent rows that lie in no rejected block."""
        return self.rows & ~rows_of(design, self.blocks)


def rows_of(design: Design, blocks: Sequence[Array]) -> Array:
    """Return the mask of the rows that meet any block of each term's mask."""
    rows = np.zeros(design.nobs, bool)
    for term, chosen in zip(design.terms, blocks, strict=True):
        for block in term.row_blocks() if chosen.any() else ():
            rows |= np.append(chosen, False)[block]
    return rows


def is_finer(design: Design, first: int, second: int) -> bool:
    """Say whether the first term's blocks are subgroups of the second's."""
    fine, coarse = design.terms[first].parts[0], design.terms[second].parts[0]
    if fine.n_levels <= coarse.n_levels:
        return False
    return parents(fine.codes, fine.n_levels, coarse.codes) is not None


def is_subgroup(design: Design, term: int) -> bool:
    return any(is_finer(design, term, other) for other in range(len(design.terms)))


def without_rows(method: Method, absent: Array) -> Method:
    """Return the method with design weight 0 for the rows of a mask."""
    if not absent.any():
        return method
    eta = 1.0 if method.design_weights is None else method.design_weights
    return replace(method, design_weights=np.where(absent, 0.0, eta))
