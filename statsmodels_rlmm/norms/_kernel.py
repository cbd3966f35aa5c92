"""A norm as the estimator sees it: immutable, safe on any array, with its constants cached."""

from __future__ import annotations

import math
import pickle
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from statsmodels.robust.norms import HuberT, RobustNorm

from .._design import Array
from ._adapter import PROBE, adapt
from ._base import Norm, require_norm
from ._families import describe, from_state, to_state
from ._integrals import chi_square_rule
from ._squared import Squared


@dataclass(frozen=True)
class Kernel:
    """A symmetric norm with weight 1 at 0. Kernels of equal norms are equal."""

    key: Hashable
    _state: dict[str, Any] = field(compare=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return kernel_from_state, (self._state,)

    def state(self) -> dict[str, Any]:
        """Return plain data, which holds an object only for a user's own class."""
        return to_state(self.norm)

    @property
    def norm(self) -> RobustNorm:
        """A new copy of the norm."""
        return from_state(self._state)

    @property
    def label(self) -> str:
        return describe(self._state)

    @cached_property
    def _safe(self) -> Norm:
        norm = self.norm
        return Squared(adapt(norm.norm)) if type(norm) is Squared else adapt(norm)

    def rho(self, x: ArrayLike) -> Array:
        return self._safe.rho(x)

    def psi(self, x: ArrayLike) -> Array:
        return self._safe.psi(x)

    def weight(self, x: ArrayLike) -> Array:
        return self._safe.weights(x)

    def slope(self, x: ArrayLike) -> Array:
        return self._safe.psi_deriv(x)

    def weight_and_slope(self, x: ArrayLike) -> tuple[Array, Array]:
        return self._safe._weights_and_deriv(x)

    @cached_property
    def is_linear(self) -> bool:
        return bool((self.weight(PROBE) == 1).all())

    @cached_property
    def redescends(self) -> bool:
        psi = self.psi(PROBE)
        return bool(psi[-1] < 0.99 * psi.max())

    @cached_property
    def rejection_point(self) -> float:
        """The point beyond which psi is 0; infinite when psi merely decays."""
        points = PROBE
        if self.psi(points[-1]) > 0:
            return math.inf
        for _ in range(7):
            last = np.flatnonzero(self.psi(points) > 0)[-1]
            points = np.linspace(points[last], points[last + 1], 129)
        underflowed = self.psi(0.99 * points[0]) < 1e-100
        return math.inf if underflowed else float(points[-1])

    @cached_property
    def _pieces(self) -> Array:
        return self._safe._pieces()

    def length_rule(self, dim: int) -> tuple[Array, Array]:
        """Return nodes v and weights for the chi2(dim) mean of a function of psi(sqrt(v))."""
        return chi_square_rule(dim, self._pieces**2)

    def distance_rule(self, dim: int, centre: float = 0.0) -> tuple[Array, Array]:
        """Return nodes v and weights for the chi2(dim) mean of a function of psi(v - centre)."""
        return chi_square_rule(dim, centre + np.concatenate([-self._pieces, self._pieces]))

    def moments(self, dim: int) -> tuple[float, float]:
        """Return lambda = E v W(v) / dim and nu = E v W(v)**2 / dim for v ~ chi2(dim).

        A block's weight W(v) is w(sqrt(v)) when dim is 1, and w(v) otherwise.
        """
        return (1.0, 1.0) if self.is_linear else _moments(self, dim)

    def kappa(self, dim: int) -> float:
        """Return the constant that makes a variance equation consistent at the normal.

        It is E z**2 w(z) / E w(z) when dim is 1, and the root of E psi(v - dim kappa) otherwise.
        """
        return 1.0 if self.is_linear else _kappa(self, dim)

    def size_ratio(self, dim: int) -> float:
        """Return E v W(v) / (dim E W(v)), the kappa of a size weight that is proportional to W."""
        return _size_ratio(self, dim)

    @cached_property
    def _clip(self) -> Kernel:
        """Huber's norm with the same bound on psi."""
        if self.is_linear:
            return self
        bound = self.psi(np.concatenate([PROBE, self._pieces, np.linspace(0, 50, 5001)])).max()
        return kernel(HuberT(float(bound)))

    def obr_weight(self, d: Array, dim: int) -> Array:
        """Return min(1, k / |d - m|), where k bounds psi and E clip(v - m, -k, k) = 0."""
        return self._clip.weight(d - dim * self._clip.kappa(dim))

    def obr_slope(self, d: Array, dim: int) -> Array:
        """Return the derivative of `obr_weight` in d."""
        gap = d - dim * self._clip.kappa(dim)
        weight = self._clip.weight(gap)
        return np.divide(-weight, gap, out=np.zeros(np.shape(gap)), where=weight < 1)


@lru_cache(maxsize=256)
def _moments(norm: Kernel, dim: int) -> tuple[float, float]:
    v, mass = norm.length_rule(1) if dim == 1 else norm.distance_rule(dim)
    weight = norm.weight(np.sqrt(v) if dim == 1 else v)
    return float(mass @ (v * weight)) / dim, float(mass @ (v * weight**2)) / dim


@lru_cache(maxsize=256)
def _size_ratio(norm: Kernel, dim: int) -> float:
    v, mass = norm.length_rule(1) if dim == 1 else norm.distance_rule(dim)
    return norm.moments(dim)[0] / float(mass @ norm.weight(np.sqrt(v) if dim == 1 else v))


@lru_cache(maxsize=256)
def _kappa(norm: Kernel, dim: int) -> float:
    if dim == 1:
        return norm.size_ratio(1)

    def mean_psi(centre: float) -> float:
        v, mass = norm.distance_rule(dim, centre)
        return float(mass @ norm.psi(v - centre))

    # The root lies between the mode and the mean of chi2(dim).
    return float(brentq(mean_psi, max(dim - 3, 0), dim + 1, xtol=1e-12)) / dim


def _key(state: dict[str, Any]) -> tuple[Any, ...]:
    if "of" in state:
        return state["family"], state.get("stretch"), _key(state["of"])
    if "parameters" in state:
        return state["family"], *sorted(state["parameters"].items())
    norm = state["object"]
    try:
        attributes: Hashable = pickle.dumps(vars(norm))
    except (pickle.PicklingError, AttributeError, TypeError):
        attributes = object()  # Nothing to compare by, so this kernel equals no other.
    # The values of psi reveal constants that are kept on the class or elsewhere.
    return type(norm), attributes, adapt(norm).psi(PROBE).tobytes()


@lru_cache(maxsize=256)
def _shared(candidate: Kernel) -> Kernel:
    """Return the first kernel seen that equals the candidate, once its norm proves usable."""
    adapt(candidate.norm)
    return candidate


def kernel(norm: RobustNorm) -> Kernel:
    """Return the kernel of a norm as it is now; later changes to the norm do not reach it."""
    require_norm("norm", norm)
    state = to_state(norm)
    return _shared(Kernel(_key(state), state))


def kernel_from_state(state: dict[str, Any]) -> Kernel:
    """Invert `Kernel.state`."""
    return kernel(from_state(state))
