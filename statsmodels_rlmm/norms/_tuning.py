"""Asymptotic efficiencies of a norm at the normal model, and tuning to reach one."""

from __future__ import annotations

from numbers import Integral

import numpy as np
from scipy.optimize import brentq
from statsmodels.robust.norms import RobustNorm

from ._base import positive
from ._families import stretched
from ._kernel import Kernel, kernel

_STEP = 1.25
_MAX_STEPS = 60


def _location(norm: Kernel, dim: int) -> float:
    v, mass = norm.length_rule(dim)
    weight = norm.weight(np.sqrt(v))
    return float((mass @ (v * weight)) ** 2 / (dim * mass @ (v * weight**2)))


def _scale(norm: Kernel, dim: int) -> float:
    v, mass = norm.length_rule(dim)
    chi = norm.weight(np.sqrt(v)) * (v - norm.kappa(dim))
    return float((mass @ (chi * (v - 1))) ** 2 / (2 * mass @ chi**2))


def _size(norm: Kernel, dim: int) -> float:
    centre = dim * norm.kappa(dim)
    v, mass = norm.distance_rule(dim, centre)
    psi = norm.psi(v - centre)
    return float((mass @ ((v - dim) * psi)) ** 2 / (2 * dim * mass @ psi**2))


def _shape(norm: Kernel, dim: int) -> float:
    v, mass = norm.distance_rule(dim)
    psi = norm.psi(v)
    return float((mass @ (v * psi)) ** 2 / (dim * (dim + 2) * mass @ psi**2))


_EQUATIONS = {"location": _location, "scale": _scale, "size": _size, "shape": _shape}


def _check(equation: str, dim: int) -> None:
    if not isinstance(equation, str) or equation not in _EQUATIONS:
        choices = ", ".join(map(repr, _EQUATIONS))
        raise ValueError(f"equation must be one of {choices}, not {equation!r}.")
    if isinstance(dim, bool) or not isinstance(dim, Integral) or dim < 1:
        raise ValueError(f"dim must be a positive integer, not {dim!r}.")
    if equation == "scale" and dim > 1:
        raise ValueError("'scale' is for dim=1. For a larger block use 'size' or 'shape'.")
    if equation in ("size", "shape") and dim == 1:
        raise ValueError(f"{equation!r} needs dim >= 2. For a single variance use 'scale'.")


def efficiency(norm: RobustNorm, equation: str, dim: int = 1) -> float:
    r"""Compute a norm's asymptotic efficiency for normal data, relative to least squares.

    Parameters
    ----------
    norm : RobustNorm
        Any symmetric norm. For the "Proposal 2" scale, pass ``Squared(norm)``.
    equation : {"location", "scale", "size", "shape"}
        What the norm estimates: a mean (a vector when `dim` exceeds 1), a single standard
        deviation, or the overall size or the shape of a covariance matrix.
    dim : int, default 1
        The number of random effects in a block: 1 for "scale", at least 2 for "size" and "shape".

    Returns
    -------
    float
        The efficiency, between 0 and 1.

    See Also
    --------
    tune : The norm that has a given efficiency.

    Notes
    -----
    With :math:`s` for `dim`, :math:`v \sim \chi^2_s` and the consistency constant :math:`\kappa`:

    - location: :math:`(E\, v w(\sqrt v))^2 / (s\, E\, v w(\sqrt v)^2)`
    - scale: :math:`(E\, (v - 1)\chi)^2 / (2 E \chi^2)`, with :math:`\chi = w(\sqrt v)(v - \kappa)`
    - size: :math:`(E\, (v - s)\psi(v - s\kappa))^2 / (2s\, E\, \psi(v - s\kappa)^2)`
    - shape: :math:`(E\, v \psi(v))^2 / (s(s + 2)\, E\, \psi(v)^2)`

    Examples
    --------
    >>> from statsmodels_rlmm import norms
    >>> round(norms.efficiency(norms.SmoothHuber(), "location"), 2)
    0.95
    >>> round(norms.efficiency(norms.Squared(norms.SmoothHuber()), "scale"), 2)
    0.76
    """
    _check(equation, dim)
    return _EQUATIONS[equation](kernel(norm), int(dim))


def tune(norm: RobustNorm, efficiency: float, equation: str, dim: int = 1) -> RobustNorm:
    """Find the norm of the same family that has a given efficiency for normal data.

    All cut-offs of the norm move in proportion, and its shape parameters stay.

    Parameters
    ----------
    norm : RobustNorm
        Any symmetric norm but least squares. It is not changed.
    efficiency : float
        The target, strictly between 0 and 1.
    equation : {"location", "scale", "size", "shape"}
        What the norm estimates; see :func:`efficiency`.
    dim : int, default 1
        The number of random effects in a block.

    Returns
    -------
    RobustNorm
        A new norm of the same class. The constants of a class of your own are unknown, so it
        comes back wrapped, with the influence function ``c * norm.psi(x / c)``.

    Raises
    ------
    ValueError
        If no member of the family has that efficiency.

    Examples
    --------
    >>> from statsmodels.robust.norms import HuberT
    >>> from statsmodels_rlmm import norms
    >>> round(norms.tune(HuberT(), 0.9, "location").t, 2)
    0.98
    >>> round(norms.tune(norms.Squared(HuberT()), 0.9, "scale").norm.t, 2)
    1.94
    """
    _check(equation, dim)
    target = positive("efficiency", efficiency)
    if target >= 1:
        raise ValueError(f"efficiency must be below 1, such as 0.95, not {efficiency!r}.")
    start = kernel(norm)
    if start.is_linear:
        raise ValueError("Least squares has no constant to tune: its efficiency is always 1.")

    def excess(factor: float) -> float:
        with np.errstate(invalid="ignore"):
            return _EQUATIONS[equation](kernel(stretched(norm, factor)), int(dim)) - target

    # Tight redescending norms have spurious roots, so come down from a nearly linear one.
    factor = 1.0
    while start.weight((dim + 3) / factor) < 0.9 or excess(factor) < 0:
        factor *= 2
        if factor > 1e12:
            raise ValueError(f"No {start.label} norm reaches an efficiency of {efficiency!r}.")
    lowest = 1.0
    for _ in range(_MAX_STEPS):
        try:
            below = excess(factor / _STEP)
        except ValueError:  # The family has no member this tight.
            break
        if below < 0:
            return stretched(norm, float(brentq(excess, factor / _STEP, factor, rtol=1e-11)))
        factor, lowest = factor / _STEP, min(lowest, below + target)
    raise ValueError(
        f"The {equation} efficiency of {start.label} cannot be tuned down to {efficiency!r}; "
        f"the lowest found is {lowest:.3f}."
    )
