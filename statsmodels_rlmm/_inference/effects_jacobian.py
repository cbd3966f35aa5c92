"""The effects equations at the estimates, and their Jacobian for fixed sigma and factors."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._covariance.coordinates import parametrise
from .._design import Array
from .._estimator.equations import LEAST_CURVATURE, Curvature, EffectsEquation, penalty_hessian
from .._estimator.estimates import Estimates, to_working
from .._estimator.iteration.effects import Effects
from .._estimator.method import Method
from .._estimator.weights import block_weight
from .._problem import Problem
from .._solver import blocks

_LEAST_PENALTY = 1e-10  # for a block of weight 0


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
        self.parametrisations = [
            parametrise(t.shape, t.sampling_variance, method.has_scores) for t in problem.terms
        ]
        pairs = list(zip(self.parametrisations, state.factors, strict=True))
        self.coordinates = [each.coordinates(factor) for each, factor in pairs]
        self.factors = [
            each.factor(x) for (each, _), x in zip(pairs, self.coordinates, strict=True)
        ]
        effects = Effects.at(problem, method, self.factors, state.unknowns)
        if estimates.singular:  # the effects along a collapsed direction follow the floor
            for _ in range(3):
                effects = effects.step(self.factors, self.sigma)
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
    def fixed_directions(self) -> Array:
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
            penalties = (
                vectors.take(term.positions, axis=1) * self.penalty_gradient[term.positions]
            ).sum(1)
            scores -= self.share(t, penalties)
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


class PositiveCurvature:
    """The observed psi', but at least `floor` times the robustness weight ``psi(e) / e``.

    With a floor of 1 these are the weights of iteratively reweighted least squares.

    Attributes
    ----------
    rows : ndarray
        The curvature of each row, design weight included.
    """

    def __init__(self, effects: EffectsJacobian, floor: float = 0.1) -> None:
        self._effects, self._floor = effects, floor
        weights = effects.eta * effects.method.norms.e.weight(effects.standardised)
        self.rows = np.maximum(effects.slope, floor * weights + LEAST_CURVATURE)

    def penalty(self, part: int, power: float = 1) -> Array:
        """Return a power of the prior precision of each of a part's blocks, (dim, dim, levels)."""
        problem, method = self._effects.problem, self._effects.method
        term, own = problem.part_terms[part], self._effects.unknowns[problem.layout.positions[part]]
        weight, slope = block_weight(method.norms.b[term], np.square(own).sum(0), len(own))
        ratio = method.penalty_ratio(term, len(own))
        tangential, radial = (
            np.maximum(ratio * each, _LEAST_PENALTY) ** power
            for each in (weight, np.maximum(slope, self._floor * weight))
        )
        return penalty_hessian(own, tangential, radial)
