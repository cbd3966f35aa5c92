"""Finds the point that a fixed-point iteration would reach, in far fewer steps."""

from __future__ import annotations

import numpy as np

from .._design import Array

_RADIUS = 0.5
_DESCENT = 0.25


class Follower:
    """Broyden's method on a flow, safeguarded to keep to the flow's own limit.

    A step is an implicit Euler step along the flow, as long as stability allows. Near an
    attracting root that is Newton's step; a repelling root is left rather than approached.
    """

    def __init__(self, rates: Array) -> None:
        self.jacobian = -np.diag(np.clip(rates, 0.3, 1))
        self._radius = _RADIUS
        self._best = np.inf
        self._idle = 0
        self._last = np.zeros(len(rates))

    @property
    def stalled(self) -> bool:
        """Whether the flow has not shrunk for so long that a fresh Jacobian is worth its cost."""
        return self._idle >= max(5, len(self._last) // 2)

    def restart(self, jacobian: Array) -> None:
        self.jacobian, self._best, self._idle = jacobian, np.inf, 0

    def learn(self, moved: Array, change: Array, units: Array) -> None:
        """Take in that the flow changed by `change` over the step `moved`."""
        dual = moved / units**2
        length = dual @ moved
        if length > 1e-24:
            self.jacobian = self.jacobian + np.outer(change - self.jacobian @ moved, dual / length)

    def step(self, flow: Array, units: Array, fragile: Array) -> Array:
        """Return the next step.

        Zero attracts any small variance, so the `fragile` log variances descend in steps too short
        to jump over an interior root.
        """
        flow = flow / units
        jacobian = self.jacobian * units / units[:, None]
        size = float(np.abs(flow).max())
        self._idle = 0 if size < 0.7 * self._best else self._idle + 1
        self._best = min(size, self._best) if self._idle == 0 else self._best
        damping = max(2 * float(np.linalg.eigvals(jacobian).real.max()), 0) + 1e-6
        step = np.linalg.solve(damping * np.eye(len(flow)) - jacobian, flow)
        if step @ self._last < -0.5 * (self._last @ self._last):
            self._radius = max(float(np.abs(self._last).max()) / 2, self._radius / 16, 1e-4)
        else:
            self._radius = min(1.5 * self._radius, _RADIUS)
        reach = max(self._radius, min(size, 2.0) * (self._radius == _RADIUS))
        limits = np.where(fragile & (step < 0), np.clip(-flow, min(_DESCENT, reach), reach), reach)
        excess = float((np.abs(step) / limits).max())
        if excess > 0.99 and self._idle and step @ flow > 0 and step @ self._last > 0:
            self._idle -= 1  # full steps along the flow are progress, as when a variance collapses
        self._last = step / max(1.0, excess)
        return self._last * units
