"""Sums of outer products of per-cluster totals, with one clustering or several crossed ones."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from .._design import Array, Design
from .._solver.ordering import parents


def outermost(candidates: Sequence[Array]) -> list[int]:
    """Return the codings that nest in no other one. A constant coding is no clustering."""
    counts = [int(codes.max()) + 1 for codes in candidates]
    chosen: list[int] = []
    for j in np.argsort(counts, kind="stable").tolist():
        nested = (parents(candidates[j], counts[j], candidates[k]) is not None for k in chosen)
        if counts[j] > 1 and not any(nested):
            chosen.append(j)
    return sorted(chosen)


def design_clusterings(design: Design) -> list[Array]:
    """Return the top cluster of a design, or its crossed factors; failing those, the rows."""
    codings = [part.codes for term in design.terms for part in term.parts]
    return [codings[j] for j in outermost(codings)] or [np.arange(design.nobs)]


def totals(by_row: Array, codes: Array) -> Array:
    """Sum an (m, n) array by cluster."""
    count = int(codes.max()) + 1
    return np.array([np.bincount(codes, row, count) for row in by_row]).reshape(-1, count)


def intersections(clusterings: Sequence[Array]) -> Iterator[tuple[int, Array]]:
    """Yield the signs and clusterings of the inclusion-exclusion formula."""
    for size in range(1, len(clusterings) + 1):
        for codes, *others in combinations(clusterings, size):
            for other in others:
                codes = np.unique(codes * (np.int64(other.max()) + 1) + other, return_inverse=True)[
                    1
                ]
            yield (1 if size % 2 else -1), codes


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
