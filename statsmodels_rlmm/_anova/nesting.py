"""Decides from their designs, not from names, whether one model lies within another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._common.design import Array, Term
from .._estimator.problem import Problem
from .._estimator.shapes import shape_of

_TOLERANCE = 1e-7


def fixed_within(small: Problem, large: Problem) -> bool:
    return _within(small.layout.exog, large.layout.exog)


def restrictions(small: Problem, large: Problem) -> tuple[Array, Array]:
    """Return the R for which ``R beta = 0`` makes the large X the small one, and its pivots.

    R is the identity in its pivot columns, so it picks out the added columns if there are such.
    """
    lost = linalg.null_space(small.layout.exog.T @ large.layout.exog)
    columns = np.linalg.inv(large.fixed_transform)
    lengths = np.linalg.norm(columns, axis=0)
    cosines = lost.T @ columns / lengths
    pivots = np.sort(linalg.qr(cosines, mode="r", pivoting=True)[1][: len(cosines)])
    reduced = np.linalg.solve(cosines[:, pivots], cosines)
    reduced[np.abs(reduced) < 1e-10] = 0
    return reduced * lengths / lengths[pivots, None], pivots


@dataclass(frozen=True, eq=False)
class RandomPart:
    """The covariances of the response that some terms can produce.

    Each covariance is known by its product with one fixed vector, which takes linear time.
    """

    terms: Sequence[Term]
    images: Sequence[Array]  # per term, (n, m) products that span those of all its covariances

    @classmethod
    def of(cls, problem: Problem) -> RandomPart:
        layout, rng = problem.layout, np.random.default_rng(0)
        probe = layout.project(rng.standard_normal((layout.nobs,)))
        images = []
        for term in problem.terms:
            count = term.dim * (term.dim + 1) // 2 + 2 * (term.dim > 1)
            factors = term.shape.factor(rng.standard_normal((count, term.shape.size)))
            effects = np.zeros((count, layout.size))
            effects[:, term.positions] = factors @ factors.swapaxes(1, 2) @ probe[term.positions]
            image = layout.fitted(effects).T
            images.append(image / np.linalg.norm(image, axis=0))
        return cls(problem.design.terms, images)

    @property
    def size(self) -> int:
        """The number of variance parameters."""
        return sum(shape_of(term).size for term in self.terms)

    def within(self, other: RandomPart) -> bool:
        return self.size <= other.size and _within(np.hstack(self.images), np.hstack(other.images))

    def equals(self, other: RandomPart) -> bool:
        return self._patterns == other._patterns and self.within(other) and other.within(self)

    def without(self, index: int) -> RandomPart:
        kept = [t for t in range(len(self.terms)) if t != index]
        return RandomPart([self.terms[t] for t in kept], [self.images[t] for t in kept])

    @property
    def _patterns(self) -> list[str]:
        return sorted(
            t.structure for t in self.terms if t.dim > 2 and t.structure != "unstructured"
        )


def _within(columns: Array, span: Array) -> bool:
    rest = columns - span @ np.linalg.lstsq(span, columns, rcond=1e-11)[0]
    return bool(
        (np.linalg.norm(rest, axis=0) <= _TOLERANCE * np.linalg.norm(columns, axis=0)).all()
    )
