"""The plain cluster sandwich of the fixed effects, from a few rows at a time.

Nothing has an entry for each row and coefficient, so hundreds of dummies stay cheap.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from .._design import Array
from .._solver import blocks
from .cluster_sums import intersections, positive_part
from .effects_jacobian import EffectsJacobian

_FEWEST_ROWS = 2048  # at a time; with fewer, building the sparse matrices takes over


class ClusterScores:
    """Each cluster's score and share of the variance, for each of the user's fixed effects.

    With v a coefficient's row of the inverse of H, the score is ``v' f`` for the cluster's part f
    of the effects equations. The variance ``v'Hv`` is a sum over the rows and the blocks. A block's
    part of either is divided equally among its rows.
    """

    def __init__(self, effects: EffectsJacobian) -> None:
        problem, layout = effects.problem, effects.problem.layout
        self._effects, self._width = effects, layout.n_fixed
        scaled = np.empty((layout.size, layout.n_fixed))
        by_block = [
            np.empty((2, term.positions.shape[1], layout.n_fixed)) for term in problem.terms
        ]
        for columns, vectors in effects.solve_fixed(effects.fixed_units):
            scaled[:, columns] = layout.scale(problem.by_part(effects.factors), vectors).T
            penalised = np.array([vector * effects.penalise(vector) for vector in vectors])
            for term, own in zip(problem.terms, by_block, strict=True):
                for out, each in zip(
                    own, (-vectors * effects.penalty_gradient, penalised), strict=True
                ):
                    out[:, columns] = each.take(term.positions, axis=1).sum(1).T
        self._along = layout.fitted_by_rows(scaled)
        self._shares = []
        for given, own in zip(problem.design.terms, by_block, strict=True):
            for block in given.row_blocks():
                shares = 1 / np.maximum(np.bincount(block + 1), 1)
                shares[0] = 0  # a placeholder
                self._shares.append((block, shares, own))

    def sandwich(self, clusterings: Sequence[Array], adjust: bool) -> tuple[Array, Array | None]:
        """Return the covariance and, for one clustering, the `effective_counts`.

        `adjust` multiplies by ``N / (N - 1)``. A multiway sandwich's negative eigenvalues become 0.
        """
        one_way = len(clusterings) == 1
        covariance, sizes = np.zeros((self._width,) * 2), np.zeros((2, self._width))
        for sign, codes in intersections(clusterings):
            count = int(codes.max()) + 1
            weight = sign * (count / (count - 1) if adjust else 1)
            for totals in self._totals(codes, one_way):
                covariance += weight * (totals[0].T @ totals[0])
                if one_way:
                    parts = np.abs(totals[1])
                    sizes += np.ones(len(parts)) @ parts, np.einsum("ij,ij->j", parts, parts)
        if one_way:
            return covariance, sizes[0] ** 2 / sizes[1]
        return positive_part(covariance), None

    def effective_counts(self, codes: Array) -> Array:
        """Return how many equal clusters would spread each coefficient's variance as evenly."""
        counts = self.sandwich([codes], adjust=False)[1]
        assert counts is not None
        return counts

    def _totals(self, codes: Array, with_variance: bool) -> Iterator[Array]:
        """Yield the (clusters, p) scores of some clusters, stacked on their variances if wanted."""
        n = len(codes)
        members = sparse.csc_array((np.ones(n, bool), codes, np.arange(n + 1))).tocsr()
        unfinished: Array | float = 0.0
        for piece in blocks.chunks(n, self._width, least=_FEWEST_ROWS):
            first, last = np.searchsorted(members.indptr, [piece.start, piece.stop - 1], "right")
            bounds = members.indptr[first - 1 : last + 1]
            pointers = np.clip(bounds, piece.start, piece.stop) - piece.start
            totals = self._sum(members.indices[piece], pointers, with_variance)
            totals[:, 0] += unfinished
            goes_on = bounds[-1] > piece.stop
            unfinished = totals[:, -1] * goes_on
            yield totals[:, :-1] if goes_on else totals

    def _sum(self, rows: Array, pointers: Array, with_variance: bool) -> Array:
        def adder(weights: Array, places: Array, width: int) -> sparse.csr_array:
            return sparse.csr_array((weights, places, pointers), (len(pointers) - 1, width))

        along, own = self._along(rows), np.arange(len(rows))
        sums = [adder(self._effects.psi[rows], own, len(rows)) @ along]
        if with_variance:
            sums.append(adder(self._effects.slope[rows], own, len(rows)) @ np.square(along, along))
        for block, shares, by_block in self._shares:
            met = block[rows]
            shared = adder(shares[met + 1], np.maximum(met, 0), by_block.shape[1])
            for total, values in zip(sums, by_block, strict=False):
                total += shared @ values
        return np.array(sums)
