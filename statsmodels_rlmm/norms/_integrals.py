"""Integrals of functions that are smooth between known or detected points."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from .._design import Array

Function = Callable[[Array], Array]

_DEGREE = 20
_TOLERANCE = 1e-13
_MAX_ROUGH_PANELS = 256  # More than this means rounding noise, which halving cannot cure.


@cache
def _unit_rule() -> tuple[Array, Array]:
    """Return the Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(_DEGREE)
    return (nodes + 1) / 2, weights / 2


@cache
def _roughness_rule() -> tuple[Array, Array]:
    """Return points in (0, 1) and the map from values there to the last Chebyshev terms."""
    points = chebyshev.chebpts2(_DEGREE + 1) * (1 - 1e-11)
    return (points + 1) / 2, np.linalg.inv(chebyshev.chebvander(points, _DEGREE))[-3:].T


def smooth_pieces(function: Function, kinks: Sequence[float]) -> Array:
    """Return edges from 0 upward between which a bounded function is nearly a polynomial.

    Panels are halved until that holds, which corners any kink or jump missing from `kinks`.
    """
    points, last_terms = _roughness_rule()
    edges = np.union1d([0.0, *kinks], 2.0 ** np.arange(-1, 13))
    left, width = edges[:-1], np.diff(edges)
    while 0 < len(left) <= _MAX_ROUGH_PANELS:
        error = np.abs(function(left[:, None] + width[:, None] * points) @ last_terms).max(axis=1)
        rough = error * width > _TOLERANCE * (1 + left + width)
        left, width = left[rough], width[rough] / 2
        edges = np.union1d(edges, left + width)
        left, width = np.concatenate([left, left + width]), np.tile(width, 2)
    return edges


def antiderivative(function: Function, edges: Array, upper: Array) -> Array:
    """Integrate from 0 to each `upper` a function that is smooth between and beyond `edges`."""

    def panels(left: Array, right: Array) -> Array:
        nodes, weights = _unit_rule()
        width = right - left
        return width * (function(left[:, None] + width[:, None] * nodes) @ weights)

    upper = np.minimum(upper, 1e300)
    doublings = math.ceil(math.log2(np.nanmax(upper, initial=edges[-1]) / edges[-1]))
    edges = np.concatenate([edges, edges[-1] * 2.0 ** np.arange(1, doublings)])
    totals = np.concatenate([[0.0], np.cumsum(panels(edges[:-1], edges[1:]))])
    panel = np.searchsorted(edges, upper, side="right") - 1
    return totals[panel] + panels(edges[panel], upper)


def chi_square_rule(dim: int, breaks: Array) -> tuple[Array, Array]:
    """Return nodes and weights for E f(v), v ~ chi2(dim), with f smooth between `breaks`.

    The rule is laid out in sqrt(v), whose density is smooth at 0 in every dimension.
    """
    top = math.sqrt(dim) + 10
    inner = np.sqrt(breaks[(breaks > 0) & (breaks < top**2)])
    edges = np.union1d(np.linspace(0, top, math.ceil(top) + 1), inner)
    nodes, weights = _unit_rule()
    width = np.diff(edges)[:, None]
    root = (edges[:-1, None] + width * nodes).ravel()
    constant = (dim / 2 - 1) * math.log(2) + math.lgamma(dim / 2)
    density = np.exp((dim - 1) * np.log(root) - root**2 / 2 - constant)
    return root**2, (width * weights).ravel() * density
