"""Broyden's (1965) method: the limit of a fixed-point iteration, in far fewer steps."""

from __future__ import annotations

import numpy as np

from ..._design import Array

# Lengths are in the coordinates' units.
_RADIUS = 0.5  # the trust region; a longer step can land in the basin of another root
_LONGEST = 2.0  # unless the plain update is as long, up to this
_LEAST_RADIUS = 1e-4
_WIDEN = 1.5  # how the region grows after a step that is no reversal
_REVERSAL = 0.5  # the share of the last step that a step must undo to count as one
_DESCENT = 0.25  # the longest step down of a fragile variance
_LEAST_RATE = 0.3  # of the first Jacobian, which would otherwise give a very long first step
_PROGRESS = 0.7  # the update must fall to this share of its lowest size
_PATIENCE = 5  # steps without progress, after which the Jacobian is suspect


def secant_update(jacobian: Array, moved: Array, change: Array, units: Array | float = 1) -> Array:
    """Return the nearest Jacobian that takes the step `moved` to `change`. Batches lead."""
    dual = moved / units**2
    length = (dual * moved).sum(-1, keepdims=True)
    dual /= np.where(length > 1e-24, length, np.inf)
    miss = change[..., None] - jacobian @ moved[..., None]
    return jacobian + miss * dual[..., None, :]


def damped_step(jacobian: Array, update: Array) -> Array:
    """Return the longest stable implicit Euler step along the update. Batches lead.

    Near an attracting root that is Newton's step; a repelling root is left rather than approached.
    This is pseudo-transient continuation (Kelley and Keyes 1998).
    """
    damping = np.maximum(2 * np.linalg.eigvals(jacobian).real.max(-1), 0) + 1e-6
    shifted = damping[..., None, None] * np.eye(update.shape[-1]) - jacobian
    return np.linalg.solve(shifted, update[..., None])[..., 0]


class Broyden:
    """Solves ``update(x) = 0``, in a trust region that keeps to the plain iteration's limit."""

    def __init__(self, rates: Array) -> None:
        self._jacobian: Array = -np.diag(np.clip(rates, _LEAST_RATE, 1))
        self.forget_steps()

    @property
    def stalled(self) -> bool:
        """Whether the update has not shrunk for so long that a fresh Jacobian is worth its cost."""
        return self._idle >= max(_PATIENCE, len(self._last) // 2)

    def restart(self, jacobian: Array) -> None:
        self._jacobian, self._best, self._idle = jacobian, np.inf, 0

    def forget_steps(self) -> None:
        """Keep only the Jacobian, for an update that has changed a little."""
        self._radius, self._last = _RADIUS, np.zeros(len(self._jacobian))
        self.restart(self._jacobian)

    def learn(self, moved: Array, change: Array, units: Array) -> None:
        """Take in that the update changed by `change` over the step `moved`."""
        self._jacobian = secant_update(self._jacobian, moved, change, units)

    def step(self, update: Array, units: Array, fragile: Array) -> Array:
        """Return the next step; the `fragile` coordinates descend in short ones."""
        update, jacobian = update / units, self._jacobian * units / units[:, None]
        size = float(np.abs(update).max())
        self._idle += 1
        if size < _PROGRESS * self._best:
            self._best, self._idle = size, 0
        step = damped_step(jacobian, update)
        reach = self._reach(step, size)
        descent = np.clip(-update, min(_DESCENT, reach), reach)
        excess = float((np.abs(step) / np.where(fragile & (step < 0), descent, reach)).max())
        if excess > 0.99 and self._idle and step @ update > 0 and step @ self._last > 0:
            self._idle -= 1  # full steps along the update are progress, as in a collapse
        self._last = step / max(1.0, excess)
        return self._last * units

    def _reach(self, step: Array, size: float) -> float:
        """Narrow the trust region if `step` undoes the last one, and return the longest step."""
        if step @ self._last < -_REVERSAL * (self._last @ self._last):
            self._radius = max(float(np.abs(self._last).max()) / 2, _LEAST_RADIUS)
        else:
            self._radius = min(_WIDEN * self._radius, _RADIUS)
        return max(self._radius, min(size, _LONGEST) * (self._radius == _RADIUS))
