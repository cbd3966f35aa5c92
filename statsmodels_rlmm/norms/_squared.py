"""The squared version of a norm."""

from __future__ import annotations

from statsmodels.robust.norms import RobustNorm

from .._design import Array
from ._adapter import adapt
from ._base import Norm, require_norm


class Squared(Norm):
    """The norm whose weights are the squares of another's.

    In a variance equation this is Huber's "Proposal 2": squaring the weights of a bounded
    influence function bounds the influence of a residual on the variance.

    Parameters
    ----------
    norm : RobustNorm
        Any symmetric norm.

    Examples
    --------
    >>> from statsmodels.robust.norms import HuberT
    >>> from statsmodels_rlmm.norms import Squared
    >>> Squared(HuberT(1.0)).weights([0.5, 2.0])
    array([1.  , 0.25])
    """

    def __init__(self, norm: RobustNorm) -> None:
        require_norm("norm", norm)
        adapt(norm)
        self.norm = norm

    def __repr__(self) -> str:
        if isinstance(self.norm, Norm):
            return f"Squared({self.norm!r})"
        arguments = ", ".join(f"{k}={v!r}" for k, v in vars(self.norm).items() if k[0] != "_")
        return f"Squared({type(self.norm).__name__}({arguments}))"

    def _kinks(self) -> tuple[float, ...]:
        return adapt(self.norm)._kinks()

    def _psi(self, size: Array) -> Array:
        inner = adapt(self.norm)
        return inner._psi(size) * inner._weight(size)

    def _weight(self, size: Array) -> Array:
        weight = adapt(self.norm)._weight(size)
        weight *= weight
        return weight

    def _slope(self, size: Array) -> Array:
        return self._weight_and_slope(size)[1]

    def _weight_and_slope(self, size: Array) -> tuple[Array, Array]:
        weight, slope = adapt(self.norm)._weight_and_slope(size)
        slope += slope
        slope -= weight
        slope *= weight
        weight *= weight
        return weight, slope
