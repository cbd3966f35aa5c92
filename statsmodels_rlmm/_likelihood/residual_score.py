"""The likelihood's derivatives in the residual model's parameters, in time linear in the rows.

The gradient is ``sum of A_ts (e_t e_s - S_ts) / 2`` over the pairs of rows within each series,
where e are the whitened residuals over sigma. `deviance.py` and `_design/residual.py` have the
notation.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from .._design import Array
from .._problem import Problem
from .._solver import (
    COMPLEX_STEP,
    Factorization,
    Gram,
    Layout,
    NeedsExactSolverError,
    blocks,
    cross_products,
    selected_inverse,
)
from .._solver.inverse import row_products


class Hat:
    """``I - S = Z C0 Z' + Y'Y``: the random effects' part for known fixed effects, and the rest.

    `gram` holds the cross-products under the rows' `weights`. Under ML, Y has no rows.
    """

    def __init__(
        self,
        problem: Problem,
        factors: Sequence[Array],
        reml: bool,
        gram: Gram,
        weights: Array | None = None,
    ) -> None:
        self.problem, self.reml, self._weights = problem, reml, weights
        self.system = Factorization(problem.layout, gram, problem.by_part(factors))

    def weighted(self, values: Array) -> Array:
        return values if self._weights is None else values * self._weights

    @cached_property
    def random(self) -> tuple[Array, Array]:
        """Each row's own entries of ``Z C0`` and of Z, as (effects of a row, n) arrays."""
        layout = self.problem.layout
        values = layout.random.data.reshape(layout.nobs, -1).T
        return self.at_rows(selected_inverse(self.system, known_fixed=True).pattern), values

    def at_rows(self, matrix: Gram) -> Array:
        """Return each row's own entries of ``Z matrix``, in the shape of `random`."""
        layout = self.problem.layout
        return np.hstack([np.empty((layout.nobs, 0)), *row_products(layout, matrix)]).T

    def fixed(self) -> Iterator[Array]:
        """Yield the rows of Y, a few at a time."""
        layout, system = self.problem.layout, self.system
        if self.reml and layout.n_fixed:
            root = np.linalg.inv(np.linalg.cholesky(system.fixed_inverse()))
            for piece in blocks.chunks(len(root), layout.nobs):
                picks = np.pad(root[piece], [(0, 0), (layout.n_random, 0)])
                yield layout.fitted(layout.scale(system.factors, system.solve(picks)))

    @cached_property
    def random_leverage(self) -> Array:
        return self.weighted(np.einsum("ki,ki->i", *self.random))

    @cached_property
    def leverage(self) -> Array:
        """The diagonal."""
        return self.weighted(selected_inverse(self.system, not self.reml).row_forms())

    def score(self, diagonal: Array, values: Array) -> Array:
        """Return the gradient with `diagonal` for ``e**2 - S_tt``, and elsewhere `values` for e."""
        pairs = chain(
            [(np.atleast_2d(values),) * 2, self.random], ((rows, rows) for rows in self.fixed())
        )
        products = ((self.weighted(left), self.weighted(right)) for left, right in pairs)
        return self.problem.design.residual.contract(self.weighted(diagonal), products)

    def gradient(self, residuals: Array) -> Array:
        """Return the gradient, given e."""
        return self.score(np.square(residuals) - 1 + self.leverage, residuals)


def residual_traces(
    hat: Hat, directions: Array, changes: Sequence[tuple[int, Array]]
) -> tuple[Array, Array]:
    """Return each direction's ``trace(A A)``, and its row of ``trace(H^-1 A H^-1 D)``.

    D is each term's ``Z F Z'`` for the F in `changes`, and then each direction's own A.
    """
    problem, residual = hat.problem, hat.problem.design.residual
    double = directions @ residual.traces(np.ones(problem.layout.nobs))[1] @ directions.T
    rows = np.hstack([np.zeros((len(directions), len(changes))), double])
    if problem.terms:
        solved, values = hat.random
        changed = np.array([residual.times_change(each, values) for each in directions])
        for row, direction, own in zip(rows, directions, changed, strict=True):
            gram = problem.gram.map(
                lambda a, b: a - 1j * COMPLEX_STEP * b, _changed_gram(hat, direction, own)
            )
            inverse = selected_inverse(
                Factorization(problem.layout, gram, hat.system.factors), True
            )
            squeezed = [
                each.imag.sum(-1) / COMPLEX_STEP for each in problem.inverse_blocks(inverse)
            ]
            row[: len(changes)] = [np.sum(change * squeezed[t]) for t, change in changes]
            left = hat.at_rows(inverse.pattern.map(np.imag)) / COMPLEX_STEP
            left -= 2 * residual.times_change(direction, solved)
            row[len(changes) :] += np.tensordot(changed, left, 2)
    return np.diag(double).copy(), rows


def _changed_gram(hat: Hat, direction: Array, changed: Array) -> Gram:
    """Return cross-products whose random effects' part is ``Z'AZ``, given the values of ``AZ``."""
    layout, design = hat.problem.layout, hat.problem.design
    if not design.residual.series:
        return cross_products(layout, design.residual.times_change(direction, np.ones(layout.nobs)))
    if layout.solver == "iterative":
        raise NeedsExactSolverError("the information on a correlation of the errors")

    def gram(values: Array) -> Gram:
        parts = [part for term in design.terms for part in term.parts]
        pieces = np.split(values, np.cumsum(layout.dims)[:-1])
        parts = [replace(part, values=own.T) for part, own in zip(parts, pieces, strict=True)]
        return cross_products(Layout(layout.exog, parts, layout.solver))

    values = hat.random[1]
    return gram(values + changed).map(lambda up, down: (up - down) / 4, gram(values - changed))
