"""The deviance, profiled over the fixed effects and sigma, and its derivatives.

An evaluation works on cross-products, not on the rows. The Hessian is the average information.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._common.design import Array
from ..._solver import Factorization, cross_products, selected_inverse
from ..problem import Problem
from ..shapes import Unstructured, lower_factor

# In units of a term's sampling variance: the variance that keeps U invertible while iterating.
RIDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Point:
    """The profiled likelihood at given factors."""

    factors: list[Array]
    system: Factorization
    unknowns: Array
    dof: Array
    variance: Array
    deviance: Array
    noise: Array  # the relative rounding error of `variance`

    @property
    def exhausted(self) -> Array:
        """Whether the residuals are lost in rounding."""
        return self.noise > 1e-4


class Likelihood:
    def __init__(self, problem: Problem, values: Array, reml: bool, subsets: Array | None) -> None:
        self.problem, self.reml, layout = problem, reml, problem.layout
        self.grams, counts = None, np.full(len(values), layout.nobs)
        if subsets is not None:
            first, *rest = (cross_products(layout, rows.astype(float)) for rows in subsets)
            self.grams, counts = first.map(lambda *each: np.stack(each), *rest), subsets.sum(1)
            values = values * subsets
        self.dof = np.maximum(counts - reml * layout.n_fixed, 1)
        self.values, self.subsets = values, subsets
        self.products = layout.project(values)
        self.squares = np.einsum("ij,ij->i", values, values)
        ends = np.cumsum([term.shape.size for term in problem.terms]).tolist()
        self.spans = [slice(e - t.shape.size, e) for t, e in zip(problem.terms, ends, strict=True)]
        self.bases = [np.tile(np.eye(t.dim), (len(self.squares), 1, 1)) for t in problem.terms]

    def at(self, factors: list[Array], members: Array | slice) -> Point:
        layout, by_part = self.problem.layout, self.problem.by_part(factors)
        gram = self.problem.gram if self.grams is None else self.grams.map(lambda a: a[members])
        system, dof = Factorization(layout, gram, by_part), self.dof[members]
        rhs = layout.scale(by_part, self.products[members], transpose=True)
        unknowns = system.solve(rhs)
        squares = self.squares[members] + 1e-280
        residual = squares - np.einsum("ij,ij->i", rhs, unknowns)
        if self.problem.saturated:  # near a zero residual variance, that difference has no digits
            rows = self.values[members] - layout.fitted(layout.scale(by_part, unknowns))
            rows *= 1 if self.subsets is None else self.subsets[members]
            residual = np.square(rows).sum(1) + np.square(unknowns[:, : layout.n_random]).sum(1)
        residual = np.maximum(residual, 1e-14 * squares)
        logdet = np.full(len(dof), np.nan)
        if layout.solver == "exact":
            logdet = system.logdet()
            if not self.reml:
                logdet = logdet + np.linalg.slogdet(system.fixed_inverse())[1]
        variance = residual / dof
        deviance = logdet + dof * (1 + np.log(2 * np.pi * variance))
        return Point(factors, system, unknowns, dof, variance, deviance, 1e-15 * squares / residual)

    def rebase(self, parameters: Array, members: Array) -> None:
        """Parametrise unstructured terms along their principal axes, largest first.

        A small pivot above a large entry leaves a curved valley, in which Newton's method crawls.
        """
        for term, span, basis in zip(self.problem.terms, self.spans, self.bases, strict=True):
            if term.dim > 1 and isinstance(term.shape, Unstructured):
                factor = basis[members] @ term.shape.factor(parameters[members, span])
                basis[members], sizes, _ = np.linalg.svd(factor)
                parameters[members, span] = term.shape.parameters(sizes[:, None] * np.eye(term.dim))

    def factors(self, parameters: Array, members: Array | slice, ridge: float) -> list[Array]:
        factors = []
        for term, span, basis in zip(self.problem.terms, self.spans, self.bases, strict=True):
            factor = basis[members] @ term.shape.factor(parameters[:, span])
            padding = np.broadcast_to(np.eye(term.dim), factor.shape)
            padding = padding * np.sqrt(ridge * term.sampling_variance)
            factors.append(lower_factor(np.concatenate([factor, padding], axis=-1)))
        return factors

    @property
    def powers(self) -> Array:
        """When every variance is multiplied by t, each parameter is by t to this power."""
        return np.hstack(
            [
                np.full(shape.size, 0.5)
                if isinstance(shape, Unstructured)
                else np.append(np.full(shape.size - 1, 0.25), 0)
                for shape in (term.shape for term in self.problem.terms)
            ]
        )

    def floor_ratio(self, parameters: Array, members: Array) -> Array:
        return self.problem.floor_ratio(self.factors(parameters, members, 0)) + 1e-300

    def rescaled(self, parameters: Array, members: Array, ratio: float = 1) -> Array:
        """Scale all variances alike, to the given `floor_ratio`."""
        return parameters * (ratio / self.floor_ratio(parameters, members))[:, None] ** self.powers

    def parameters(self, factors: Sequence[Array]) -> Array:
        pairs = zip(self.problem.terms, factors, strict=True)
        return np.hstack([term.shape.parameters(factor) for term, factor in pairs])

    def moments(self, point: Point) -> list[tuple[Array, Array]]:
        """Return each term's sum of ``u u' / sigma**2`` and its expectation."""
        inverse = selected_inverse(point.system, known_fixed=not self.reml)
        pairs = []
        for term, own in zip(self.problem.terms, self.problem.inverse_blocks(inverse), strict=True):
            effects = point.unknowns.take(term.positions, axis=-1)
            observed = effects @ effects.swapaxes(-1, -2) / point.variance[:, None, None]
            pairs.append((observed, (np.eye(term.dim)[:, :, None] - own).sum(-1)))
        return pairs

    def newton(self, parameters: Array, members: Array, point: Point) -> tuple[Array, Array, Array]:
        """Return the gradient, the approximate Hessian and the parameters' units."""
        count, size = parameters.shape
        gradient, units = np.empty((2, count, size))
        hessian = np.zeros((count, size, size))
        pushes = []
        rows = zip(self.problem.terms, self.spans, point.factors, self.moments(point), strict=True)
        for basis, (term, span, factor, (observed, expected)) in zip(self.bases, rows, strict=True):
            own, undo = parameters[:, span], np.linalg.solve(factor, basis[members])
            slope = undo.swapaxes(-1, -2) @ (expected - observed) @ undo
            jacobian = term.shape.jacobian(own)
            gradient[:, span] = np.einsum("baij,bij->ba", jacobian, slope)
            hessian[:, span, span] = term.shape.curvature(own, slope)
            units[:, span] = term.shape.units(own, term.sampling_variance)
            relative = undo[:, None] @ jacobian @ undo[:, None].swapaxes(-1, -2)
            pushes.append(relative @ point.unknowns.take(term.positions, axis=-1)[:, None])
        # With w = U^-1 dSigma U^-T u, the average information is w' (I - C) w / sigma**2.
        information, along = np.empty_like(hessian), np.empty_like(gradient)
        places = list(zip(self.problem.terms, self.spans, pushes, strict=True))
        for term, span, push in places:
            for a in range(term.shape.size):
                vector = np.zeros_like(point.unknowns)
                vector[:, term.positions] = push[:, a]
                along[:, span.start + a] = np.einsum("bi,bi->b", vector, point.unknowns)
                vector -= point.system.solve(vector)
                for other, columns, right in places:
                    picked = vector.take(other.positions, axis=-1)
                    information[:, span.start + a, columns] = np.einsum(
                        "baik,bik->ba", right, picked
                    )
        variance = point.variance[:, None, None]
        information -= along[:, :, None] * along[:, None, :] / (variance * point.dof[:, None, None])
        return gradient, hessian + information / variance, units
