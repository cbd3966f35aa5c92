"""Finds the blocks that are kept only because they are few.

The cut widens with few blocks. One that lies inside it gets its full weight, and inflates the
variance until it looks ordinary. The generalised ESD test (Rosner 1983) measures it by the others.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..._design import Array
from ..._solver import blocks
from .screen import Screen

_FEW = 20  # with more blocks, the cut is hardly wider than the test's
_CHANCE = 0.02  # that the most remote of some normal effects is reported
_MOST_SHARE = 0.3  # of the blocks; more would be no outliers
_LEAST_OTHERS = 4  # fewer have no spread to measure by


def isolated_blocks(screen: Screen, kept: list[Array]) -> tuple[tuple[int, int, float], ...]:
    """Return the term, the number and the distance of each such block among those `kept`."""
    found: dict[tuple[int, int], float] = {}
    for t, (term, scores) in enumerate(zip(screen.problem.terms, screen.scores, strict=True)):
        own = np.flatnonzero(kept[t] & (scores.rank > 0))
        if len(own) > _FEW or np.isinf(screen.norms.b[t].rejection_point):
            continue
        factor = (term.transform @ screen.factors[t])[..., None]
        effects = blocks.apply(factor, scores.values[:, own]) / screen.sigma
        variances = np.diagonal(blocks.congruence(factor, scores.covariance[..., own])).T
        # The others spread at least as far as their sampling errors.
        sampling = term.sampling_variance * np.square(term.transform).sum(1)
        floors = np.sqrt(sampling / (sampling + np.square(factor).sum((1, 2))))
        for values, least in zip(
            effects / np.sqrt(np.abs(variances) + 1e-300), floors, strict=True
        ):
            for j, distance in _outlying(values, least):
                found[t, int(own[j])] = max(distance, found.get((t, int(own[j])), 0))
    return tuple((t, block, distance) for (t, block), distance in found.items())


def _outlying(values: Array, least: float) -> Iterator[tuple[int, float]]:
    """Yield the most values that each lie beyond the test's limit, measured by the rest."""
    if len(values) <= _LEAST_OTHERS:
        return
    order = np.argsort(-np.abs(values - np.median(values)))
    most = min(int(_MOST_SHARE * len(values)), len(values) - _LEAST_OTHERS)
    for count in range(most, 0, -1):
        rest = values[order[count:]]
        distances = np.abs(values[order[:count]] - rest.mean()) / max(rest.std(ddof=1), least)
        # Leaving several out tightens the rest by chance, so each of them is charged for.
        chance = _CHANCE / (2 * (len(rest) + 1) * count**2)
        if distances.min() > -special.stdtrit(len(rest) - 1, chance) * np.sqrt(1 + 1 / len(rest)):
            yield from zip(order[:count].tolist(), distances.tolist(), strict=True)
            return
