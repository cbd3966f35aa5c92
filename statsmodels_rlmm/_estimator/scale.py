"""The scalar scale equation ``sum of mass w(t) (t**2 - kappa) = 0``, shared by sigma and tau."""

from __future__ import annotations

import numpy as np

from .._design import Array
from ..norms._kernel import Kernel


def scale_sums(norm: Kernel, standardised: Array, mass: Array) -> Array:
    """Return the four sums, over the last axis, that `scale_step` needs."""
    weight, slope = norm.weight_and_slope(standardised)
    squares = mass * np.square(standardised)
    pairs = ((weight, squares), (slope, squares), (weight, mass), (slope, mass))
    return np.array([np.einsum("...i,...i->...", a, b) for a, b in pairs])


def scale_step(norm: Kernel, sums: Array, newton: bool = True) -> Array:
    """Return a bounded Newton step, or the fixed-point update, for the logarithm of the scale."""
    top, top_slope, bottom, bottom_slope = sums
    top, bottom = top + 1e-100, bottom + 1e-200
    rate = 1 + newton * (top_slope / top - bottom_slope / bottom) / 2
    return np.clip(np.log(top / (norm.kappa(1) * bottom)) / (2 * np.maximum(rate, 0.2)), -1, 1)
