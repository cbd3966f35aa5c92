"""Products with the inverse marginal covariance, and its diagonals, row by row in linear time.

`deviance.py` has the notation. ``S G`` is the random effects' part of ``[G, X] C``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._covariance.negligible import STAND_IN
from .._design import Array
from .._problem import Problem
from .._solver import Factorization, Layout, NeedsExactSolverError, cross_products, selected_inverse
from .._solver.inverse import row_products
from .deviance import Sample
from .traces import Direction, Spectrum, traces


class Marginal:
    """H, for the given working factors."""

    def __init__(self, problem: Problem, factors: Sequence[Array], reml: bool) -> None:
        self.problem, self.reml = problem, reml
        floors = [term.sampling_variance for term in problem.terms]
        self._spectrum = Spectrum.of(factors).at_least(floors, STAND_IN)
        self.parts = [
            replace(
                part,
                values=problem.design.residual.whiten_columns(part.values)
                @ (working.transform @ root),
            )
            for term, working, root in zip(
                problem.design.terms, problem.terms, self._spectrum.roots(), strict=True
            )
            for part in term.parts
        ]
        self.layout = Layout(problem.layout.exog, self.parts, problem.layout.solver)
        identities = [np.eye(part.dim) for part in self.parts]
        self._system = Factorization(self.layout, cross_products(self.layout), identities)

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
        effects[place] = self._spectrum.spherical(direction) @ sums[place]
        return self.layout.fitted(effects)

    def diagonal(self, direction: Direction | None) -> Array:
        """Return the diagonal of ``S G F G'``, or of S without a direction."""
        if direction is None:
            return 1 - selected_inverse(self._system, not self.reml).row_forms()
        change = self._spectrum.spherical(direction)
        total = np.zeros(self.layout.nobs)
        for j in self.problem.terms[direction.term].parts:
            total += np.einsum("ij,ij->i", self._solved_parts[j] @ change, self.parts[j].values)
        return total

    def gradients(self, solved: Array) -> list[Array]:
        """Return the log-likelihood's gradient in each term's working covariance.

        `solved` is ``H^-1`` times the standardised marginal residuals.
        """
        sums = self.layout.project(solved)
        terms = zip(self.problem.terms, self._spectrum.roots(-0.5), self._leverages, strict=True)
        return [
            undo @ (sums[term.positions] @ sums[term.positions].T - leverage) @ undo.T / 2
            for term, undo, leverage in terms
        ]

    def traces(self, directions: Sequence[Direction]) -> Array:
        """Return ``trace(S A S B)`` for A and B among the directions' ``G F G'`` and, last, I."""
        sample, spectrum = Sample(self.problem, self.reml), self._spectrum
        own = [Direction(t, root @ root.T) for t, root in enumerate(spectrum.roots())]
        matrix = traces(sample, spectrum, spectrum.resolution(sample), [*directions, *own])
        mix = np.eye(len(directions) + 1, len(matrix))
        mix[-1, len(directions) :] = [*(-1 for _ in own), 1]  # I is H less each term's own part
        return mix @ matrix @ mix.T

    def logdets(self, clusters: Array) -> Array:
        """Return the log-determinant of each independent cluster's block of H."""
        layout, crossed = self.layout, self.layout.n_crossed
        if layout.solver == "iterative":
            raise NeedsExactSolverError("the likelihood")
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
        """Each term's sum of the diagonal blocks of ``G' S G``, exact even at a zero variance."""
        return [
            np.sum([self._solved_parts[j].T @ self.parts[j].values for j in term.parts], axis=0)
            for term in self.problem.terms
        ]
