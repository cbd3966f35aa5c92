"""Many responses on one small design, as one large nested problem.

Each member has its own copy of every level. Its factors are multiplied into its rows of Z and its
response is divided by its sigma, so the stack's own are the identity and 1. Its fixed effects are a
block of a last term, whose variance is so large that they have no penalty.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._covariance.shapes import Unstructured
from .._design import Array, Part
from .._estimator.consistency.block_ratios import BlockMoments, BlockSolver
from .._estimator.consistency.linearisation import Linearised, Lineariser
from .._estimator.consistency.methods import DAStau, lineariser_of
from .._estimator.equations import TermEquation
from .._estimator.method import Method
from .._problem import Problem, WorkingTerm
from .._solver import Layout, cross_products
from ..norms._settings import least_squares

FLAT = 1e9  # the fixed effects' standard deviation, in sigmas


class Stack(Problem):
    """The members' (count, n) `values`, with each term's (count, dim, dim) `factors`.

    Attributes
    ----------
    places : ndarray
        Where each member's vector of unknowns lies in the stack's, (count, size).
    identities : list of ndarray
        The stack's own factors.
    """

    saturated = has_residual_model = False  # such models are never stacked

    def __init__(self, problem: Problem, factors: Sequence[Array], values: Array) -> None:
        self.count, own, self.values = len(values), problem.layout, values.ravel()
        members, parts = np.arange(self.count)[:, None], []
        for given, term, factor in zip(problem.design.terms, problem.terms, factors, strict=True):
            (part,) = given.parts
            rows = problem.whiten(part.values.T).T @ (term.transform @ factor)
            codes = (members * part.n_levels + part.codes).ravel()
            parts.append(Part(codes, rows.reshape(-1, term.dim), self.count * part.n_levels))
        exog = np.tile(FLAT * own.exog, (self.count, 1))
        parts.append(Part(members.repeat(own.nobs), exog, self.count))
        self.layout = layout = Layout(np.empty((values.size, 0)), parts)
        self.part_terms, self.gram = list(range(len(parts))), cross_products(layout)
        self.identities = [np.eye(part.dim) for part in parts]
        self.terms = [
            WorkingTerm(Unstructured(len(eye)), eye, range(t, t + 1), None, layout.positions[t], 1)
            for t, eye in enumerate(self.identities)
        ]
        self.places = np.empty((self.count, own.size), np.intp)
        fixed = np.arange(own.n_random, own.size)[:, None]
        for place, stacked in zip([*own.positions, fixed], layout.positions, strict=True):
            self.places[:, place] = self.by_member(stacked)

    def by_member(self, stacked: Array) -> Array:
        """Turn (..., all rows or blocks) into (count, ..., a member's)."""
        return np.moveaxis(stacked.reshape(*stacked.shape[:-1], self.count, -1), -2, 0)

    def join(self, unknowns: Array) -> Array:
        """Turn the members' vectors of unknowns into the stack's."""
        joined = np.empty(self.layout.size)
        joined[self.places] = unknowns
        return joined

    def method(self, own: Method) -> Method:
        """Extend a member's method to the stack."""
        norms, flat, eta = own.norms, least_squares(1), own.design_weights
        return replace(
            own,
            norms=replace(norms, b=norms.b + flat.b, sigma_b=norms.sigma_b + flat.sigma_b),
            design_weights=None if eta is None else np.tile(eta, self.count),
        )

    def lineariser(self, own: Method, ratios: Sequence[Array]) -> Lineariser:
        """Return the stack's; DAStau's T goes on from each term's `ratios`, in place."""
        if own.name == "DAStau":
            return _StackedTau(self, self.method(own), ratios)
        return lineariser_of(self, self.method(own))

    def observed(
        self, lineariser: Lineariser, linearised: Linearised, psi: Array, penalty_gradient: Array
    ) -> Linearised:
        """Return the linearisation for each member's observed variances, if the method uses any.

        T is linear in these, so it is found for each of them alone.
        """
        whole = replace(linearised, dof=self.layout.nobs)
        ratios = lineariser.psi_variance_terms(whole, psi, penalty_gradient)
        if not ratios:
            return linearised
        sums = np.array([self.by_member(np.array(pair)).sum(-1).T for pair in ratios])
        tops, bottoms = sums[:, 0], sums[:, 1]
        bottoms[0] *= 1 - bottoms[1:].sum(0) * self.count / self.layout.nobs  # by its own dof
        nu = tops[:-1] / np.maximum(bottoms[:-1], 1e-12)  # the fixed effects have none
        units = np.diag(np.append(np.ones(len(nu)), 0))
        *alone, base = (lineariser.with_psi_variances(linearised, unit).terms for unit in units)
        terms = []
        for t, moments in enumerate(base):
            sizes = nu.repeat(moments.variance.shape[-1] // self.count, axis=1)
            slopes = np.array([each[t].variance for each in alone]) - moments.variance
            variance = moments.variance + np.einsum("aijk,ak->ijk", slopes, sizes)
            terms.append(replace(moments, variance=variance))
        return replace(linearised, terms=terms)

    def sides(self, equation: TermEquation) -> Array:
        """Return each member's two sides of a term's equation, as (2, dim, dim, count)."""
        dim = len(equation.observed)
        entries = np.eye(dim * dim).reshape(-1, dim, dim)
        none = np.zeros_like(entries)
        shares = equation.summands(np.vstack([entries, none]), np.vstack([none, entries]))[0]
        return shares.reshape(2, dim, dim, self.count, -1).sum(-1)


def distinct_blocks(moments: BlockMoments) -> tuple[Array, Array]:
    """Return one block of each kind, and the kind of every block."""
    lower = np.tril_indices(len(moments.inverse))
    features = np.round(np.vstack([moments.inverse[lower], moments.spread[lower]]), 11)
    _, first, kinds = np.unique(features, return_index=True, return_inverse=True, axis=1)
    return first, kinds.ravel()


class _StackedTau(DAStau):
    """Takes one step for each block's T, so that no member depends on the others."""

    _tabulated = True

    def __init__(self, stack: Stack, method: Method, ratios: Sequence[Array]) -> None:
        super().__init__(stack, method)
        self._stack, self._ratios = stack, ratios

    def _block_ratio(self, linearised: Linearised, index: int, tol: float) -> Array | None:
        norms, moments = self.method.norms, linearised.terms[index]
        if (dim := len(moments.inverse)) == 1:
            return super()._block_ratio(linearised, index, tol)
        solver = BlockSolver(norms.b[index], norms.sigma_b[index], dim, self.method.integration)
        first, kinds = distinct_blocks(moments)
        start = np.moveaxis(self._ratios[index], 0, -2).reshape(dim, dim, -1)
        ratios = solver.solve(moments.take(first), start[..., first], np.inf)[..., kinds]
        self._ratios[index][...] = self._stack.by_member(ratios)
        return ratios
