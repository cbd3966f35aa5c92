"""Turns each kind of start into a starting point."""

from __future__ import annotations

import numpy as np

from ..estimates import Estimates, WorkingState, to_working
from ..iteration.boundary import lift
from ..method import Method
from ..problem import Problem
from .reml import predict_effects, reml_start
from .s_estimate import high_breakdown_start


def starting_point(
    problem: Problem,
    method: Method,
    start: Estimates | np.ndarray | str | None,
    rng: np.random.Generator,
) -> WorkingState:
    """Start from earlier estimates, given fixed effects, "robust", or REML for None.

    Estimates without spherical effects are of other blocks, and these are then predicted.
    """
    if isinstance(start, Estimates):
        state = lift(problem, to_working(problem, start))
        return state if start.spherical else predict_effects(problem, state)
    if isinstance(start, np.ndarray):
        state = starting_point(problem, method, default_start(method), rng)
        working = np.linalg.solve(problem.fixed_transform, start) - problem.response.centre
        state.unknowns[problem.layout.fixed] = working
        return state
    return high_breakdown_start(problem, rng) if start else reml_start(problem, method)


def default_start(method: Method) -> str | None:
    """Return the kind of start that suits the norms."""
    return "robust" if method.norms.e.redescends else None
