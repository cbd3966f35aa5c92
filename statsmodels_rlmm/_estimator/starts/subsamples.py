"""Subsets of the rows on which the model can still be fitted."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._design import Array
from ..._problem import Problem


def null_directions(columns: Array, rows: Array) -> Array:
    """Return the combinations of well-scaled `columns` that vanish on `rows`."""
    chosen = columns[rows]
    sizes, directions = np.linalg.eigh(chosen.T @ chosen)
    return directions[:, sizes < 1e-13 * len(columns)]


def complete_rank(columns: Array, rows: Array, priority: Array) -> Array:
    """Add rows to the mask, lowest `priority` first, until `columns` have full rank on it.

    Rows of equal priority, such as those of a cluster, are added together.
    """
    for _ in range(columns.shape[1]):
        useful = np.linalg.norm(columns @ null_directions(columns, rows), axis=1)
        useful = ~rows & (useful > 1e-3 * useful.max())
        if not useful.any():
            break
        rows = rows | (priority == priority[useful].min())
    return rows


def cluster_subsamples(problem: Problem, rng: np.random.Generator) -> Iterator[Array]:
    """Yield masks of about half the clusters, completed so that the model stays identified.

    The clusters are the coarsest of the nested factors; crossed factors take turns with it.
    """
    layout = problem.layout
    parts = [part for term in problem.design.terms for part in term.parts]
    chain = [stage.codes for stage in layout.stages if stage.n_nodes > 3]
    factors = chain[-1:] + [parts[j].codes for j in layout.crossed if parts[j].n_levels > 3]
    needed = [layout.exog]
    for term, working in zip(problem.design.terms, problem.terms, strict=True):
        needed.append(problem.whiten(term.parts[0].values.T).T @ working.transform)
    while True:
        for codes in factors or [np.arange(layout.nobs)]:
            count = codes.max() + 1
            priority = rng.permutation(count)[codes]
            rows = priority < (count + 1) // 2
            for columns in needed:
                rows = complete_rank(columns, rows, priority)
            for part in parts:
                elsewhere = part.codes != part.codes[rows.argmax()]
                if elsewhere.any():
                    rows |= priority == priority[elsewhere].min()
            yield rows
