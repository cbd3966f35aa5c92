"""The deviance, profiled over the fixed effects and sigma, and its derivatives.

An evaluation works on cross-products, not on the rows. The Hessian is the average information
(Gilmour, Thompson and Cullis 1995).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._covariance.negligible import RIDGE
from .._covariance.shapes import Unstructured, lower_factor
from .._design import Array
from .deviance import Deviance, Sample


class ProfiledDeviance:
    """The deviance of a batch as a function of the terms' parameters."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.problem = sample, sample.problem
        problem, self.count = sample.problem, len(sample.values)
        ends = np.cumsum([term.shape.size for term in problem.terms]).tolist()
        self.spans = [slice(e - t.shape.size, e) for t, e in zip(problem.terms, ends, strict=True)]
        self.bases = [np.tile(np.eye(t.dim), (self.count, 1, 1)) for t in problem.terms]

    def at(self, parameters: Array, members: Array) -> Deviance:
        return Deviance(self.sample, self.factors(parameters, members, RIDGE), members)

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
        return np.hstack([term.shape.powers for term in self.problem.terms])

    def floor_ratio(self, parameters: Array, members: Array) -> Array:
        return self.problem.floor_ratio(self.factors(parameters, members, 0)) + 1e-300

    def rescaled(self, parameters: Array, members: Array, ratio: float = 1) -> Array:
        """Scale all variances alike, to the given `floor_ratio`."""
        return parameters * (ratio / self.floor_ratio(parameters, members))[:, None] ** self.powers

    def parameters(self, factors: Sequence[Array]) -> Array:
        pairs = zip(self.problem.terms, factors, strict=True)
        return np.hstack([term.shape.parameters(u) for term, u in pairs] or [np.empty(0)])

    def moments(self, point: Deviance) -> list[tuple[Array, Array]]:
        """Return each term's sum of ``u u' / sigma**2`` and its expectation."""
        observed = (each / point.variance[:, None, None] for each in point.effect_squares)
        return list(zip(observed, point.leverages, strict=True))

    def newton(
        self, parameters: Array, members: Array, point: Deviance
    ) -> tuple[Array, Array, Array]:
        """Return the gradient, the approximate Hessian and the parameters' units."""
        count, size = parameters.shape
        gradient, units = np.empty((2, count, size))
        hessian = np.zeros((count, size, size))
        changes = []
        rows = zip(self.problem.terms, self.spans, point.factors, self.moments(point), strict=True)
        for basis, (term, span, factor, (observed, expected)) in zip(self.bases, rows, strict=True):
            own, undo = parameters[:, span], np.linalg.solve(factor, basis[members])
            slope = undo.swapaxes(-1, -2) @ (expected - observed) @ undo
            jacobian = term.shape.jacobian(own)
            gradient[:, span] = np.einsum("baij,bij->ba", jacobian, slope)
            hessian[:, span, span] = term.shape.curvature(own, slope)
            units[:, span] = term.shape.units(own, term.sampling_variance)
            relative = undo[:, None] @ jacobian @ undo[:, None].swapaxes(-1, -2)
            changes.append(relative @ point.unknowns.take(term.positions, axis=-1)[:, None])
        # With w = U^-1 dSigma U^-T u, the average information is w' (I - C) w / sigma**2.
        information, along = np.empty_like(hessian), np.empty_like(gradient)
        places = list(zip(self.problem.terms, self.spans, changes, strict=True))
        for term, span, change in places:
            for a in range(term.shape.size):
                vector = np.zeros_like(point.unknowns)
                vector[:, term.positions] = change[:, a]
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
