"""Series of correlated errors, and the sparse triangular matrix that whitens them.

Each row is regressed on its *parents*: the earlier rows of its series, of which AR(1) needs only
the nearest on either side. The standardised remainder is its innovation. Rows whose parents lie
alike are of one *kind*, and share one small regression.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._utils import COMPLEX_STEP, Array
from .correlation import Correlation

MOST_VISITS = 50  # of a structure by visit: a row's parents are told apart by the bits of a number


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
        """The order of prediction: by series and time, with the deferred rows last."""
        if self.deferred is None:
            return self.in_time
        is_late = self.deferred[self.in_time]
        return np.concatenate([self.in_time[~is_late], self.in_time[is_late]])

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
        gaps = np.where(parents[late] < 0, 0, times[parents[late]] - times[late, None])
        keys[late] = -1 - np.unique(gaps @ [1, 1j], return_inverse=True)[1]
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
    kinds, examples : ndarray
        The kind of each row, and a row of each kind.
    times, used : ndarray
        (kinds, slots): the times of each example and its parents, and the slots in use.
    rows, columns, entries : ndarray
        For each non-zero, row by row: its place in the matrix, and in a (kinds, slots) table.
    """

    def __init__(self, series: Series, parents: Array, keys: Array) -> None:
        n = len(parents)
        self.slots = np.column_stack([parents, np.arange(n)]).astype(np.int32)
        distinct = np.unique(keys)
        self.kinds, self.examples = np.searchsorted(distinct, keys), np.empty(len(distinct), int)
        self.examples[self.kinds] = np.arange(n)
        self.times = series.times[self.slots[self.examples]]
        self.used = self.slots[self.examples] >= 0
        places, width = np.flatnonzero(self.slots >= 0), self.slots.shape[1]
        self.rows, self.columns = places // width, self.slots.ravel()[places]
        self.entries = places + (self.kinds - np.arange(n))[self.rows] * width
        self.pointers = np.append(0, 1 + np.flatnonzero(self.rows == self.columns)).astype(np.int32)
        self._series = series

    def matrix(self, values: Array) -> sparse.csr_array:
        return sparse.csr_array((values, self.columns, self.pointers), (len(self.kinds),) * 2)

    @cached_property
    def banded(self) -> BandedOrder:
        series, is_markov = self._series, self._series.correlation.is_markov
        n_kept = len(series.order) - (0 if series.deferred is None else int(series.deferred.sum()))
        ranks, width = np.empty_like(series.order), 2 if is_markov else self.slots.shape[1] - 1
        ranks[series.order] = np.arange(len(ranks))
        rows, columns = ranks[self.rows], ranks[self.columns]
        outside = np.flatnonzero((rows >= n_kept) & (columns < n_kept))
        places = columns * width + rows - columns
        places[outside] = len(ranks) * width
        return BandedOrder(
            n_kept, width, places, outside, (rows[outside] - n_kept, columns[outside])
        )


class BandedOrder(NamedTuple):
    """In the order of prediction the matrix is ``[[K, 0], [S, D]]``, with K and D banded."""

    n_kept: int
    width: int
    places: Array  # of the non-zeros in LAPACK's band storage; just beyond it for those of S
    outside: Array  # the non-zeros of S
    coordinates: tuple[Array, Array]  # and their rows and columns there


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
        for step in 1j * COMPLEX_STEP * np.eye(len(self._parameters)):
            moved = self._local(self._parameters + step).imag / COMPLEX_STEP @ table
            slopes.append(table * (table * moved).sum(1, keepdims=True) / 2 - self._inverse @ moved)
        return np.array(slopes)[..., 0]

    def solve(self, values: Array, transpose: bool = False) -> Array:
        """Multiply an (n, k) array by the inverse of the matrix, or of its transpose."""
        (kept, between, late), order = self._blocks, self._series.order
        head, tail = (values.T.take(rows, axis=1).T for rows in np.split(order, [len(kept)]))
        if transpose:
            tail = _solve_banded(late, tail, "T")
            head = _solve_banded(kept, head - between.T @ tail, "T")
        else:
            head = _solve_banded(kept, head, "N")
            tail = _solve_banded(late, tail - between @ head, "N")
        result = np.empty(values.shape[::-1])
        result[:, order[: len(kept)]], result[:, order[len(kept) :]] = head.T, tail.T
        return result.T

    @cached_property
    def _blocks(self) -> tuple[Array, sparse.coo_array, Array]:
        """K, S and D."""
        banded, values, n = self.parents.banded, self.matrix.data, len(self.parents.kinds)
        band = np.zeros(n * banded.width + 1)
        band[banded.places] = values
        kept, late = np.split(band[:-1].reshape(n, -1), [banded.n_kept])
        shape = len(late), len(kept)
        return kept, sparse.coo_array((values[banded.outside], banded.coordinates), shape), late

    def _local(self, parameters: Array) -> Array:
        times, used = self.parents.times, self.parents.used
        between = self._series.correlation.between(parameters, times[:, :, None], times[:, None])
        return np.where(used[:, :, None] & used[:, None], between, np.eye(times.shape[1]))


def _solve_banded(band: Array, right: Array, transpose: str) -> Array:
    if not right.size:  # LAPACK's wrapper would write beyond such an array
        return right
    return lapack.dtbtrs(band.T, right, "L", transpose, "N", True)[0]
