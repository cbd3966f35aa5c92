"""DAStau's T for every block of a term, from exact solutions for a few well-spread ones."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from ..._covariance.negligible import NO_RELIABILITY
from ..._design import Array
from ..._solver import blocks
from ...norms._kernel import Kernel
from .block_tau import block_tau
from .quadrature import is_quasi_random

# Anchors are added until every block lies within _COVER of one, or there are _MOST of them.
# While only rough values are needed, the first _ROUGH serve.
_ROUGH, _LEAST, _MOST = 16, 48, 160
_COVER, _ROUGH_TOL = 0.1, 3e-4


@dataclass(frozen=True, eq=False)
class BlockMoments:
    """The linearisation of one term; each field is (dim, dim, blocks)."""

    inverse: Array  # C_kk, which is lambda_b L_k
    spread: Array  # S_kk
    variance: Array  # DASvar's T_k, or DASscore's

    @cached_property
    def signal(self) -> Array:
        """The mean of ``I - C_kk``: the share of a block's variance that the data reveal."""
        return np.eye(len(self.inverse)) - self.inverse.mean(-1)

    @property
    def reliability(self) -> float:
        """The least signal in any direction."""
        least = float(np.linalg.eigvalsh(self.signal)[0])
        return least if least > NO_RELIABILITY else 0.0

    @cached_property
    def root(self) -> Array:
        """The Cholesky factor of `variance`, which least squares can leave singular."""
        return blocks.cholesky(self.variance + 1e-13 * blocks.identity(len(self.variance)))

    def take(self, chosen: Array) -> BlockMoments:
        fields = self.inverse, self.spread, self.variance
        return BlockMoments(*(each[..., chosen] for each in fields))


class BlockSolver:
    """Gives T_k in the frame where its DASvar value is the identity."""

    def __init__(self, effect: Kernel, scale: Kernel, dim: int, integration: str) -> None:
        self._dim, self._effect = dim, effect
        self._tau = block_tau(effect, scale, dim, integration)

    def solve(self, moments: BlockMoments, start: Array, tol: float) -> Array:
        """Iterate each block's own equation from `start`."""
        leverage = moments.inverse / self._effect.moments(self._dim)[0]
        identity = np.broadcast_to(blocks.identity(self._dim), leverage.shape)
        loadings = np.concatenate([identity, -leverage, -self._noise(moments)], axis=1)
        loadings = blocks.product(blocks.invert(moments.root)[0], loadings)
        solved = self._tau.solve(loadings.transpose(2, 0, 1), start.transpose(2, 0, 1), tol)
        return solved.transpose(1, 2, 0)

    def _noise(self, moments: BlockMoments) -> Array:
        """Return the Cholesky factor of ``R_k = S_kk - nu L_k**2``."""
        lam, nu = self._effect.moments(self._dim)
        square = blocks.product(moments.inverse, moments.inverse)
        return blocks.cholesky(moments.spread - nu / lam**2 * square, 1e-14)


class BlockCalibrator(BlockSolver):
    """Solves for the anchors alone.

    The difference from DASvar's T_k is a smooth function of the Cholesky factors of that and of
    R_k, so a spline through the anchors gives it for the other blocks.
    """

    def __init__(
        self, effect: Kernel, scale: Kernel, integration: str, typical: BlockMoments
    ) -> None:
        super().__init__(effect, scale, len(typical.inverse), integration)
        self._quasi_random = is_quasi_random(self._dim, integration)
        self._anchors = _choose_anchors(self._features(typical, self._noise(typical)))
        self._last: Array | None = None  # the anchors' ratios, to start from

    def ratios(self, moments: BlockMoments, tol: float) -> Array:
        dim, noise = self._dim, self._noise(moments)
        anchors = self._anchors[: _ROUGH if tol > _ROUGH_TOL else None]
        identity = np.broadcast_to(blocks.identity(dim), (dim, dim, len(anchors)))
        start = identity if self._last is None else self._last[..., : len(anchors)]
        solved = self.solve(moments.take(anchors), start, tol)
        undo, features = blocks.invert(moments.root)[0], self._features(moments, noise)
        if self._effect.is_linear:  # T may be singular, which a sum could turn indefinite
            ratios = _interpolate(features, anchors, solved)
        else:
            gaps = blocks.congruence(moments.root[..., anchors], solved - identity)
            if self._quasi_random:
                gaps = _decouple(gaps, moments.inverse[..., anchors])
            ratios = blocks.congruence(undo, _interpolate(features, anchors, gaps))
            ratios += blocks.identity(dim)
        _keep_positive(ratios)
        self._last = ratios[..., self._anchors]
        return ratios

    def _features(self, moments: BlockMoments, noise: Array) -> Array:
        lower = np.tril_indices(self._dim)
        return np.vstack([moments.root[lower], noise[lower]])


