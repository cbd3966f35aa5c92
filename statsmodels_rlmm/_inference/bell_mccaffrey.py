"""The leverage adjustments CR2 and CR3 of a cluster sandwich, and their degrees of freedom.

Rows are scaled by the root of their curvature, effects by that of their prior precision, and X so
that beta has the covariance I. Then a cluster's response has the covariance ``V = I + ZZ'`` and
its residuals r have ``S = V - XX'``. Its adjusted influence is ``g'r``, with

    CR3: g = V^-1 X (I - X'V^-1 X)^-1
    CR2: g = A V^-1 X = (VS)^-1/2 X, where A is the symmetric solution of A S A = V.

The root is ``2 / pi`` times the integral of ``(t**2 + VS)^-1`` over t > 0. By Woodbury's identity,

    V g = X + 2 / pi * integral of (X - t**2 R X) (I - X'V R X)^-1 X'R X dt,

where ``-t R`` is the imaginary part of ``(V + it)^-1``. So a few sparse solves give it, however
many rows or levels a cluster has.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import splu

from .._design import Array
from .._solver import NeedsExactSolverError, blocks
from .cluster_sums import batches, gather, totals
from .deletion import UNDETERMINED, inverse_root
from .effects_jacobian import EffectsJacobian, PositiveCurvature

_ACCURACY = 1e-8
_MOST_KEPT = 2_000_000  # clusters times p**2; more would undo the point of removing the rows


class Adjustment:
    """CR2 or CR3 for clusters in which every random factor nests.

    Attributes
    ----------
    saturated : ndarray
        Whether each cluster has leverage 1: it alone determines a combination of the fixed effects.
    """

    def __init__(self, effects: EffectsJacobian, codes: Array, correction: str) -> None:
        if effects.problem.layout.solver == "iterative":
            raise NeedsExactSolverError(f"each cluster's inverse covariance for {correction}")
        self._effects, self._codes = effects, codes
        curvature = PositiveCurvature(effects)
        self._root = np.sqrt(curvature.rows)[:, None]
        random = _Marginal(_random_columns(effects, curvature))
        exog = effects.problem.layout.exog * self._root
        solved = random.solve(exog)
        self._units = inverse_root(exog.T @ solved)
        self._exog, solved = exog @ self._units, solved @ self._units
        self._image = np.empty(exog.shape)  # V g
        self.saturated = np.zeros(codes.max() + 1, bool)
        width = exog.shape[1]
        for clusters, rows in batches(codes, width):
            own = gather(self._exog, rows)
            # A cluster of fewer than p rows is worked on in the span of those rows.
            span = np.eye(width) if rows.shape[1] >= width else np.linalg.qr(own.swapaxes(1, 2))[0]
            batch = _Batch(own @ span, gather(solved, rows) @ span)
            image = batch.cr2(random.take(rows)) if correction == "CR2" else batch.cr3()
            self._image[rows[rows >= 0]] = (image @ span.swapaxes(-1, -2))[rows >= 0]
            self.saturated[clusters] = batch.null.any(axis=(1, 2))
        self._loadings = random.solve(self._image)  # g

    def influence(self) -> Array:
        """Return each cluster's adjusted influence on beta, (p, clusters), in the user's units."""
        effects = self._effects
        scores = totals((self._image / self._root).T * effects.psi, self._codes)
        bread = effects.fixed_units @ effects.fixed_rows[:, effects.problem.layout.fixed]
        return bread @ np.linalg.pinv(self._units.T) @ scores

    def df(self, contrasts: Array) -> Array:
        """Return Satterthwaite's degrees of freedom of each row of `contrasts`."""
        result, n = np.empty(len(contrasts)), len(self._codes)
        for k, contrast in enumerate(contrasts @ self._effects.fixed_units @ self._units):
            contrast = contrast / max(np.abs(contrast).max(), 1e-300)
            adder = sparse.csc_array((self._loadings @ contrast, self._codes, np.arange(n + 1)))
            result[k] = _matched_df(adder @ (self._image @ contrast), adder @ self._exog)
        return result

    def by_cluster(self) -> ClusterForms | None:
        """Sum over each cluster's rows all that `df` needs, unless that takes too much room."""
        if len(self.saturated) * self._exog.shape[1] ** 2 > _MOST_KEPT:
            return None
        own, shared = (
            np.array([totals(right.T * column, self._codes) for column in self._loadings.T]).T
            for right in (self._image, self._exog)
        )
        return ClusterForms(self._effects.fixed_units @ self._units, own, shared)


@dataclass(frozen=True, eq=False)
class ClusterForms:
    """Gives the degrees of freedom of an `Adjustment` once the rows are gone."""

    units: Array
    own: Array  # (clusters, p, p)
    shared: Array

    def df(self, contrasts: Array) -> Array:
        scaled = (c / max(np.abs(c).max(), 1e-300) for c in contrasts @ self.units)
        return np.array([_matched_df(self.own @ c @ c, self.shared @ c) for c in scaled])


def _matched_df(own: Array, shared: Array) -> float:
    """Return ``trace(C)**2 / trace(C C)`` for ``C = diag(own) - shared shared'``."""
    lengths = np.square(shared).sum(1)
    # The clusters of highest leverage are kept apart, or their squares would swamp the rest.
    count = min(shared.shape[1], len(own) - 1)
    order = np.argpartition(-lengths, count)
    heavy, light = shared[order[:count]], shared[order[count:]]
    gram = light.T @ light
    squares = np.square(own - lengths).sum() + 2 * np.square(np.triu(heavy @ heavy.T, 1)).sum()
    squares += 2 * ((heavy @ gram) * heavy).sum()
    squares += np.square(gram).sum() - np.square(lengths[order[count:]]).sum()
    return max((own - lengths).sum() ** 2 / squares, 1.0) if squares > 0 else 1.0


