"""Sums of outer products of per-cluster totals, with one clustering or several crossed ones."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import combinations

import numpy as np

from .._design import Array, Design
from .._solver.ordering import parents

_BATCH_ELEMENTS = 1 << 18


def outermost(candidates: Sequence[Array]) -> list[int]:
    """Return the codings that nest in no other one. A constant coding is no clustering."""
    counts = [int(codes.max()) + 1 for codes in candidates]
    chosen: list[int] = []
    for j in np.argsort(counts, kind="stable").tolist():
        if counts[j] > 1 and not any(is_nested(candidates[j], candidates[k]) for k in chosen):
            chosen.append(j)
    return sorted(chosen)


def design_clusterings(design: Design) -> list[Array]:
    """Return the top cluster of a design, or its crossed factors; failing those, the rows."""
    codings = [part.codes for term in design.terms for part in term.parts]
    if series := design.residual.series:
        codings.append(np.unique(series.codes, return_inverse=True)[1])
    return [codings[j] for j in outermost(codings)] or [np.arange(design.nobs)]


def totals(by_row: Array, codes: Array) -> Array:
    """Sum an (m, n) array by cluster."""
    count = int(codes.max()) + 1
    return np.array([np.bincount(codes, row, count) for row in by_row]).reshape(-1, count)


def effective_counts(parts: Array, codes: Array) -> Array:
    """Return how many equal clusters would spread each row of `parts` as evenly."""
    shares = np.abs(totals(parts, codes))
    shares /= shares.sum(axis=1, keepdims=True)
    return 1 / np.square(shares).sum(axis=1)


def is_nested(fine: Array, coarse: Array) -> bool:
    """Say whether all the rows of each level of `fine` lie in one level of `coarse`."""
    return parents(fine, int(fine.max()) + 1, coarse) is not None


def cells(first: Array, second: Array) -> Array:
    """Code the combinations of two codings."""
    return np.unique(first * (np.int64(second.max()) + 1) + second, return_inverse=True)[1]


def batches(codes: Array, width: int) -> Iterator[tuple[Array, Array]]:
    """Yield clusters of similar size, and their rows as a (clusters, size) array padded with -1.

    A batch is small enough to hold `width` numbers for each row and its square for each cluster.
    """
    sizes, order = np.bincount(codes), np.append(np.argsort(codes, kind="stable"), -1)
    starts, classes = np.cumsum(sizes) - sizes, np.ceil(2 * np.log2(np.maximum(sizes, 1)))
    for size_class in np.unique(classes):
        members = np.flatnonzero(classes == size_class)
        slots = np.arange(sizes[members].max())
        step = max(_BATCH_ELEMENTS // (width * max(width, len(slots))), 1)
        for k in range(0, len(members), step):
            chosen = members[k : k + step]
            yield (
                chosen,
                order[np.where(slots < sizes[chosen, None], starts[chosen, None] + slots, -1)],
            )


def gather(by_row: Array, rows: Array) -> Array:
    """Select the `rows` of a batch from an (n, m) array; padding is 0."""
    return by_row[rows] * (rows >= 0)[..., None]


def intersections(clusterings: Sequence[Array]) -> Iterator[tuple[int, Array]]:
    """Yield the signs and clusterings of the inclusion-exclusion formula."""
    for size in range(1, len(clusterings) + 1):
        for chosen in combinations(clusterings, size):
            yield (1 if size % 2 else -1), reduce(cells, chosen)


def cluster_covariance(by_row: Array, clusterings: Sequence[Array], adjust: bool = True) -> Array:
    """Return the sandwich of (m, n) influences; `adjust` multiplies by ``N / (N - 1)``.

    A multiway sandwich may have negative eigenvalues. They are set to 0.
    """
    covariance = np.zeros((len(by_row), len(by_row)))
    for sign, codes in intersections(clusterings):
        sums = totals(by_row, codes)
        count = sums.shape[1]
        covariance += sign * (count / (count - 1) if adjust else 1) * sums @ sums.T
    return covariance if len(clusterings) == 1 else positive_part(covariance)


def positive_part(covariance: Array) -> Array:
    sizes, axes = np.linalg.eigh(covariance)
    return covariance - (axes * np.minimum(sizes, 0)) @ axes.T
