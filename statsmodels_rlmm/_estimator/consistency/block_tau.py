"""DAStau's matrix T for blocks of two or more effects."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ..._design import Array
from ..._solver import blocks
from ...norms._kernel import Kernel
from ..weights import variance_weights
from .quadrature import rule

_DISTANCES = np.linspace(0, 20, 2001)
_FAR_SHARE = 4  # at most about one node in this many lies beyond the flat part


class BlockTau:
    """Solves ``T = E[w_eta(d) t t'] / E[w_delta(d)]`` with ``d = t' T^-1 t``.

    ``t = z - W L z - chol(R) z'`` is linear in the features (z, W z, z'). Their products are
    tabulated once, which turns both d and the expectation into matrix products.
    """

    def __init__(self, effect: Kernel, scale: Kernel, dim: int, integration: str) -> None:
        self._scale, self._dim = scale, dim
        nodes, self._mass = rule(dim, integration)
        z = nodes[:dim]
        features = np.vstack([z, effect.weight(np.square(z).sum(0)) * z, nodes[dim:]])
        self._pairs = left, right = np.triu_indices(3 * dim)
        self._products = features[left] * features[right]
        self._weighted = (self._products * self._mass).T.copy()
        # Up to this distance both weights are constant, as they are at most nodes.
        weights = np.array(variance_weights(scale, _DISTANCES, dim))
        varies = np.abs(weights - weights[:, :1]).max(0) > 1e-14
        self._flat = _DISTANCES[varies.argmax() - 1] if varies.any() else 0.0
        self._flat_weights = weights[:, 0] * (self._flat > 0)
        self._totals = self._weighted.sum(0)

    def solve(self, loadings: Array, start: Array, tol: float) -> Array:
        """Iterate from `start`, (count, dim, dim), for ``t = loadings @ features``."""
        result = start.copy()
        active = np.arange(len(start))
        last = np.zeros_like(start)
        for sweep in range(200):
            step = self._update(loadings[active], result[active]) - result[active]
            size = np.abs(step).max(axis=(1, 2))
            if sweep % 2:  # Aitken's extrapolation
                rate = (step * last[active]).sum((1, 2)) / np.square(last[active]).sum((1, 2))
                step /= 1 - np.clip(rate, -1, 0.6)[:, None, None] * (size < 0.05)[:, None, None]
            last[active] = step
            result[active] += step
            active = active[size > 5 * tol]  # what remains is a fraction of the step
            if not len(active):
                break
        return result

    def _update(self, loadings: Array, current: Array) -> Array:
        left, right = self._pairs
        precision = np.linalg.inv(current + 1e-10 * np.eye(self._dim))
        form = loadings.swapaxes(1, 2) @ precision @ loadings
        coefficients = form[:, left, right] * np.where(left == right, 1, 2)
        moments = np.empty_like(form)
        flat_shape, flat_size = self._flat_weights
        for part in blocks.chunks(len(loadings), len(self._mass) // _FAR_SHARE):
            distances = coefficients[part] @ self._products
            far = np.flatnonzero(distances > (self._flat or -np.inf))
            shape, size = variance_weights(self._scale, distances.take(far), self._dim)
            excess = np.zeros(distances.shape)
            excess.ravel()[far] = shape - flat_shape
            sums = excess @ self._weighted + flat_shape * self._totals
            excess.ravel()[far] = size - flat_size
            sums /= (excess @ self._mass + flat_size)[:, None]
            moments[part, left, right] = moments[part, right, left] = sums
        return loadings @ moments @ loadings.swapaxes(1, 2)


block_tau = lru_cache(maxsize=4)(BlockTau)