class _Marginal:
    """``V = I + ZZ'`` for a sparse Z whose columns run from the finest factor to the coarsest."""

    def __init__(self, columns: sparse.csr_array) -> None:
        self._columns = columns
        self._gram = sparse.csc_array(columns.T @ columns)

    @property
    def largest(self) -> float:
        """An upper bound of the eigenvalues."""
        return 1 + float(abs(self._gram).sum(axis=0).max())

    def take(self, rows: Array) -> _Marginal:
        """Keep the rows of a batch."""
        chosen = self._columns[rows.ravel()]
        chosen.data *= np.repeat(rows.ravel() >= 0, np.diff(chosen.indptr))
        used, indices = np.unique(chosen.indices, return_inverse=True)
        shape = (rows.size, max(len(used), 1))
        return _Marginal(sparse.csr_array((chosen.data, indices, chosen.indptr), shape))

    def solve(self, values: Array, shift: complex = 0) -> Array:
        """Return ``(V + shift I)^-1 values``; the last axis holds the columns."""
        flat, diagonal = values.reshape(-1, values.shape[-1]), 1 + shift
        matrix = self._gram + diagonal * sparse.identity(self._gram.shape[0], format="csc")
        system = splu(
            sparse.csc_matrix(matrix),
            permc_spec="NATURAL",
            diag_pivot_thresh=0,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True},
        )
        fitted = self._columns @ system.solve((self._columns.T @ flat).astype(matrix.dtype))
        return ((flat - fitted) * (1 / diagonal)).reshape(values.shape)


class _Batch:
    """X and ``V^-1 X`` of some clusters, (clusters, rows, p), and the information left by each."""

    def __init__(self, exog: Array, solved: Array) -> None:
        self._exog, self._solved_t = exog, solved.swapaxes(1, 2)
        leverage = self._solved_t @ exog
        traces = np.trace(leverage, axis1=1, axis2=2)
        heavy = traces > 0.5
        self._left = np.eye(exog.shape[2]) - leverage
        sizes, axes = np.linalg.eigh(self._left[heavy])
        lost = sizes < UNDETERMINED
        self._least = min(1 - traces[~heavy].max(initial=0), sizes[~lost].min(initial=1))
        self._left[heavy] = (axes * np.where(lost, 1e-14, sizes)[:, None]) @ axes.swapaxes(1, 2)
        self.null = np.zeros_like(leverage)  # projects on what the cluster alone determines
        self.null[heavy] = (axes * lost[:, None]) @ axes.swapaxes(1, 2)

    def cr3(self) -> Array:
        """Return ``V g``."""
        return self._exog @ (np.linalg.inv(self._left + self.null) - self.null)

    def cr2(self, marginal: _Marginal) -> Array:
        """Return ``V g``."""
        image, exog_t = self._exog.copy(), self._exog.swapaxes(1, 2)
        # The integral is of the order of the leverage, so small clusters need fewer nodes.
        rule = _root_rule(self._least, marginal.largest**2, _ACCURACY / max(1 - self._least, 1e-5))
        for node, weight in zip(*rule, strict=True):
            damped = marginal.solve(self._exog, 1j * node).imag * -node  # t**2 R X
            # This form of I - X'VRX stays accurate at leverage 1.
            left = self._left + self._solved_t @ damped
            middle = np.linalg.solve(left, exog_t @ damped) * (weight / node**2)
            image += (self._exog - damped) @ middle
        if self.null.any():  # g is large along a direction in which the residuals are 0
            image -= self._exog @ (self.null @ (self._solved_t @ image))
        return image


def _root_rule(low: float, high: float, accuracy: float) -> tuple[Array, Array]:
    """Return t and w with ``sum(w / (t**2 + x)) = x**-0.5`` for x from `low` to `high`.

    This is Zolotarev's rational approximation. Its nodes are symmetric on the log scale.
    """
    ratio = min(low / high, 0.5)
    count = int(np.ceil(np.log(4 / accuracy) * np.log(16 / ratio) / (4 * np.pi**2)))
    step = special.ellipkm1(ratio) / (2 * count)
    sn, cn, dn, _ = special.ellipj((np.arange(count) + 0.5) * step, 1 - ratio)
    nodes = np.sqrt(low) * np.concatenate([sn / cn, cn / sn / np.sqrt(ratio)])
    return nodes, 2 / np.pi * step * nodes * np.tile(dn / (sn * cn), 2)


def _random_columns(effects: EffectsJacobian, curvature: PositiveCurvature) -> sparse.csr_array:
    """Return Z for scaled rows and for effects of unit prior precision."""
    layout, entries = effects.problem.layout, []
    if not layout.n_random:  # a column of zeros, since sparse solvers take no empty matrix
        return sparse.csr_array((layout.nobs, 1))
    for j, factor in enumerate(effects.problem.by_part(effects.factors)):
        values = blocks.product(factor[..., None], curvature.penalty(j, -0.5))
        place = layout.positions[j]
        entries.append([a.ravel() for a in np.broadcast_arrays(values, place[:, None], place)])
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    scaling = sparse.csr_array((values, (rows, columns)), (layout.n_random,) * 2)
    return sparse.csr_array(sparse.diags(np.sqrt(curvature.rows)) @ layout.random @ scaling)
