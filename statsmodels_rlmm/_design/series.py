"""Series of correlated errors, and the sparse triangular matrix that whitens them.

Each row is regressed on its *parents*: the earlier rows of its series, of which AR(1) needs only
the nearest on either side. The standardised remainder is its innovation. Rows whose parents lie
alike are of one *kind*, and share one small regression.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._utils import Array
from .correlation import Correlation

MOST_VISITS = 50  # of a structure by visit: a row's parents are told apart by the bits of a number
_COMPLEX_STEP = 1e-30


@dataclass(frozen=True, eq=False)
class Series:
    """The series and the time of each row. No series has two rows at one time."""

    codes: Array  # (n,) integers from 0
    times: Array  # (n,) numbers, or the visits' ranks from 0
    correlation: Correlation
    # The rows that come after all others of their series, so that they predict none of those.
    # Any order gives the same covariance, and the same classical fit.
    deferred: Array | None = None

    def take(self, rows: Array) -> Series:
        deferred = None if self.deferred is None else self.deferred[rows]
        return Series(self.codes[rows], self.times[rows], self.correlation, deferred)

    def deferring(self, rows: Array | None) -> Series:
        """Return the series with this mask of deferred rows in place of its own."""
        rows = rows if rows is not None and rows.any() else None
        if rows is self.deferred:
            return self
        other = replace(self, deferred=rows)
        vars(other)["in_time"] = self.in_time
        return other

    @cached_property
    def in_time(self) -> Array:
        """The rows, by series and time."""
        return time_order(self.codes, self.times)

    @cached_property
    def order(self) -> Array:
        """The rows in the order in which they are predicted."""
        if self.deferred is None:
            return self.in_time
        keys = (2 * self.codes + self.deferred)[self.in_time]
        return self.in_time[np.argsort(keys, kind="stable")]

    @cached_property
    def parents(self) -> Parents:
        return Parents(self, *(_neighbours if self.correlation.is_markov else _visits)(self))


def time_order(codes: Array, times: Array) -> Array:
    """Return the rows by series and time."""
    steps = np.diff(codes)
    if np.all((steps > 0) | ((steps == 0) & (np.diff(times) > 0))):
        return np.arange(len(codes))
    return np.lexsort((times, codes))


def _neighbours(series: Series) -> tuple[Array, Array]:
    """Return the parents of a Markov chain's rows, and keys that tell their kinds apart.

    A deferred row depends on the row before it, and on the next one that is not deferred.
    """
    order, times = series.in_time, series.times

    def within_series(rows: Array, others: Array) -> Array:
        return np.where((others >= 0) & (series.codes[others] == series.codes[rows]), others, -1)

    is_late = np.zeros(len(order), bool) if series.deferred is None else series.deferred[order]
    kept, places = order[~is_late], np.flatnonzero(is_late)
    parents = np.full((len(order), 1 + bool(len(places))), -1)
    parents[kept[1:], 0] = within_series(kept[1:], kept[:-1])
    keys = np.where(parents[:, 0] < 0, 0.0, times - times[parents[:, 0]])
    if len(late := order[places]):
        parents[late, 0] = within_series(late, np.where(places > 0, order[places - 1], -1))
        parents[late, 1] = within_series(late, np.append(kept, -1)[places - np.arange(len(late))])
        keys[late] = -1 - np.arange(len(late))
    return parents, keys


def _visits(series: Series) -> tuple[Array, Array]:
    """Return the same with a slot for each visit, which holds a parent if that comes earlier."""
    visits, n = series.times.astype(np.intp), len(series.codes)
    table, ranks = np.full((series.codes.max() + 1, visits.max() + 1), -1), np.full(n + 1, n)
    table[series.codes, visits], ranks[series.order] = np.arange(n), np.arange(n)
    parents = table[series.codes]
    parents[ranks[parents] >= ranks[:n, None]] = -1
    return parents, (parents >= 0) @ (MOST_VISITS << np.arange(table.shape[1])) + visits


class Parents:
    """The pattern of the whitening matrix, which no parameter changes.

    Attributes
    ----------
    slots : ndarray
        (n, slots): each row's parents, or -1, and last the row itself.
    kinds : ndarray
        The kind of each row.
    times, used : ndarray
        (kinds, slots): the times of one row of each kind and its parents, and the slots in use.
    rows, columns, entries : ndarray
        For each non-zero, row by row: its place in the matrix, and in a (kinds, slots) table.
    """

    def __init__(self, series: Series, parents: Array, keys: Array) -> None:
        n = len(parents)
        self.slots = np.column_stack([parents, np.arange(n)]).astype(np.int32)
        distinct = np.unique(keys)
        self.kinds, examples = np.searchsorted(distinct, keys), np.empty(len(distinct), np.intp)
        examples[self.kinds] = np.arange(n)
        self.times, self.used = series.times[self.slots[examples]], self.slots[examples] >= 0
        places, width = np.flatnonzero(self.slots >= 0), self.slots.shape[1]
        self.rows, self.columns = places // width, self.slots.ravel()[places]
        self.entries = places + (self.kinds - np.arange(n))[self.rows] * width
        self.pointers = np.append(0, 1 + np.flatnonzero(self.rows == self.columns)).astype(np.int32)
        self._series = series

    def matrix(self, values: Array) -> sparse.csr_array:
        return sparse.csr_array((values, self.columns, self.pointers), (len(self.kinds),) * 2)

    @cached_property
    def band(self) -> tuple[int, Array, Array]:
        """In the order of prediction: the bandwidth, and each non-zero's place in LAPACK's storage.

        Also the non-zeros outside the band, which lead from kept rows to deferred ones.
        """
        order, width = self._series.order, self.slots.shape[1]
        width = 2 if self._series.correlation.is_markov else width - 1
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order))
        columns = ranks[self.columns]
        depths = ranks[self.rows] - columns
        outside = np.flatnonzero(depths >= width)
        places = columns * width + depths
        places[outside] = len(order) * width
        return width, places, outside


class Innovations:
    """The whitening matrix of the series' correlations, at given parameters."""

    def __init__(self, series: Series, parameters: Array) -> None:
        self._series, self._parameters, self.parents = series, parameters, series.parents
        self.local = self._local(parameters)  # (kinds, slots, slots) correlation matrices
        self._inverse = np.linalg.inv(self.local)
        self.table = self._inverse[:, -1] / np.sqrt(self._inverse[:, -1, -1:])
        self.matrix = self.parents.matrix(self.table.ravel()[self.parents.entries])

    @property
    def diagonal(self) -> Array:
        return self.table[:, -1][self.parents.kinds]

    @cached_property
    def roots(self) -> Array:
        """The Cholesky factors of `local`."""
        return np.linalg.cholesky(self.local)

    @cached_property
    def slopes(self) -> Array:
        """The (parameters, kinds, slots) derivatives of `table`."""
        slopes, table = [], self.table[..., None]
        for step in 1j * _COMPLEX_STEP * np.eye(len(self._parameters)):
            moved = self._local(self._parameters + step).imag / _COMPLEX_STEP @ table
            slopes.append(table * (table * moved).sum(1, keepdims=True) / 2 - self._inverse @ moved)
        return np.array(slopes)[..., 0]

    def solve(self, values: Array, transpose: bool = False) -> Array:
        """Multiply an (n, k) array by the inverse of the matrix, or of its transpose."""
        if not values.size:  # LAPACK's wrapper would write beyond such an array
            return values
        (band, rest), order = self._banded, self._series.order

        def within_band(right: Array) -> Array:
            result = np.empty(right.shape[::-1])
            right = right.T.take(order, axis=1).T
            result[:, order] = lapack.dtbtrs(band, right, "L", "NT"[transpose], "N", True)[0].T
            return result.T

        first = within_band(values)
        return first - within_band((rest.T if transpose else rest) @ first) if rest.nnz else first

    @cached_property
    def _banded(self) -> tuple[Array, sparse.coo_array]:
        parents, values = self.parents, self.matrix.data
        width, places, outside = parents.band
        band = np.zeros(len(parents.kinds) * width + 1)
        band[places] = values
        rest = values[outside], (parents.rows[outside], parents.columns[outside])
        return band[:-1].reshape(-1, width).T, sparse.coo_array(rest, self.matrix.shape)

    def _local(self, parameters: Array) -> Array:
        times, used = self.parents.times, self.parents.used
        between = self._series.correlation.between(parameters, times[:, :, None], times[:, None])
        return np.where(used[:, :, None] & used[:, None], between, np.eye(times.shape[1]))
