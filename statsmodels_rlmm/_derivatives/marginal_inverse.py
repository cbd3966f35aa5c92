"""Products, diagonals and traces of the inverse marginal covariance, in linear time.

The relative covariance of the response is ``H = I + G G'``, where G holds each term's columns
times a root of its covariance. S is ``H^-1`` under ML, and under REML the projection
``H^-1 - H^-1 X (X' H^-1 X)^-1 X' H^-1``. With C the solver's inverse, ``S G`` is the random
effects' part of ``[G, X] C``. A change of a term's covariance changes H by ``G F G'``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._common.design import Array
from .._estimator.problem import Problem
from .._solver import COMPLEX_STEP, Factorization, Layout, cross_products, selected_inverse
from .._solver.row_products import row_products

# A zero variance has no F. Along the principal axes, where scaling loses no digits, one that is
# this small beside the term's resolution takes its place.
_NEGLIGIBLE = 1e-20
# The rounding error of `traces` grows as an effect's leverage falls. Below this leverage they are
# extrapolated from larger variances, which leaves an error of about its square.
_LEAST_LEVERAGE = 3e-5


@dataclass(frozen=True, eq=False)
class Direction:
    """A change of one term's relative covariance, in working coordinates."""

    term: int
    change: Array


class Marginal:
    """H, for terms whose working covariances have the given principal axes and variances."""

    def __init__(
        self, problem: Problem, axes: Sequence[Array], sizes: Sequence[Array], reml: bool
    ) -> None:
        self.problem, self.axes, self.reml = problem, axes, reml
        pairs = zip(sizes, problem.terms, strict=True)
        self.sizes = [
            np.maximum(size, _NEGLIGIBLE * term.sampling_variance) for size, term in pairs
        ]
        self.parts = [
            replace(part, values=problem.weigh(part.values.T).T @ (working.transform @ root))
            for term, working, root in zip(
                problem.design.terms, problem.terms, self._roots(0.5), strict=True
            )
            for part in term.parts
        ]
        self.layout = Layout(problem.layout.exog, self.parts)
        self._gram = cross_products(self.layout)
        self._identities = [np.eye(part.dim) for part in self.parts]
        self._system = Factorization(self.layout, self._gram, self._identities)

    @classmethod
    def at(cls, problem: Problem, factors: Sequence[Array], reml: bool) -> Marginal:
        """Build H from each term's working factor."""
        axes, roots, _ = zip(*map(np.linalg.svd, factors), strict=True)
        return cls(problem, axes, [root**2 for root in roots], reml)

    @cached_property
    def solved_exog(self) -> Array:
        """``X' H^-1``."""
        picks = np.zeros((self.layout.n_fixed, self.layout.size))
        picks[:, self.layout.fixed] = np.linalg.inv(self._system.fixed_inverse())
        return self.layout.fitted(self._system.solve(picks))

    def solve(self, values: Array) -> Array:
        """Return ``H^-1 values``, along the last axis."""
        unknowns = self._system.solve(self.layout.project(values))
        projected = values - self.layout.fitted(unknowns)
        return projected + unknowns[..., self.layout.fixed] @ self.solved_exog

    def times(self, direction: Direction, values: Array) -> Array:
        """Return ``G F G' values``."""
        sums, effects = self.layout.project(values), np.zeros(self.layout.size)
        place = self.problem.terms[direction.term].positions
        effects[place] = self._spherical(direction) @ sums[place]
        return self.layout.fitted(effects)

    def diagonal(self, direction: Direction | None) -> Array:
        """Return the diagonal of ``S G F G'``, or of S without a direction."""
        if direction is None:
            return 1 - selected_inverse(self._system, not self.reml).row_forms()
        change = self._spherical(direction)
        total = np.zeros(self.layout.nobs)
        for j in self.problem.terms[direction.term].parts:
            total += np.einsum("ij,ij->i", self._solved_parts[j] @ change, self.parts[j].values)
        return total

    def gradients(self, solved: Array) -> list[Array]:
        """Return the log-likelihood's gradient in each term's working covariance.

        `solved` is ``H^-1`` times the standardised marginal residuals.
        """
        sums = self.layout.project(solved)
        terms = zip(self.problem.terms, self._roots(-0.5), self._leverages, strict=True)
        return [
            undo @ (sums[term.positions] @ sums[term.positions].T - leverage) @ undo.T / 2
            for term, undo, leverage in terms
        ]

    def traces(self, directions: Sequence[Direction]) -> Array:
        """Return ``trace(S A S B)`` for A and B among the directions' ``G F G'`` and, last, I."""
        lifts = self._lifts()
        if not any(lift.any() for lift in lifts):
            return self._traces(directions)
        pairs = list(zip(self.sizes, lifts, strict=True))
        near, far = (
            Marginal(self.problem, self.axes, [size + k * lift for size, lift in pairs], self.reml)
            for k in (1, 2)
        )
        return 2 * near._traces(directions) - far._traces(directions)

    def logdets(self, clusters: Array) -> Array:
        """Return the log-determinant of each independent cluster's block of H."""
        layout, crossed = self.layout, self.layout.n_crossed
        owners = np.empty(layout.n_random, np.intp)
        for part, place in zip(self.parts, layout.positions, strict=True):
            owners[place[:, part.codes]] = clusters
        pivots = [done.pivots.ravel() for done in self._system.stages]
        if crossed:
            core = selected_inverse(self._system, True).pattern.core[:crossed, :crossed]
            pivots.append(np.diag(np.linalg.cholesky(core)) ** -2)
        return np.bincount(owners, np.log(np.concatenate(pivots)), clusters.max() + 1)

    @cached_property
    def _solved_parts(self) -> list[Array]:
        """For each part, every row's own entries of ``S G``."""
        return row_products(self.layout, selected_inverse(self._system, not self.reml).pattern)

    @cached_property
    def _leverages(self) -> list[Array]:
        return self._block_sums(self._solved_parts)

    def _block_sums(self, solved: Sequence[Array]) -> list[Array]:
        """Return each term's sum of the diagonal blocks of ``G' S G``, which is ``I - C``."""
        return [
            np.sum([solved[j].T @ self.parts[j].values for j in term.parts], axis=0)
            for term in self.problem.terms
        ]

    def _leverage_slopes(self, changes: dict[int, Array]) -> list[Array]:
        """Return the block sums of ``-C F (I - C)``: a complex step F in the terms' penalties."""
        penalties = [
            (identity + 1j * COMPLEX_STEP * changes.get(term, 0))[..., None]
            for term, identity in zip(self.problem.part_terms, self._identities, strict=True)
        ]
        system = Factorization(self.layout, self._gram, self._identities, penalties)
        pattern = selected_inverse(system, not self.reml).pattern.map(np.imag)
        return [
            total / COMPLEX_STEP for total in self._block_sums(row_products(self.layout, pattern))
        ]

    def _traces(self, directions: Sequence[Direction]) -> Array:
        changes = [(d.term, self._spherical(d)) for d in directions]
        traces = np.empty((len(changes) + 1,) * 2)
        for b, (term, change) in enumerate(changes):
            slopes = self._leverage_slopes({term: change})
            slopes[term] = slopes[term] + change @ self._leverages[term]
            traces[:-1, b] = [np.sum(other * slopes[t]) for t, other in changes]
        slopes = self._leverage_slopes(dict(enumerate(np.eye(len(a)) for a in self.axes)))
        traces[-1, :-1] = traces[:-1, -1] = [-np.sum(change * slopes[t]) for t, change in changes]
        traces[-1, -1] = self.diagonal(None).sum() + sum(map(np.trace, slopes))
        return (traces + traces.T) / 2

    def _lifts(self) -> list[Array]:
        """Return what each variance lacks for its effects to average `_LEAST_LEVERAGE`."""
        largest, lifts = max(size.max() for size in self.sizes), []
        for term, size, total in zip(self.problem.terms, self.sizes, self._leverages, strict=True):
            precision = np.diag(total) / term.positions.shape[1] / size
            # An effect that X absorbs has no leverage at any variance.
            precision = np.maximum(precision, 1e-3 / (term.sampling_variance + largest))
            lifts.append(np.maximum(_LEAST_LEVERAGE / precision - size, 0))
        return lifts

    def _roots(self, power: float) -> list[Array]:
        return [axes * size**power for axes, size in zip(self.axes, self.sizes, strict=True)]

    def _spherical(self, direction: Direction) -> Array:
        """Return F."""
        undo = self._roots(-0.5)[direction.term]
        return undo.T @ direction.change @ undo
