"""The two sides of a term's equation, ``sum of w_eta u u' = sum of w_delta T``."""

from __future__ import annotations

from dataclasses import dataclass

from .._design import Array
from .._solver import blocks
from .method import Method
from .weights import variance_weights


@dataclass(frozen=True, eq=False)
class TermEquation:
    """The summands of one term's equation, block by block."""

    effects: Array  # (dim, blocks): u / sigma
    variance: Array  # T
    whitened: Array  # T^-1 u / sigma
    distance: Array  # d
    shape_weight: Array  # w_eta
    size_weight: Array  # w_delta

    @property
    def observed(self) -> Array:
        return (self.shape_weight * self.effects) @ self.effects.T

    @property
    def expected(self) -> Array:
        return self.variance @ self.size_weight


def term_equation(method: Method, term: int, effects: Array, variance: Array) -> TermEquation:
    dim = len(effects)
    # T is singular under least squares when a group has fewer rows than effects.
    whitened = blocks.apply(blocks.invert(variance + 1e-13 * blocks.identity(dim))[0], effects)
    distance = abs((whitened * effects).sum(0))
    weights = variance_weights(method.norms.sigma_b[term], distance, dim, method.size_obr)
    return TermEquation(effects, variance, whitened, distance, *weights)
