"""Takes a screen from a rough start to the variances of the bulk, by sweeps of reweighting."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._design import Array
from ..._solver import blocks
from .bulk import bulk_scale, low_scale
from .screen import BlockScores, Screen
from .whole_groups import reconsider

_MOST_SWEEPS = 15  # rows that tie between two roots can swap for ever
_SETTLED = 0.03  # a change of a log standard deviation that no longer changes what is rejected
_TIGHT_SWEEPS, _TIGHT_TAIL = 2, 0.025  # with the norm's own cut, bad intercepts hide among slopes
_SUSPECT = 0.25  # the share of outliers among the remote rows that casts doubt on them all
_MOST_RECONSIDERED = 2  # or a group could switch between its roots for ever
_LEAST_INFORMATION = 1e-4  # leaves alone a direction of which the blocks say nothing
_LONGEST_FALL = 0.04  # of a variance in one step, since scoring can overshoot to below 0


def sweep(screen: Screen, central: Array) -> Screen:
    """Return the solved screen. `central` marks the rows whose predictors are not remote."""
    return _settle(_tighten(screen, central), central)


def _tighten(screen: Screen, central: Array) -> Screen:
    """Cut too deep on purpose, so that the variances approach the bulk's from below.

    From above they would take in the nearest outliers and grow without end.
    """
    norms = screen.norms
    for _ in range(_TIGHT_SWEEPS):
        screen.solve()
        squares = np.square(screen.studentised[central & screen.informed])
        scale = max(low_scale(squares), screen.least_scale)
        screen.row_weights = central * norms.e.weight(screen.row_sizes() / scale)
        weights = []
        for t, scores in enumerate(screen.scores):
            scale = low_scale(scores.squares[scores.rank > 0], scores.rank[scores.rank > 0])
            cut = special.chdtri(len(scores.values), _TIGHT_TAIL) * scale**2
            weights.append(screen.where_known(t, 1.0 * (scores.squares < cut)))
        screen.block_weights = weights
        _update_variances(screen, bulk_scale(norms.e, squares, screen.least_scale))
    return screen


def _settle(screen: Screen, central: Array) -> Screen:
    """Reweight by the norms themselves, until the variances stay where they are."""
    norms, reconsidered = screen.norms, 0
    for count in range(_MOST_SWEEPS):
        before, solved = screen.log_deviations, screen.factors
        screen.solve()
        # While good blocks are cut, they would follow their rows with remote predictors.
        admitted = central | (count >= _TIGHT_SWEEPS)
        if count == _TIGHT_SWEEPS and not central.all():
            screen.suspect = ~central & (screen.far_rows()[~central].mean() >= _SUSPECT)
        squares = np.square(screen.studentised[admitted & screen.informed])
        sigma = bulk_scale(norms.e, squares, screen.least_scale)
        screen.row_weights = admitted * norms.e.weight(screen.row_sizes() / sigma)
        screen.block_weights = list(map(screen.weigh_blocks, range(len(solved))))
        _update_variances(screen, sigma)
        if admitted.all() and np.abs(screen.log_deviations - before).max() < _SETTLED:
            screen.factors, reconsidered = solved, reconsidered + 1
            if reconsidered > _MOST_RECONSIDERED or not reconsider(screen):
                return screen
    screen.solve()
    return screen


def _update_variances(screen: Screen, sigma: float) -> None:
    terms = zip(screen.factors, screen.scores, screen.block_weights, screen.norms.b, strict=True)
    factors = [
        factor @ _scoring_step(scores, weights, norm.size_ratio(len(factor)), sigma)
        for factor, scores, weights, norm in terms
    ]
    screen.rescale(factors, sigma)


def _scoring_step(scores: BlockScores, weights: Array, kappa: float, sigma: float) -> Array:
    """Return the matrix that multiplies a term's factor, by Fisher scoring with these weights."""
    total = kappa * weights.sum() + 1e-12
    observed = (weights * scores.values) @ scores.values.T / sigma**2
    excess = (observed - kappa * scores.covariance @ weights) / total
    information = blocks.product(scores.covariance, scores.covariance) @ weights / total
    sizes, axes = np.linalg.eigh(information)
    root = axes / np.sqrt(np.maximum(sizes, _LEAST_INFORMATION)) @ axes.T
    sizes, axes = np.linalg.eigh(np.eye(len(root)) + root @ excess @ root)
    return axes * np.sqrt(np.maximum(sizes, _LONGEST_FALL))
