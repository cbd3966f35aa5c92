"""The effects equations at the estimates, and their Jacobian for fixed sigma and factors."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._design import Array
from .._estimator.charts import chart_of
from .._estimator.effects import LEAST_CURVATURE, Effects, block_stiffness
from .._estimator.estimates import Estimates, to_working
from .._estimator.method import Method
from .._estimator.problem import Problem
from .._estimator.weights import block_weight
from .._solver import Factorization, blocks, cross_products


class EffectsJacobian:
    """``H = G' diag(eta psi') G + gamma d(W u)/du``, minus the Jacobian in ``c / sigma``.

    Everything is in working coordinates. A collapsed variance sits at its chart's floor.

    Attributes
    ----------
    unknowns, standardised : ndarray
        The effects and the residuals, divided by sigma.
    psi, slope : ndarray
        ``eta psi(e)`` and ``eta psi'(e)`` for each row.
    force : ndarray
        ``gamma W u``, as a vector of unknowns.
    """

    def __init__(self, problem: Problem, method: Method, estimates: Estimates) -> None:
        self.problem, self.method, self.sigma = problem, method, estimates.sigma
        layout, state = problem.layout, to_working(problem, estimates)
        self.charts = [chart_of(term, method.classical) for term in problem.terms]
        pairs = zip(self.charts, state.factors, strict=True)
        self.coordinates = [chart.coordinates(factor) for chart, factor in pairs]
        self.factors = [c.factor(x) for c, x in zip(self.charts, self.coordinates, strict=True)]
        effects = Effects(problem, method, self.factors, state.unknowns)
        if estimates.singular:  # the effects along a collapsed direction follow the floor
            for _ in range(3):
                effects.step(self.factors, self.sigma)
        self.unknowns = effects.unknowns / self.sigma
        self.standardised = effects.residuals / self.sigma
        self.eta = np.ones(layout.nobs) if method.design_weights is None else method.design_weights
        weight, slope = method.norms.e.weight_and_slope(self.standardised)
        self.psi = self.eta * weight * self.standardised
        self.slope = self.eta * slope + LEAST_CURVATURE
        self.force, self.penalties = np.zeros(layout.size), []
        for place, t in zip(layout.positions, problem.part_terms, strict=True):
            own, ratio = self.unknowns[place], method.penalty_ratio(t, len(place))
            weight, radial = block_weight(method.norms.b[t], np.square(own).sum(0), len(place))
            self.force[place] = ratio * weight * own
            stiffness = block_stiffness(own, weight + LEAST_CURVATURE, radial + LEAST_CURVATURE)
            self.penalties.append(ratio * stiffness)
        self.gram = cross_products(layout, self.slope)
        self.system = Factorization(
            layout, self.gram, problem.by_part(self.factors), self.penalties
        )

    @cached_property
    def fixed_rows(self) -> Array:
        """The (p, size) rows of the inverse of H that belong to the fixed effects."""
        layout = self.problem.layout
        rows = np.eye(layout.n_fixed, layout.size, layout.n_random)
        for row in rows:
            row[:] = self.system.solve(row)
        return rows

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
        for row, vector in zip(result, vectors, strict=True):
            row[:] = layout.fitted(layout.scale(factors, vector))
        return result

    def row_scores(self, vectors: Array) -> Array:
        """Return ``v' f_i``, (m, n), where f_i is row i's share of the effects equations."""
        scores = self.along_rows(vectors)
        scores *= self.psi
        for t, term in enumerate(self.problem.terms):
            pulls = (vectors.take(term.positions, axis=1) * self.force[term.positions]).sum(1)
            scores -= self.share(t, pulls)
        return scores

    def fixed_variance_parts(self) -> Array:
        """Split the variance of each of the user's fixed effects over the rows, as (p, n).

        It is ``v'Hv`` for that effect's row v of the inverse: the rows' terms and the blocks'.
        """
        vectors = self.fixed_units @ self.fixed_rows
        parts = self.along_rows(vectors)
        parts *= parts
        parts *= self.slope
        penalised = np.array([vector * self.penalise(vector) for vector in vectors])
        for t, term in enumerate(self.problem.terms):
            parts += self.share(t, penalised.take(term.positions, axis=1).sum(1))
        return parts

    def share(self, term: int, by_block: Array) -> Array:
        """Divide each block's value, along the last axis, equally among the rows of its level."""
        total = np.zeros((len(by_block), self.problem.layout.nobs))
        count = by_block.shape[-1]
        for block in self.problem.design.terms[term].row_blocks():
            sizes = np.bincount(block + 1, minlength=count + 1)[1:]
            each = np.hstack([by_block / np.maximum(sizes, 1), np.zeros((len(by_block), 1))])
            total += each.take(block, axis=1)
        return total

    def penalise(self, vector: Array) -> Array:
        """Return the penalty's part of ``H @ vector``."""
        result = np.zeros_like(vector)
        for place, penalty in zip(self.problem.layout.positions, self.penalties, strict=True):
            result[place] = blocks.apply(penalty, vector[place])
        return result
