"""Bilinear forms ``a' C b`` of a factorised inverse, for sparse vectors of any pattern.

Forward elimination writes ``C = W' B W``, where B is block diagonal: the inverse pivot of each
nested node, and the inverse of the core. A sparse vector stays sparse under W. Unlike the
selected inverse, this serves combinations of levels that no row of the data has.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._design import Array
from . import Factorization, Layout, blocks
from .blocks import assemble, block_diagonal
from .estimated_inverse import EstimatedInverse, estimate_inverse


@dataclass(frozen=True, eq=False)
class Reduced:
    """``W a`` for each of m vectors, split by the kind of unknown."""

    nested: sparse.csr_array
    crossed: sparse.csr_array
    fixed: Array  # of the stored columns


class InverseForms:
    """The inverse of one unbatched factorisation, which may carry a complex step."""

    def __init__(self, system: Factorization) -> None:
        layout = self.layout = system.layout
        self._system, self._fixed_rows = system, system.fixed_rows()
        scaling = scaling_matrix(layout, system.factors)
        places = [stage.view(np.arange(layout.size)) for stage in layout.stages]
        pivots = [(done.inverse, place) for done, place in zip(system.stages, places, strict=True)]
        self.pivots = block_diagonal(pivots, layout.n_nested)
        self._stages = []
        for stage, done, place in zip(layout.stages, system.stages, places, strict=True):
            own, entries = place - stage.span.start, []
            for ancestor in stage.ancestors:
                above = ancestor.nodes.spread(places[ancestor.stage])
                entries.append((done.multiplier[:, ancestor.columns], own[:, None], above[None]))
            if stage.links and done.link_multiplier is not None:
                columns = layout.n_nested + stage.links.columns.codes
                entries.append((done.link_multiplier, stage.links.nodes.spread(own), columns))
            multiplier = assemble(entries, (own.size, layout.size - layout.n_dense))
            dense_multiplier = (
                system.fixed_columns(done.multiplier).transpose(0, 2, 1).reshape(own.size, -1)
            )
            multipliers = (
                multiplier[:, : layout.n_random] @ scaling,
                multiplier[:, layout.n_random :],
                dense_multiplier,
            )
            self._stages.append((stage.span, *multipliers))

    @property
    def core(self) -> Array:
        """The inverse of a dense core."""
        return self._system.core.inverse

    def reduce(self, random: sparse.csr_array, fixed: Array) -> Reduced:
        """Eliminate vectors whose spherical and fixed entries are the rows of the arguments."""
        fixed = self.layout.unmix(fixed, transpose=True)
        for span, multiplier, sparse_multiplier, dense_multiplier in self._stages:
            own = random[:, span]
            passed = own @ dense_multiplier
            if sparse_multiplier.shape[1]:
                passed = np.hstack([(own @ sparse_multiplier).toarray(), passed])
            fixed = fixed - passed
            if multiplier.nnz:
                random = random - own @ multiplier
        split = self.layout.n_nested
        return Reduced(random[:, :split], random[:, split:], fixed)

    def fixed_part(self, a: Reduced) -> Array:
        """Return the (m, p) fixed effects' entries of ``C a``."""
        return self.layout.unmix(self._stored_part(a))

    def forms(self, a: Reduced, b: Reduced) -> Array:
        """Return ``a' C b`` for each pair of vectors."""
        split = self.layout.n_crossed
        total = ((a.nested @ self.pivots) * b.nested).sum(axis=1)
        total = total + np.einsum("ij,ij->i", self._stored_part(a), b.fixed)
        if split:
            total += np.einsum("ij,ij->i", a.fixed, b.crossed @ self._fixed_rows[:, :split].T)
            forms = (
                self._estimate.forms if self.layout.solver == "iterative" else self._crossed_forms
            )
            total += forms(a.crossed, b.crossed)
        return total

    def _stored_part(self, a: Reduced) -> Array:
        split, rows = self.layout.n_crossed, self._fixed_rows
        return a.crossed @ rows[:, :split].T + a.fixed @ rows[:, split:]

    @cached_property
    def _estimate(self) -> EstimatedInverse:
        fixed = np.arange(self.layout.n_crossed, self.layout.n_core)
        return estimate_inverse(self._system, known_fixed=True).with_rows(self._fixed_rows, fixed)

    def _crossed_forms(self, a: sparse.csr_array, b: sparse.csr_array) -> Array:
        """Gather the entries of the core that each pair meets, in batches of equal shape."""
        total = np.zeros(a.shape[0], self.core.dtype)
        left, right = np.diff(a.indptr), np.diff(b.indptr)
        keys = left.astype(np.int64) * len(self.core) + right
        order = np.argsort(keys, kind="stable")
        for batch in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            height, width = int(left[batch[0]]), int(right[batch[0]])
            for part in blocks.chunks(len(batch), max(height * width // 8, 1)):
                rows = batch[part]
                i, j = (
                    a.indptr[rows, None] + np.arange(height),
                    b.indptr[rows, None] + np.arange(width),
                )
                minor = self.core[a.indices[i][:, :, None], b.indices[j][:, None, :]]
                total[rows] = (a.data[i][:, None] @ minor @ b.data[j][..., None])[:, 0, 0]
        return total


def scaling_matrix(layout: Layout, factors: Sequence[Array]) -> sparse.csr_array:
    """Return Lambda, from each part's factor."""
    pairs = zip(factors, layout.positions, strict=True)
    return block_diagonal([(u[..., None], place) for u, place in pairs], layout.n_random)
