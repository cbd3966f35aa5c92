"""The effects equations at the estimates, and their Jacobian for fixed sigma and factors."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._common.design import Array
from .._estimator.coordinates import parametrise
from .._estimator.equations import Curvature, EffectsEquation
from .._estimator.estimates import Estimates, to_working
from .._estimator.iteration.effects import Effects
from .._estimator.method import Method
from .._estimator.problem import Problem
from .._solver import blocks


class EffectsJacobian(EffectsEquation):
    """``H = G' diag(eta psi') G + gamma d(W u)/du``, minus the Jacobian in ``c / sigma``.

    Everything is in working coordinates. A collapsed variance sits at its floor.

    Attributes
    ----------
    unknowns, standardised : ndarray
        The effects and the residuals, divided by sigma.
    hessian : Factorization
        H.
    """

    def __init__(self, problem: Problem, method: Method, estimates: Estimates) -> None:
        self.problem, self.method, self.sigma = problem, method, estimates.sigma
        layout, state = problem.layout, to_working(problem, estimates)
        self.parametrisations = [parametrise(term, method.has_scores) for term in problem.terms]
        pairs = list(zip(self.parametrisations, state.factors, strict=True))
        self.coordinates = [each.coordinates(factor) for each, factor in pairs]
        self.factors = [
            each.factor(x) for (each, _), x in zip(pairs, self.coordinates, strict=True)
        ]
        effects = Effects(problem, method, self.factors, state.unknowns)
        if estimates.singular:  # the effects along a collapsed direction follow the floor
            for _ in range(3):
                effects.step(self.factors, self.sigma)
        self.unknowns = effects.unknowns / self.sigma
        self.standardised = effects.residuals / self.sigma
        self.eta = np.ones(layout.nobs) if method.design_weights is None else method.design_weights
        super().__init__(problem, method, self.standardised, self.unknowns, 1, Curvature())
        self.hessian = self.system(self.factors)

    @cached_property
    def fixed_rows(self) -> Array:
        """The (p, size) rows of the inverse of H that belong to the fixed effects."""
        layout = self.problem.layout
        rows = np.empty((layout.n_fixed, layout.size))
        for part, solved in self.solve_fixed(np.eye(layout.n_fixed)):
            rows[part] = solved
        return rows

    def solve_fixed(self, combinations: Array) -> Iterator[tuple[slice, Array]]:
        """Yield the given combinations of `fixed_rows`, a few at a time."""
        layout = self.problem.layout
        for part in blocks.chunks(len(combinations), max(layout.size // 8, 1)):
            rhs = np.zeros((part.stop - part.start, layout.size))
            rhs[:, layout.fixed] = combinations[part]
            yield part, self.hessian.solve(rhs)

    @property
    def fixed_pulls(self) -> Array:
        """The fixed effects' entries of ``H^-1 g_i``, (p, n)."""
        return self.along_rows(self.fixed_rows)

    @property
    def fixed_units(self) -> Array:
        """The matrix that takes a change in the working ``beta / sigma`` to the user's beta."""
        return self.sigma * self.problem.fixed_transform

    def along_rows(self, vectors: Array) -> Array:
        """Return ``G v`` for each of the (m, size) vectors, as (m, n)."""
        layout, factors = self.problem.layout, self.problem.by_part(self.factors)
        result = np.empty((len(vectors), layout.nobs))
        fitted = layout.fitted_by_rows(np.ascontiguousarray(layout.scale(factors, vectors).T))
        for part in blocks.chunks(layout.nobs, max(len(vectors) // 2, 1), least=1024):
            result[:, part] = fitted(part).T
        return result

    def row_scores(self, vectors: Array) -> Array:
        """Return ``v' f_i``, (m, n), where f_i is row i's share of the effects equations."""
        scores = self.along_rows(vectors)
        scores *= self.psi
        for t, term in enumerate(self.problem.terms):
            pulls = (vectors.take(term.positions, axis=1) * self.force[term.positions]).sum(1)
            scores -= self.share(t, pulls)
        return scores

    def share(self, term: int, by_block: Array) -> Array:
        """Divide each block's value, along the last axis, equally among the rows of its level."""
        total = np.zeros((len(by_block), self.problem.layout.nobs))
        count = by_block.shape[-1]
        for block in self.problem.design.terms[term].row_blocks():
            sizes = np.bincount(block + 1, minlength=count + 1)[1:]
            each = np.hstack([by_block / np.maximum(sizes, 1), np.zeros((len(by_block), 1))])
            total += each.take(block, axis=1)
        return total
