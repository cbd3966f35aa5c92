"""Robustness weights of a block of spherical effects, from its squared length d.

A scalar block is weighted by ``w(sqrt(d))`` and a larger one by ``w(d)``.
"""

from __future__ import annotations

import numpy as np

from .._design import Array
from ..norms._kernel import Kernel


def block_weight(norm: Kernel, squared: Array, dim: int) -> tuple[Array, Array]:
    """Return W(d) and the derivative of ``W(d) u`` along u, which is ``W + 2 d W'``."""
    if dim == 1:
        return norm.weight_and_slope(np.sqrt(squared))
    weight, slope = norm.weight_and_slope(squared)
    return weight, 2 * slope - weight


def variance_weights(
    norm: Kernel, squared: Array, dim: int, size_obr: bool = False, rejects: bool = False
) -> tuple[Array, Array]:
    """Return the shape weight w_eta(d) and the size weight w_delta(d).

    In a setting that `rejects`, the two are proportional, so that a remote block adds nothing.
    """
    if dim == 1:
        weight = norm.weight(np.sqrt(squared))
        return weight, norm.kappa(1) * weight
    weight = norm.weight(squared)
    if rejects:
        return weight, norm.size_ratio(dim) * weight
    if size_obr:
        return weight, norm.obr_weight(squared, dim)
    return weight, (weight * squared - norm.psi(squared - dim * norm.kappa(dim))) / dim


def variance_weight_slopes(
    norm: Kernel, squared: Array, dim: int, size_obr: bool = False, rejects: bool = False
) -> tuple[Array, Array]:
    """Return the derivatives of `variance_weights` in d."""
    weight, radial = block_weight(norm, squared, dim)
    shape = (radial - weight) / (2 * np.maximum(squared, 1e-8))
    if dim == 1:
        return shape, norm.kappa(1) * shape
    if rejects:
        return shape, norm.size_ratio(dim) * shape
    if size_obr:
        return shape, norm.obr_slope(squared, dim)
    return shape, (norm.slope(squared) - norm.slope(squared - dim * norm.kappa(dim))) / dim
