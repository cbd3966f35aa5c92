"""Positive stand-ins for psi', which is zero or negative for an outlying row or block."""

from __future__ import annotations

import numpy as np

from .._common.design import Array
from .._estimator.equations import LEAST_CURVATURE, block_stiffness
from .._estimator.weights import block_weight
from .effects_jacobian import EffectsJacobian

_LEAST_PENALTY = 1e-10  # for a block of weight 0


class PositiveCurvature:
    """The observed psi', but at least `floor` times the robustness weight ``psi(e) / e``.

    With a floor of 1 these are the weights of iteratively reweighted least squares.

    Attributes
    ----------
    rows : ndarray
        The curvature of each row, design weight included.
    """

    def __init__(self, effects: EffectsJacobian, floor: float = 0.1) -> None:
        self._effects, self._floor = effects, floor
        weights = effects.eta * effects.method.norms.e.weight(effects.standardised)
        self.rows = np.maximum(effects.slope, floor * weights + LEAST_CURVATURE)

    def penalty(self, part: int, power: float = 1) -> Array:
        """Return a power of the prior precision of each of a part's blocks, (dim, dim, levels)."""
        problem, method = self._effects.problem, self._effects.method
        term, own = problem.part_terms[part], self._effects.unknowns[problem.layout.positions[part]]
        weight, radial = block_weight(method.norms.b[term], np.square(own).sum(0), len(own))
        ratio = method.penalty_ratio(term, len(own))
        across, along = (
            np.maximum(ratio * each, _LEAST_PENALTY) ** power
            for each in (weight, np.maximum(radial, self._floor * weight))
        )
        return block_stiffness(own, across, along)