def _decouple(gaps: Array, inverse: Array) -> Array:
    """Make the quadrature's error vanish between a collapsing direction and the others.

    Along the eigenvectors of ``I - C_kk``, with eigenvalues s, both sides of equation (i, j) shrink
    like ``sqrt(s_i s_j)``. A quasi-random rule's error does not, and near the boundary it would
    steer the fit. The true gaps are almost diagonal on these axes, so they lose next to nothing by
    the factor ``2 sqrt(s_i s_j) / (s_i + s_j)``, which is smooth where eigenvalues meet.
    """
    values, axes = np.linalg.eigh(inverse.transpose(2, 0, 1))
    signal, axes = np.maximum(1 - values.T, 1e-15), axes.transpose(1, 2, 0)
    damping = 2 * np.sqrt(blocks.outer(signal, signal)) / (signal[:, None] + signal)
    return blocks.congruence(axes, damping * blocks.congruence(blocks.transpose(axes), gaps))


def _keep_positive(ratios: Array) -> None:
    """Reset, in place, the rare block that a rough spline leaves indefinite."""
    failed = (blocks.invert(ratios)[1] <= 0).any(axis=0)
    ratios[..., failed] = blocks.identity(len(ratios))


def _choose_anchors(features: Array) -> Array:
    """Return well-spread columns of `features`, the same whatever their order."""
    distances = np.square(features - features.mean(1, keepdims=True)).sum(0)
    anchors = [int(distances.argmin())]
    distances[:] = np.inf
    points = np.ascontiguousarray(features.T)
    while len(anchors) < _MOST:
        np.minimum(distances, cdist(points[anchors[-1], None], points)[0], out=distances)
        if distances.max() < (1e-10 if len(anchors) < _LEAST else _COVER):
            break
        anchors.append(int(distances.argmax()))
    return np.array(anchors)


def _interpolate(features: Array, anchors: Array, values: Array) -> Array:
    """Extend the anchors' (dim, dim, anchors) values to all blocks by a cubic spline."""
    count, shape = len(anchors), (*values.shape[:2], features.shape[1])
    points = np.ascontiguousarray(features.T - features[:, anchors].mean(1))
    points /= np.abs(points[anchors]).max() + 1e-6
    centres = points[anchors]
    linear = np.column_stack([centres, np.ones(count)])
    zeros = np.zeros((linear.shape[1],) * 2)
    system = np.block([[cdist(centres, centres) ** 3, linear], [linear.T, zeros]])
    rhs = np.zeros((len(system), shape[0] * shape[1]))
    rhs[:count] = values.reshape(-1, count).T
    coefficients = np.linalg.lstsq(system, rhs, rcond=1e-12)[0]
    result = points @ coefficients[count:-1] + coefficients[-1]
    for part in blocks.chunks(len(points), count):
        cubes = cdist(points[part], centres, "sqeuclidean")
        cubes *= np.sqrt(cubes)
        result[part] += cubes @ coefficients[:count]
    return np.ascontiguousarray(result.T).reshape(shape)
