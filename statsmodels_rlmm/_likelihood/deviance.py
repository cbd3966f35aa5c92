"""Minus twice the Gaussian log-likelihood, by penalised least squares (Bates et al. 2015).

The whitened response has the covariance ``sigma**2 H``, with ``H = I + G G'``, where G holds each
term's columns times a root of its relative covariance. The deviance is

    dof log(2 pi sigma**2) + log|H| + log|X' H^-1 X| + y' P y / sigma**2,

without the third term under ML. P is the projection ``H^-1 - H^-1 X (X' H^-1 X)^-1 X' H^-1``, and
S stands for P under REML and for ``H^-1`` under ML. With C the solver's inverse, ``M = G' S G`` is
the random effects' part of ``I - C``. A change of a term's covariance changes H by ``G F G'``.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._design import Array
from .._problem import Problem
from .._solver import COMPLEX_STEP, Factorization, blocks, cross_products, selected_inverse

_EXHAUSTED = 1e-4  # with this relative rounding error, the residuals count as zero


class Sample:
    """The cross-products of the rows that a likelihood, or a restricted likelihood, is of.

    `rows` is a mask, and `values` replaces the problem's response. A first axis on either is a
    batch. `dof` is ``trace(S H)``.
    """

    def __init__(
        self, problem: Problem, reml: bool, rows: Array | None = None, values: Array | None = None
    ) -> None:
        layout, values = problem.layout, problem.values if values is None else values
        self.problem, self.reml, self.rows, self.gram = problem, reml, rows, problem.gram
        self.values = values if rows is None else values * rows
        if rows is not None:
            first, *rest = (cross_products(layout, 1.0 * mask) for mask in np.atleast_2d(rows))
            self.gram = first.map(lambda *each: np.stack(each), *rest) if rows.ndim > 1 else first
        counts = np.full(self.values.shape[:-1], layout.nobs) if rows is None else rows.sum(-1)
        self.dof = np.maximum(counts - reml * layout.n_fixed, 1)
        self.products = layout.project(self.values)
        self.squares = np.einsum("...i,...i->...", self.values, self.values) + 1e-280


class Deviance:
    """The deviance of some `members` of a sample's batch at given working factors, and its parts.

    `changes` holds F by term. As a complex step in the penalties it gives ``C F C``.
    """

    def __init__(
        self,
        sample: Sample,
        factors: Sequence[Array],
        members: Any = ...,
        changes: Mapping[int, Array] | None = None,
    ) -> None:
        self.factors, self.dof, problem = factors, sample.dof[members], sample.problem
        self._sample, self._members, self._changes = sample, members, changes or {}
        penalties = [blocks.identity(term.dim) for term in problem.terms]
        for t, change in self._changes.items():
            penalties[t] = penalties[t] + 1j * COMPLEX_STEP * change[..., None]
        gram = sample.gram if sample.rows is None else sample.gram.map(lambda a: a[members])
        self._by_part = problem.by_part(factors)
        self.system = Factorization(problem.layout, gram, self._by_part, problem.by_part(penalties))

    @property
    def profiled(self) -> Array:
        """The deviance at the best sigma. It is NaN with the iterative solver."""
        return self.logdet + self.dof * (1 + np.log(2 * np.pi * self.variance))

    @cached_property
    def logdet(self) -> Array:
        """The two log-determinants."""
        if self._sample.problem.layout.solver == "iterative":
            return np.full(np.shape(self.dof), np.nan)
        if self._sample.reml:
            return self.system.logdet()
        return self.system.logdet() + np.linalg.slogdet(self.system.fixed_inverse())[1]

    @cached_property
    def unknowns(self) -> Array:
        """The spherical and the fixed effects."""
        return self.system.solve(self._score)

    @cached_property
    def squares(self) -> Array:
        """The penalised residual sum of squares, ``y' P y``."""
        sample, members, unknowns = self._sample, self._members, self.unknowns
        total, layout = sample.squares[members], sample.problem.layout
        squares = total - np.einsum("...i,...i->...", self._score, unknowns)
        if sample.problem.saturated:  # near a zero residual variance, that difference has no digits
            rows = sample.values[members] - layout.fitted(layout.scale(self._by_part, unknowns))
            rows *= 1 if sample.rows is None else sample.rows[members]
            squares = np.square(rows).sum(-1) + np.square(unknowns[..., : layout.n_random]).sum(-1)
        return np.maximum(squares, 1e-14 * total)

    @property
    def variance(self) -> Array:
        """The best ``sigma**2``."""
        return self.squares / self.dof

    @property
    def rounding(self) -> Array:
        """The relative rounding error of `variance`."""
        return 1e-15 * self._sample.squares[self._members] / self.squares

    @property
    def exhausted(self) -> Array:
        """Whether the residuals are lost in rounding."""
        return self.rounding > _EXHAUSTED

    @property
    def effect_squares(self) -> list[Array]:
        """Each term's sum of ``u u'`` over its blocks."""
        effects = (self.unknowns.take(t.positions, axis=-1) for t in self._sample.problem.terms)
        return [each @ each.swapaxes(-1, -2) for each in effects]

    @cached_property
    def leverages(self) -> list[Array]:
        """Each term's sum of M's diagonal blocks: the mean of `effect_squares` over sigma**2."""
        return [(blocks.identity(own.shape[-2]) - own.real).sum(-1) for own in self._inverses]

    @cached_property
    def products(self) -> list[Array]:
        """The same sums for ``M F M = F - F C - C F + C F C``; no batch."""
        products = []
        for t, own in enumerate(self._inverses):
            product = -own.imag / COMPLEX_STEP
            if (change := self._changes.get(t)) is not None:
                half = np.tensordot(change, blocks.identity(len(own)) / 2 - own.real, 1)
                product = product + half + blocks.transpose(half)
            products.append(product.sum(-1))
        return products

    @cached_property
    def _score(self) -> Array:
        sample = self._sample
        return sample.problem.layout.scale(self._by_part, sample.products[self._members], True)

    @cached_property
    def _inverses(self) -> list[Array]:
        inverse = selected_inverse(self.system, known_fixed=not self._sample.reml)
        return self._sample.problem.inverse_blocks(inverse)
