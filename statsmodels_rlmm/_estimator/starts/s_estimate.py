"""A high-breakdown start: an S-estimate of the fixed part, then REML on the rows it keeps."""

from __future__ import annotations

import numpy as np

from ..._design import Array
from ..._problem import Problem, WorkingState, ZeroScaleError
from ..iteration.boundary import lift
from .reml import predict_effects, rough_reml
from .subsamples import complete_rank

_CUTOFF = 1.547645  # the bisquare whose M-scale has breakdown point 1/2
_CANDIDATES = 300
_FINALISTS = 5
_SEARCH_ROWS = 2000
# The quick search: with 30% of the rows bad, it is all but sure to draw a clean subset for 6
# columns, and for more than _QUICK_COLUMNS almost never does.
_QUICK_CANDIDATES, _QUICK_COLUMNS = 100, 20
_QUICK_ROWS, _QUICK_STEPS = 500, 8


def high_breakdown_start(problem: Problem, rng: np.random.Generator) -> WorkingState:
    exog, values = problem.layout.exog, problem.response.values
    residuals = values - exog @ s_estimate(exog, values, rng)
    scale = m_scale(residuals)
    if scale <= problem.response.rounding:
        raise ZeroScaleError
    kept = np.abs(residuals) < _CUTOFF * scale
    for _ in range(2):
        kept = complete_rank(exog, kept, np.abs(residuals))
        state = lift(problem, rough_reml(problem, kept[None]).state())
        # The S-estimate knows no groups, so it also drops every row of a group far from the mean.
        # Readmit those rows if they fit once the group's effect is predicted from all of them.
        parts = [part for term in problem.design.terms for part in term.parts]
        orphans = np.any([np.bincount(p.codes, kept)[p.codes] == 0 for p in parts], axis=0)
        weights = (kept | orphans).astype(float)
        for _ in range(8 if orphans.any() else 1):
            state = predict_effects(problem, state, weights)
            residuals = problem.residuals(state.factors, state.unknowns)
            weights[orphans] = state.sigma / np.maximum(np.abs(residuals[orphans]), state.sigma)
        near = np.abs(residuals) < 2.5 * state.sigma
        kept = near & ~orphans
    return predict_effects(problem, state, near + 1e-9)


def m_scale(residuals: Array, steps: int = 30) -> Array:
    """Return the bisquare M-scale about zero, over the last axis."""
    scale = np.median(np.abs(residuals), axis=-1, keepdims=True) / 0.6745 + 1e-140
    for _ in range(steps):
        room = _room(residuals, scale)
        scale = scale * np.sqrt(2 * (1 - room * room * room).mean(-1, keepdims=True)) + 1e-140
    return scale[..., 0]


def s_estimate(exog: Array, values: Array, rng: np.random.Generator) -> Array:
    """Return the coefficients with the least M-scale, by the fast-S algorithm."""
    if exog.shape[1] == 0:
        return np.empty(0)
    rows = _search_rows(exog, _SEARCH_ROWS, rng)
    x, y = exog[rows], values[rows]
    subsets = np.array([_elemental_rows(x, rng) for _ in range(_CANDIDATES)])
    candidates = np.linalg.solve(x[subsets], y[subsets][..., None])[..., 0]
    candidates, scales = _refine(x, y, candidates, 2)
    candidates, scales = _refine(x, y, candidates[np.argsort(scales)[:_FINALISTS]], 40)
    best = candidates[np.argmin(scales), None]
    return best[0] if rows.all() else _refine(exog, values, best, 5)[0][0]


def quick_s_estimate(exog: Array, values: Array, rng: np.random.Generator) -> Array:
    """Return a rough S-estimate, at a cost that hardly grows with the rows or the columns.

    Least squares is one candidate, and the only one where a random subset is never clean.
    """
    p = exog.shape[1]
    rows = _search_rows(exog, _QUICK_ROWS, rng)
    x, y = exog[rows], values[rows]
    ridge = 1e-9 * np.eye(p)
    candidates = np.linalg.solve(x.T @ x + ridge, x.T @ y)[None]
    if p <= _QUICK_COLUMNS:
        subsets = rng.integers(len(x), size=(_QUICK_CANDIDATES, p + 1))
        picked = x[subsets].swapaxes(1, 2)
        drawn = np.linalg.solve(picked @ x[subsets] + ridge, picked @ y[subsets, None])[..., 0]
        order = np.argsort(np.median(np.abs(y - drawn @ x.T), axis=1))
        candidates = np.vstack([candidates, drawn[order[:_FINALISTS]]])
    candidates, scales = _refine(x, y, candidates, _QUICK_STEPS)
    return candidates[np.argmin(scales)]


def _search_rows(exog: Array, count: int, rng: np.random.Generator) -> Array:
    """Return the mask of a random sample on which `exog` has full rank."""
    n, p = exog.shape
    rows = np.zeros(n, bool)
    rows[rng.permutation(n)[: max(count, 20 * p)]] = True
    return complete_rank(exog, rows, rng.permutation(n))


def _room(residuals: Array, scale: Array) -> Array:
    """Return ``1 - (r / (c s))**2``, cut at zero. The bisquare's weight is its square."""
    return 1 - np.square(np.minimum(np.abs(residuals), _CUTOFF * scale) / (_CUTOFF * scale))


def _refine(x: Array, y: Array, candidates: Array, steps: int) -> tuple[Array, Array]:
    """Take reweighting steps, each of which lowers the M-scale."""
    ridge = 1e-9 * np.eye(x.shape[1])
    for _ in range(steps):
        residuals = y - candidates @ x.T
        weights = np.square(_room(residuals, m_scale(residuals, 3)[:, None]))
        grams = np.array([(x.T * w) @ x for w in weights]) + ridge
        candidates = (
            candidates + np.linalg.solve(grams, (weights * residuals @ x)[..., None])[..., 0]
        )
    return candidates, m_scale(y - candidates @ x.T, 10)


def _elemental_rows(x: Array, rng: np.random.Generator) -> list[int]:
    """Draw as many rows as columns, skipping any that the earlier ones span."""
    order = rng.permutation(len(x))
    basis, rows = np.empty((0, x.shape[1])), []
    for _ in range(x.shape[1]):
        for window in (order[: 4 * x.shape[1]], order):
            rest = x[window] - x[window] @ basis.T @ basis
            lengths = np.linalg.norm(rest, axis=1)
            if (lengths > 1e-7).any():
                break
        first = int(np.argmax(lengths > 1e-7))
        rows.append(int(window[first]))
        basis = np.vstack([basis, rest[first] / lengths[first]])
    return rows
