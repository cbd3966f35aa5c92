"""What the package's norms share: symmetry, array handling and argument checks."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.robust.norms import RobustNorm

from .._design import Array
from ._integrals import Function, antiderivative, smooth_pieces

_CHUNK = 32768  # Elements per pass, so that the temporaries stay in the processor's cache.


def positive(name: str, value: Any) -> float:
    """Return a tuning constant as a float, or say why it is unusable."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value!r}.")
    return float(value)


def require_norm(name: str, value: Any) -> None:
    """Raise unless `value` is an instance of a norm."""
    if isinstance(value, type) and issubclass(value, RobustNorm):
        raise TypeError(f"{name} must be an instance, not a class: write {value.__name__}().")
    if not isinstance(value, RobustNorm):
        raise TypeError(
            f"{name} must be a statsmodels.robust.norms.RobustNorm, such as SmoothHuber(), "
            f"LQQ(), HuberT(), TukeyBiweight() or LeastSquares(), not {value!r}."
        )


def _even(function: Function, z: ArrayLike) -> Array:
    """Apply a function of a flat array of magnitudes to an array of any shape."""
    values = np.asarray(z, dtype=float)
    flat = values.ravel()
    result = np.empty(flat.size)
    for start in range(0, flat.size, _CHUNK):
        result[start : start + _CHUNK] = function(np.abs(flat[start : start + _CHUNK]))
    return result.reshape(values.shape)[()]


class Norm(RobustNorm):
    """A symmetric norm with weight 1 at 0, defined by its values at magnitudes `size` >= 0."""

    _parameters: ClassVar[tuple[str, ...]] = ()

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._parameters)
        return f"{type(self).__name__}({arguments})"

    def rho(self, z: ArrayLike) -> Array:
        """Evaluate the loss, the integral of `psi` from 0.

        Parameters
        ----------
        z : array_like
            Standardised residuals, of any shape.

        Returns
        -------
        ndarray
            The loss at each element.
        """
        return _even(self._rho, z)

    def psi(self, z: ArrayLike) -> Array:
        """Evaluate the influence function, the derivative of `rho`.

        Parameters
        ----------
        z : array_like
            Standardised residuals, of any shape.

        Returns
        -------
        ndarray
            The influence of each element.
        """
        values = np.asarray(z, dtype=float)
        return np.copysign(_even(self._psi, values), values)

    def psi_deriv(self, z: ArrayLike) -> Array:
        """Evaluate the derivative of `psi`.

        Parameters
        ----------
        z : array_like
            Standardised residuals, of any shape.

        Returns
        -------
        ndarray
            The derivative at each element.
        """
        return _even(self._slope, z)

    def weights(self, z: ArrayLike) -> Array:
        """Evaluate the robustness weights ``psi(z) / z``, which are 1 at 0.

        Parameters
        ----------
        z : array_like
            Standardised residuals, of any shape.

        Returns
        -------
        ndarray
            The weight of each element.
        """
        return _even(self._weight, z)

    def _weights_and_deriv(self, z: ArrayLike) -> tuple[Array, Array]:
        values = np.asarray(z, dtype=float)
        flat = values.ravel()
        weight, slope = np.empty(flat.size), np.empty(flat.size)
        for start in range(0, flat.size, _CHUNK):
            span = slice(start, start + _CHUNK)
            weight[span], slope[span] = self._weight_and_slope(np.abs(flat[span]))
        return weight.reshape(values.shape), slope.reshape(values.shape)

    def _kinks(self) -> tuple[float, ...]:
        """Return the positive points at which `psi` is known to change its formula."""
        return ()

    def _pieces(self) -> Array:
        return smooth_pieces(self.weights, self._kinks())

    def _weight(self, size: Array) -> Array:
        raise NotImplementedError

    def _slope(self, size: Array) -> Array:
        raise NotImplementedError

    def _weight_and_slope(self, size: Array) -> tuple[Array, Array]:
        return self._weight(size), self._slope(size)

    def _psi(self, size: Array) -> Array:
        return np.minimum(size, np.finfo(float).max) * self._weight(size)

    def _rho(self, size: Array) -> Array:
        return antiderivative(self.psi, self._pieces(), size)


class Linear(Norm):
    """Least squares."""

    def _weight(self, size: Array) -> Array:
        return np.ones_like(size)

    _slope = _weight

    def _psi(self, size: Array) -> Array:
        return size

    def _rho(self, size: Array) -> Array:
        with np.errstate(over="ignore"):
            return size**2 / 2
