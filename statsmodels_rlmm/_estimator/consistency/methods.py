"""How each method finds tau and T."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._design import Array
from ..._problem import Problem
from ..._solver import Factorization, SelectedInverse, blocks, selected_inverse
from ..equations import ScoreEquation
from ..method import Method
from .block_ratios import BlockCalibrator, BlockMoments
from .linearisation import Calibration, Linearised, Lineariser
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

    _tabulated = False  # whether tau is interpolated even for a few rows

    def _row_variance(self, variance: Array, leverage: Array, spread: Array) -> Array:
        norms, others = self.method.norms, np.sqrt(np.maximum(spread - self._nu * leverage**2, 0))
        ratio = scalar_tau(norms.e, norms.sigma_e, self.method.quadrature)
        variance *= ratio(
            leverage, others, self._tabulated or self.problem.layout.nobs > len(leverage)
        )
        return np.minimum(variance, 1)

    def _block_ratio(self, linearised: Linearised, index: int, tol: float) -> Array | None:
        norms, moments = self.method.norms, linearised.terms[index]
        if len(moments.inverse) > 1:
            return self._calibrators[index].ratios(moments, tol)
        lam, nu = self._moments[index]
        leverage = moments.inverse[0, 0] / lam
        others = np.sqrt(np.maximum(moments.spread[0, 0] - nu * leverage**2, 0))
        tau = scalar_tau(norms.b[index], norms.sigma_b[index], self.method.quadrature)
        ratio = tau(leverage, others, self._tabulated)
        return np.minimum(ratio, 1 / np.maximum(moments.variance, 1e-14))

    @cached_property
    def _calibrators(self) -> dict[int, BlockCalibrator]:
        """The blocks whose T is solved depend on the design alone, not on the path of a fit."""
        norms, terms = self.method.norms, self.problem.terms
        factors = [np.eye(w.dim) * np.sqrt(_NEUTRAL_VARIANCE * w.sampling_variance) for w in terms]
        return {
            t: BlockCalibrator(norms.b[t], norms.sigma_b[t], self.method.quadrature, moments)
            for t, moments in enumerate(self.at(factors).terms)
            if terms[t].dim > 1
        }


class DASscore(DAStau):
    """DAStau's tau, and a term equation in the blocks' scores, with their variance

    ``T_k = (I - C_kk)**2 + S_kk - nu_b L_k**2``. In S and here, each nu has its observed value,
    as in Huber's correction for regression. The method is this package's own.
    """

    equation, _tabulated = ScoreEquation, True

    def at(self, factors: Sequence[Array]) -> Linearised:
        """Find C alone, which takes no complex step. T is that of least squares for now."""
        problem = self.problem
        system = Factorization(problem.layout, self.gram, problem.by_part(factors))
        inverse = selected_inverse(system)
        terms = [
            BlockMoments(own, own, blocks.identity(len(own)) - own)
            for own in problem.inverse_blocks(inverse)
        ]

        def theoretical() -> SelectedInverse:
            return inverse if self._is_multiple else selected_inverse(self.system(factors))

        return Linearised(factors, terms, self._dof(terms), theoretical)

    def with_psi_variances(self, linearised: Linearised, nu: Array) -> Linearised:
        problem, (gram, penalties), terms = self.problem, self._perturbed(nu), []
        system = Factorization(problem.layout, gram, problem.by_part(linearised.factors), penalties)
        inverses = problem.inverse_blocks(selected_inverse(system))
        for entries, nu_b in zip(inverses, nu[1:], strict=True):
            own, spread = np.ascontiguousarray(entries.real), self.split(entries)[1]
            signal = blocks.identity(len(own)) - own
            others = spread - nu_b / self._lambda**2 * blocks.product(own, own)
            terms.append(BlockMoments(own, spread, blocks.product(signal, signal) + others))
        return replace(linearised, terms=terms)

    def with_lagging_psi_variances(
        self, linearised: Linearised, calibration: Calibration, nu: Array
    ) -> tuple[Linearised, Calibration]:
        """If the other blocks' psi had the rows' variance, T would take no complex step."""
        terms = []
        for moments in linearised.terms:
            signal = blocks.identity(len(moments.inverse)) - moments.inverse
            variance = blocks.product(signal, signal + nu[0] / self._lambda**2 * moments.inverse)
            terms.append(replace(moments, variance=variance))
        if any(ratio is None for ratio in calibration.ratios) and not calibration.is_rough:
            pairs = zip(terms, self.with_psi_variances(linearised, nu).terms, strict=True)
            ratios = [
                blocks.congruence(blocks.invert(near.root)[0], exact.variance)
                for near, exact in pairs
            ]
            calibration = replace(calibration, ratios=list(ratios))
        return replace(linearised, terms=terms), calibration

    def psi_variance_terms(
        self, linearised: Linearised, psi: Array, penalty_gradient: Array
    ) -> list[tuple[Array, Array]]:
        eta, share = self.method.design_weights, linearised.dof / self._nobs
        counts = np.broadcast_to(share, psi.shape) if eta is None else share * np.square(eta)
        ratios = [(np.square(psi), counts)]
        for term, moments in zip(self.problem.terms, linearised.terms, strict=True):
            signal = term.dim - np.trace(moments.inverse)
            ratios.append((np.square(penalty_gradient[term.positions]).sum(0), signal))
        return ratios

    def _block_ratio(self, linearised: Linearised, index: int, tol: float) -> None:
        return None


_METHODS = {
    "REML": Lineariser,
    "ML": MaximumLikelihood,
    "DASvar": DASvar,
    "DAStau": DAStau,
    "DASscore": DASscore,
}


def lineariser_of(problem: Problem, method: Method) -> Lineariser:
    return _METHODS[method.name](problem, method)
