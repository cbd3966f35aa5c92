"""How each method finds tau and T."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._common.design import Array
from ..method import Method
from ..problem import Problem
from .block_ratios import BlockCalibrator
from .linearisation import Linearised, Lineariser
from .scalar_tau import scalar_tau

_LEAST_VARIANCE = 0.01  # DASvar's approximation can be negative for a row of high leverage
_NEUTRAL_VARIANCE = 4  # times the sampling variance: where DAStau chooses the blocks to solve


class MaximumLikelihood(Lineariser):
    """REML's equations, without its allowance for the fixed effects."""

    known_fixed = True


class DASvar(Lineariser):
    """``tau**2`` and T are the variances of the linearised residuals and effects."""

    def _row_variance(self, variance: Array, leverage: Array, spread: Array) -> Array:
        return np.maximum(variance, _LEAST_VARIANCE)


class DAStau(Lineariser):
    """tau and T give each linearised summand of the variance equations the expectation zero."""

    def _row_variance(self, variance: Array, leverage: Array, spread: Array) -> Array:
        norms, noise = self.method.norms, np.sqrt(np.maximum(spread - self._nu * leverage**2, 0))
        variance *= scalar_tau(norms.e, norms.sigma_e, self.method.integration)(leverage, noise)
        return np.minimum(variance, 1)

    def _block_ratio(self, linearised: Linearised, index: int, tol: float) -> Array | None:
        norms, moments = self.method.norms, linearised.terms[index]
        if len(moments.inverse) > 1:
            return self._calibrators[index].ratios(moments, tol)
        lam, nu = self._moments[index]
        leverage = moments.inverse[0, 0] / lam
        noise = np.sqrt(np.maximum(moments.spread[0, 0] - nu * leverage**2, 0))
        tau = scalar_tau(norms.b[index], norms.sigma_b[index], self.method.integration)
        return np.minimum(tau(leverage, noise), 1 / np.maximum(moments.variance, 1e-14))

    @cached_property
    def _calibrators(self) -> dict[int, BlockCalibrator]:
        """The blocks whose T is solved depend on the design alone, not on the path of a fit."""
        norms, terms = self.method.norms, self.problem.terms
        factors = [np.eye(w.dim) * np.sqrt(_NEUTRAL_VARIANCE * w.sampling_variance) for w in terms]
        return {
            t: BlockCalibrator(norms.b[t], norms.sigma_b[t], self.method.integration, moments)
            for t, moments in enumerate(self.at(factors).terms)
            if terms[t].dim > 1
        }


_METHODS = {"REML": Lineariser, "ML": MaximumLikelihood, "DASvar": DASvar, "DAStau": DAStau}


def lineariser_of(problem: Problem, method: Method) -> Lineariser:
    return _METHODS[method.name](problem, method)
