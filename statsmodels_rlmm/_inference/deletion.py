"""The change in the fixed effects when a cluster of rows is left out, by one Newton step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._design import Array
from .._solver import Factorization, blocks, cross_products
from .cluster_sums import batches, cells, gather, is_nested, totals
from .effects_jacobian import EffectsJacobian, PositiveCurvature

UNDETERMINED = 1e-7  # a share of the information that counts as none
_LONGEST_STEP = 4.0  # as a multiple of the step of reweighted least squares


def cluster_deletion(effects: EffectsJacobian, codes: Array) -> Array:
    """Return beta minus beta without each cluster, (p, n_clusters), in the user's units.

    Sigma and the factors stay fixed. The step is exact if every random factor nests in the
    clusters, and for least squares also if there is one random term. Otherwise each block of
    effects that a cluster cuts through is refitted to its other rows on its own.

    Where the other clusters leave little or no curvature, the step is at most `_LONGEST_STEP`
    times that of reweighted least squares. Along a direction that they do not determine, it is 0.
    """
    layout, count = effects.problem.layout, int(codes.max()) + 1
    newton = _Shares.of(effects, effects.slope, effects.fixed_rows, codes)
    scores = totals(newton.reach.T * effects.psi, codes).T
    covariance, steps = np.linalg.inv(newton.information), np.empty((count, layout.n_fixed))
    identity, reweighted = np.eye(layout.n_fixed), None
    for clusters, rows in batches(codes, layout.n_fixed):
        leverage = covariance @ newton.removed(rows)
        heavy = np.abs(np.einsum("jab,jba->j", leverage, leverage)) > 0.25
        leverage[heavy] = 0
        first = scores[clusters] @ covariance.T
        steps[clusters] = np.linalg.solve(identity - leverage, first[..., None])[..., 0]
        if heavy.any():
            reweighted = reweighted or _reweighted(effects, codes)
            inverse = _guarded_inverse(newton, reweighted, rows[heavy])
            steps[clusters[heavy]] = (inverse @ scores[clusters[heavy], :, None])[..., 0]
    return effects.fixed_units @ steps.T


@dataclass(frozen=True, eq=False)
class _Shares:
    """The information about beta, of which a cluster takes ``sum(reach_i weighted_i')`` away."""

    information: Array
    weighted: Array  # (n, p): X less what the random effects absorb, times the row's curvature
    reach: Array  # (n, p): X less what they absorb without the row's cluster

    @classmethod
    def of(cls, effects: EffectsJacobian, slope: Array, fixed_rows: Array, codes: Array) -> _Shares:
        layout = effects.problem.layout
        information = np.linalg.inv(fixed_rows[:, layout.fixed])
        directions = information @ fixed_rows
        left = effects.along_rows(directions)
        reach = layout.exog.T - _absorbed_elsewhere(effects, directions, left, codes)
        return cls(information, (left * slope).T, reach.T)

    def removed(self, rows: Array) -> Array:
        taken = gather(self.reach, rows).swapaxes(1, 2) @ gather(self.weighted, rows)
        return (taken + taken.swapaxes(1, 2)) / 2


def _absorbed_elsewhere(
    effects: EffectsJacobian, directions: Array, left: Array, codes: Array
) -> Array:
    """Predict each row's X, (p, n), by the blocks it meets, fitted to other clusters' rows."""
    problem, total = effects.problem, np.zeros_like(left)
    curvature = None
    for j, part in enumerate(part for term in problem.design.terms for part in term.parts):
        if is_nested(part.codes, codes):
            continue
        curvature = curvature or PositiveCurvature(effects)
        t, cell = problem.part_terms[j], cells(part.codes, codes)
        values = problem.whiten((part.values @ problem.terms[t].transform @ effects.factors[t]).T)
        level = np.empty(cell.max() + 1, np.intp)
        level[cell] = part.codes
        weighted = values * curvature.rows
        gram = np.array([_outside(row * values, cell, level) for row in weighted])
        inverse = blocks.invert(gram + curvature.penalty(j)[..., level])[0]
        for out, column, direction in zip(total, left, directions, strict=True):
            own = direction[problem.layout.positions[j]][:, part.codes]
            partial = column - (values * own).sum(0)
            refitted = blocks.apply(inverse, _outside(weighted * partial, cell, level))
            out += (values * refitted[:, cell]).sum(0)
    return total


def _outside(by_row: Array, cell: Array, level: Array) -> Array:
    """Sum, for each cell, over the rows of its level that lie in other cells."""
    inside = totals(by_row, cell)
    return totals(inside, level)[:, level] - inside


def _reweighted(effects: EffectsJacobian, codes: Array) -> _Shares:
    layout, curvature = effects.problem.layout, PositiveCurvature(effects, floor=1)
    system = Factorization(
        layout,
        cross_products(layout, curvature.rows),
        effects.problem.by_part(effects.factors),
        [curvature.penalty(j) for j in range(len(layout.dims))],
    )
    fixed_rows = system.solve(np.eye(layout.n_fixed, layout.size, layout.n_random))
    return _Shares.of(effects, curvature.rows, fixed_rows, codes)


def _guarded_inverse(newton: _Shares, reweighted: _Shares, rows: Array) -> Array:
    """Invert the information that is left, measured against that of reweighted least squares."""
    root = inverse_root(reweighted.information)
    root = root @ inverse_root(
        root.T @ (reweighted.information - reweighted.removed(rows)) @ root, UNDETERMINED
    )
    left = root.swapaxes(1, 2) @ (newton.information - newton.removed(rows)) @ root
    sizes, axes = np.linalg.eigh(left)
    root = root @ axes
    return (root / np.maximum(sizes, 1 / _LONGEST_STEP)[:, None]) @ root.swapaxes(1, 2)


def inverse_root(matrices: Array, negligible: float = 0) -> Array:
    """Return T with ``T' matrix T = I``; a negligible eigenvalue gives a zero column."""
    sizes, axes = np.linalg.eigh(matrices)
    return axes / np.sqrt(np.where(sizes > negligible, sizes, np.inf))[..., None, :]
