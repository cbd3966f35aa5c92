"""The outcome of a fit, and the way between the user's units and working coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._design import Array, Design
from .._problem import Problem, WorkingState
from .rejection.absent import Rejection


@dataclass(frozen=True, eq=False)
class Estimates:
    """A fit in the user's units. A term's effects are ``factor @ spherical``."""

    fixed: Array
    fixed_cov: Array
    sigma: float
    factors: tuple[Array, ...]  # per term, the lower-triangular U; its covariance is sigma**2 UU'
    spherical: tuple[Array, ...]  # per term (dim, blocks)
    converged: bool
    singular: bool
    n_iter: int
    llf: float | None = None
    reliability: tuple[float, ...] | None = None  # per term, if the iteration left it behind
    rejection: Rejection | None = None  # under RSEmm
    # Under other settings, for the rows and then each term: how many times gross errors have
    # inflated its standard deviation, or 0. It is empty unless the fit has broken down.
    breakdown: tuple[float, ...] = ()
    phi: Array | None = None  # the parameters of a residual model
    deferred: Array | None = None  # the mask of the outliers that were put last in their series

    def effects(self, term: int) -> Array:
        """Return a term's predicted effects, (blocks, dim)."""
        effects = (self.factors[term] @ self.spherical[term]).T
        return effects + self.rejection.effects[term] if self.rejection else effects


def to_estimates(
    problem: Problem,
    state: WorkingState,
    fixed_inverse: Array,
    converged: bool,
    n_iter: int,
    llf: float | None = None,
) -> Estimates:
    """Express a working state in the user's units; `fixed_inverse` is ``cov(beta) / sigma**2``."""
    transform = problem.fixed_transform
    covariance = state.sigma**2 * transform @ fixed_inverse @ transform.T
    return Estimates(
        fixed=transform @ (problem.response.centre + state.unknowns[problem.layout.fixed]),
        fixed_cov=(covariance + covariance.T) / 2,
        sigma=state.sigma,
        factors=tuple(t.transform @ u for t, u in zip(problem.terms, state.factors, strict=True)),
        spherical=tuple(state.unknowns[term.positions] for term in problem.terms),
        converged=converged,
        singular=bool(on_boundary(problem, state.factors)),
        n_iter=n_iter,
        llf=llf if problem.layout.solver == "exact" else None,
    )


def to_working(problem: Problem, estimates: Estimates) -> WorkingState:
    """Undo `to_estimates`. Without spherical effects in `estimates`, those are left at zero."""
    unknowns = np.zeros(problem.layout.size)
    fixed = np.linalg.solve(problem.fixed_transform, estimates.fixed)
    unknowns[problem.layout.fixed] = fixed - problem.response.centre
    for term, spherical in zip(problem.terms, estimates.spherical, strict=False):
        unknowns[term.positions] = spherical
    pairs = zip(problem.terms, estimates.factors, strict=True)
    factors = [np.tril(np.linalg.inv(term.transform)) @ factor for term, factor in pairs]
    return WorkingState(factors, unknowns, estimates.sigma)


def resumed(estimates: Estimates, ratio: float) -> Estimates:
    """Return the same effects and covariances, with sigma multiplied by `ratio`."""
    return replace(
        estimates,
        sigma=estimates.sigma * ratio,
        factors=tuple(factor / ratio for factor in estimates.factors),
        spherical=tuple(effects * ratio for effects in estimates.spherical),
    )


def on_boundary(problem: Problem, factors: list[Array]) -> Array:
    """Say whether a variance is 0 or a correlation at its limit; factors may be batched."""
    singular = problem.on_floor(factors)
    for term, factor in zip(problem.terms, factors, strict=True):
        singular |= term.shape.is_singular(factor)
    return singular


def as_fitted(design: Design, estimates: Estimates) -> Design:
    """Return the design with its residual model at the estimates."""
    if estimates.phi is None:
        return design
    return replace(design, residual=design.residual.at(estimates.phi, estimates.deferred))


def random_part(design: Design, effects: Sequence[Array]) -> Array:
    """Return ``Z b`` for each term's (..., blocks, dim) effects."""
    total = np.zeros((*(effects[0].shape[:-2] if effects else ()), design.nobs))
    for term, blocks in zip(design.terms, effects, strict=True):
        for part, block in zip(term.parts, term.row_blocks(), strict=True):
            total += np.einsum("...ij,ij->...i", blocks.take(block, axis=-2), part.values)
    return total


def fitted(design: Design, estimates: Estimates) -> Array:
    """Return ``offset + X beta + Z b``."""
    total = random_part(design, [estimates.effects(t) for t in range(len(design.terms))])
    total += design.exog @ estimates.fixed
    return total if design.offset is None else total + design.offset
