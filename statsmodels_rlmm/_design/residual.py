"""The covariance ``sigma**2 R`` of the errors, with ``R = D C D``.

D is diagonal, with ``exp(v' delta) / sqrt(weight)`` for each row, and C holds the correlations
within each series. W is the triangular matrix with ``W R W' = I``. The parameters phi are delta and
then C's. A parameter changes the whitened errors' covariance by ``A = W dR W' = B + B'``, where
``B = -dW W^-1``. Along delta, that is for centred v, so sigma follows as in `scale_slopes`.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._utils import Array
from .._utils.sparse_matrix import SparseMatrix
from .series import Innovations, Series

_CHUNK = 2**20  # entries of a temporary array


@dataclass(frozen=True, eq=False)
class Residual:
    """R. Without `scale_exog` and `series` it is known, and has no parameters."""

    weights: Array | None = None  # (n,) positive prior weights
    scale_exog: Array | None = None  # (n, k) rows v; with an intercept they have full column rank
    series: Series | None = None
    parameters: Array | None = None  # phi; None stands for where a fit starts

    @property
    def n_scales(self) -> int:
        return 0 if self.scale_exog is None else self.scale_exog.shape[1]

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.n_scales + (self.series.correlation.size if self.series else 0)

    @property
    def phi(self) -> Array:
        if self.parameters is not None:
            return self.parameters
        start = self.series.correlation.start if self.series else ()
        return np.append(np.zeros(self.n_scales), start)

    @property
    def deferred(self) -> Array | None:
        return self.series.deferred if self.series else None

    @property
    def delta(self) -> Array:
        return self.phi[: self.n_scales]

    @property
    def correlations(self) -> Array:
        """One for each of C's parameters."""
        own = self.phi[self.n_scales :]
        return self.series.correlation.correlations(own) if self.series else own

    @property
    def bounds(self) -> Array:
        """The (2, size) least and greatest phi."""
        bounds = np.tile([[-np.inf], [np.inf]], self.size)
        if self.series:
            bounds[:, self.n_scales :] = np.array(self.series.correlation.bounds)[:, None]
        return bounds

    @property
    def units(self) -> Array:
        """A large change of each parameter: for a dummy, a factor of ``exp(2)`` in sigma."""
        ranges = () if self.scale_exog is None else np.ptp(self.scale_exog, axis=0) / 2
        ranges = np.append(ranges, np.ones(self.size - self.n_scales))
        return 1 / np.where(ranges > 0, ranges, 1)  # a subset of the rows can lack a stratum

    @property
    def free(self) -> Array:
        """The mask of the parameters that are off their bounds."""
        return (self.bounds[0] < self.phi) & (self.phi < self.bounds[1])

    @cached_property
    def scale_slopes(self) -> Array:
        """The slopes of log sigma that keep the rows' mean log variance as phi changes."""
        means = np.empty(0) if self.scale_exog is None else self.scale_exog.mean(0)
        return np.append(-means, np.zeros(self.size - self.n_scales))

    @property
    def logdet(self) -> float:
        """``log|R|``."""
        diagonal = self._roots * self._innovations.diagonal if self.series else self._roots
        return -2 * float(np.log(diagonal).sum())

    @property
    def variances(self) -> Array | float:
        """The diagonal of R."""
        return self._roots**-2.0 if self._is_scaled else 1.0

    def at(self, parameters: Array | None, deferred: Array | None = None) -> Residual:
        """Return R at other parameters, with a mask of the rows that come last in their series."""
        series = self.series.deferring(deferred) if self.series else None
        return replace(self, series=series, parameters=parameters)

    def take(self, rows: Array) -> Residual:
        arrays = (None if each is None else each[rows] for each in (self.weights, self.scale_exog))
        weights, scale_exog = arrays
        series = self.series.take(rows) if self.series else None
        return Residual(weights, scale_exog, series, self.parameters)

    def whiten(self, values: Array) -> Array:
        """Multiply by W along the last axis."""
        if not self.series:
            return values * self._roots if self._is_scaled else values
        return (self._matrix @ _as_columns(values)).T.reshape(values.shape)

    def whiten_columns(self, matrix: Any) -> Any:
        """Multiply an (n, k) matrix by W. A sparse one stays sparse."""
        if not (self.series or self._is_scaled):
            return matrix
        if isinstance(matrix, SparseMatrix):
            whitener = self._matrix if self.series else sparse.diags(self._roots)
            return SparseMatrix(sparse.csr_array(whitener @ matrix.stored))
        return self.whiten(matrix.T).T

    def colour(self, values: Array) -> Array:
        """Undo `whiten`. That turns standard normal draws into errors over sigma."""
        if not self.series:
            return values / self._roots if self._is_scaled else values
        return self._innovations.solve(_as_columns(values)).T.reshape(values.shape) / self._roots

    def times_change(self, direction: Array, values: Array) -> Array:
        """Multiply by the A of a `direction` in phi, along the last axis."""
        logs = self._centred(slice(None)) @ direction[: self.n_scales]
        if not self.series:
            return 2 * logs * values
        own = self._innovations
        slopes = np.tensordot(direction[self.n_scales :], own.slopes, 1).ravel()
        columns = own.parents.columns
        change = own.parents.matrix(own.matrix.data * logs[columns] - slopes[own.parents.entries])
        flat = _as_columns(values)
        total = change @ own.solve(flat) + own.solve(change.T @ flat, transpose=True)
        return total.T.reshape(values.shape)

    def contract(self, diagonal: Array, products: Iterable[tuple[Array, Array]]) -> Array:
        """Return ``trace(A M) / 2`` for each parameter, in time linear in the rows.

        M has the given `diagonal`. Elsewhere it is the sum of ``left' right`` over `products`,
        each a pair of (k, n) arrays, and that sum must be symmetric within each series.
        """
        if not self.series:
            return diagonal @ self._centred(slice(None))
        own, parents = self._innovations, self._innovations.parents
        sums, excess = np.zeros(len(parents.rows)), diagonal.copy()
        for left, right in products:
            excess -= np.einsum("ki,ki->i", left, right)
            for first, second in zip(left, own.solve(right.T).T, strict=True):
                sums += first.take(parents.rows) * second.take(parents.columns)
        sums[parents.pointers[1:] - 1] += excess / own.diagonal
        by_entry = np.bincount(parents.entries, sums, own.table.size)
        by_column = np.bincount(parents.columns, sums * own.matrix.data)
        by_correlation = -own.slopes.reshape(len(own.slopes), -1) @ by_entry
        return np.append(by_column @ self._centred(slice(None)), by_correlation)

    def traces(self, weights: Array) -> tuple[Array, Array]:
        """Return each ``trace(A)`` and each ``trace(A_i A_j)``, as weighted sums over the rows."""
        single, double = np.zeros(self.size), np.zeros((self.size,) * 2)
        width = self._innovations.table.shape[1] if self.series else 1
        step, chosen = max(_CHUNK // (width * max(self.size, width)), 1), np.arange(len(weights))
        if self.scale_exog is None:  # then the rows of one kind are alike
            parents = self._innovations.parents
            chosen, weights = parents.examples, np.bincount(parents.kinds, weights)
        for rows in (slice(first, first + step) for first in range(0, len(weights), step)):
            changes = self._local_changes(chosen[rows])
            changes[:, -1] *= np.sqrt(2)  # B's diagonal counts in trace(BB) and in trace(BB')
            single += np.sqrt(2) * weights[rows] @ changes[:, -1]
            flat = (changes * np.sqrt(weights[rows, None, None])).reshape(-1, self.size)
            double += 2 * flat.T @ flat
        return single, double

    def _local_changes(self, rows: Array) -> Array:
        """Return the (rows, slots, size) rows of B, in the innovations of each row's parents."""
        if not self.series:
            return self._centred(rows)[:, None]
        own, parents = self._innovations, self._innovations.parents
        kinds = parents.kinds[rows]
        by_scale = own.table[kinds, :, None] * self._centred(parents.slots[rows])
        changes = np.concatenate([by_scale, -own.slopes.transpose(1, 2, 0)[kinds]], axis=-1)
        return own.roots[kinds].swapaxes(1, 2) @ changes

    def _centred(self, rows: Any) -> Array:
        if self.scale_exog is None:
            assert self.series is not None
            return np.empty((*self.series.codes[rows].shape, 0))
        return self.scale_exog[rows] + self.scale_slopes[: self.n_scales]

    @property
    def _is_scaled(self) -> bool:
        return self.weights is not None or self.scale_exog is not None

    @cached_property
    def _roots(self) -> Array:
        """The diagonal of ``D^-1``."""
        roots = np.sqrt(np.ones(1) if self.weights is None else self.weights)
        return roots if self.scale_exog is None else roots * np.exp(-self.scale_exog @ self.delta)

    @cached_property
    def _innovations(self) -> Innovations:
        assert self.series is not None
        return Innovations(self.series, self.phi[self.n_scales :])

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        own = self._innovations
        if not self._is_scaled:
            return own.matrix
        return own.parents.matrix(own.matrix.data * self._roots[own.parents.columns])


def _as_columns(values: Array) -> Array:
    return values.reshape(-1, values.shape[-1]).T
