"""The Design Adaptive Scale, tau and T: the spread of residuals and effects under the model.

It comes from a linear expansion of the effects equations (Koller and Stahel 2011; Koller 2013).

With J the identity on the random effects and H the design weights,
``M = (G'HG + J)^-1 / lambda_e`` and ``S = M (nu_e G'H^2 G + gamma^2 nu_b J) M``. S is a derivative
of the inverse, so one complex-step factorisation gives both. Neither depends on the response.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._design import Array
from ..._problem import Problem
from ..._solver import (
    COMPLEX_STEP,
    Factorization,
    Gram,
    SelectedInverse,
    blocks,
    cross_products,
    selected_inverse,
)
from ..equations import TermEquation
from ..method import Method
from .block_ratios import BlockMoments
from .scalar_tau import blended


@dataclass(frozen=True, eq=False)
class Linearised:
    """The linearisation at one value of the factors."""

    factors: Sequence[Array]
    terms: list[BlockMoments]
    dof: float  # n minus the trace of the hat matrix
    inverse: Callable[[], SelectedInverse]  # of `Lineariser.system`


@dataclass(frozen=True, eq=False)
class Calibration:
    """The costly part of tau and T. It changes slowly, so it serves nearby factors too."""

    dof: float
    tau: Array
    ratios: list[Array | None]  # per term, T_k in the frame where DASvar's T_k is the identity
    coordinates: Array | None = None  # those of the iteration, where it was made
    is_rough: bool = False  # it serves only the first steps, and leaves out what is slow and small

    def tau_ratio(self, linearised: Linearised) -> float:
        """Return the number that carries `tau` over to the factors of `linearised`."""
        return float(np.sqrt(linearised.dof / self.dof))

    def block_variance(self, linearised: Linearised, term: int) -> Array:
        """Return a term's T_k."""
        moments, ratio = linearised.terms[term], self.ratios[term]
        if ratio is None:
            return moments.variance
        if len(ratio) == 1:
            return moments.variance * ratio
        return blocks.congruence(moments.root, ratio)


class Lineariser:
    """The linearisation of one problem. `methods.py` has a subclass for each method."""

    known_fixed = False  # whether the fixed effects count as known, as in maximum likelihood
    equation = TermEquation

    def __init__(self, problem: Problem, method: Method) -> None:
        self.problem, self.method, eta = problem, method, method.design_weights
        self._lambda, self._nu = method.norms.e.moments(1)
        self._moments = [method.norms.b[t].moments(w.dim) for t, w in enumerate(problem.terms)]
        self._nobs = problem.layout.nobs if eta is None else np.count_nonzero(eta)
        # The variances of psi_e and of each term's gamma W u.
        nu_b = [(self._lambda / lam) ** 2 * nu for lam, nu in self._moments]
        self._theoretical_nu = np.array([self._nu, *nu_b])
        # With one norm throughout and scalar blocks, S is a multiple of M.
        self._is_multiple = eta is None and np.allclose(nu_b, self._nu, rtol=1e-12, atol=0)

    def system(self, factors: Sequence[Array]) -> Factorization:
        """Return a factorisation whose results `split` turns into those of M and S."""
        problem = self.problem
        gram, penalties = (problem.gram, None) if self._is_multiple else self._theoretical
        return Factorization(problem.layout, gram, problem.by_part(factors), penalties)

    def split(self, entries: Array) -> tuple[Array, Array]:
        """Turn entries of the inverse, or linear functions of them, into those of M and of S."""
        if not np.iscomplexobj(entries):
            return entries / self._lambda, entries * (self._nu / self._lambda**2)
        return entries.real / self._lambda, entries.imag / (-COMPLEX_STEP * self._lambda**2)

    def at(self, factors: Sequence[Array]) -> Linearised:
        inverse = selected_inverse(self.system(factors), known_fixed=self.known_fixed)
        terms = []
        for entries in self.problem.inverse_blocks(inverse):
            own, spread = np.ascontiguousarray(entries.real), self.split(entries)[1]
            terms.append(
                BlockMoments(own, spread, (blocks.identity(len(own)) - own) + (spread - own))
            )
        return Linearised(factors, terms, self._dof(terms), lambda: inverse)

    def psi_variance_terms(
        self, linearised: Linearised, psi: Array, penalty_gradient: Array
    ) -> list[tuple[Array, Array]]:
        """Return the terms of the numerator and the denominator of each estimated nu, if any."""
        return []

    def psi_variances(self, linearised: Linearised, psi: Array, penalty_gradient: Array) -> Array:
        """Estimate nu_e and each nu_b from the values of ``eta psi_e`` and ``gamma W u``."""
        ratios = self.psi_variance_terms(linearised, psi, penalty_gradient)
        return np.array([top.sum() / max(bottom.sum(), 1e-12) for top, bottom in ratios])

    def with_psi_variances(self, linearised: Linearised, nu: Array) -> Linearised:
        """Return the linearisation for these variances of psi."""
        return linearised

    def with_lagging_psi_variances(
        self, linearised: Linearised, calibration: Calibration, nu: Array
    ) -> tuple[Linearised, Calibration]:
        """Do the same at less cost, by leaving a small part of T to the calibration."""
        return linearised, calibration

    def term_equation(
        self, linearised: Linearised, calibration: Calibration, term: int, effects: Array
    ) -> TermEquation:
        variance = calibration.block_variance(linearised, term)
        return self.equation(self.method, term, effects, variance, linearised.terms[term].inverse)

    def _dof(self, terms: Sequence[BlockMoments]) -> float:
        used = sum(np.trace(each.signal) * each.inverse.shape[-1] for each in terms)
        return max(self._nobs - (not self.known_fixed) * self.problem.layout.n_fixed - used, 1e-8)

    @property
    def gram(self) -> Gram:
        """The cross-products under the design weights."""
        return self._grams[0]

    @cached_property
    def _grams(self) -> tuple[Gram, Gram]:
        problem, eta = self.problem, self.method.design_weights
        if eta is None:
            return problem.gram, problem.gram
        return cross_products(problem.layout, eta), cross_products(problem.layout, eta**2)

    @cached_property
    def _theoretical(self) -> tuple[Gram, list[Array]]:
        return self._perturbed(self._theoretical_nu)

    def _perturbed(self, nu: Array) -> tuple[Gram, list[Array]]:
        """Return the cross-products and penalties whose inverse has S as its complex step."""
        steps, (first, second) = 1j * COMPLEX_STEP * nu, self._grams
        pairs = zip(steps[1:], self.problem.terms, strict=True)
        by_term = [(1 + step) * blocks.identity(term.dim) for step, term in pairs]
        return first.map(lambda a, b: a + steps[0] * b, second), self.problem.by_part(by_term)

    def calibrate(self, linearised: Linearised, tol: float = 1e-9) -> Calibration:
        """Compute tau and T, the latter to within `tol`."""
        return Calibration(linearised.dof, self.tau(linearised), self.block_ratios(linearised, tol))

    def block_ratios(self, linearised: Linearised, tol: float) -> list[Array | None]:
        norms = self.method.norms
        return [
            None if b.is_linear and sigma_b.is_linear else self._block_ratio(linearised, t, tol)
            for t, (b, sigma_b) in enumerate(zip(norms.b, norms.sigma_b, strict=True))
        ]

    def tau(self, linearised: Linearised) -> Array:
        norms, eta = self.method.norms, self.method.design_weights
        forms, tau = linearised.inverse().row_forms(), np.empty(self.problem.layout.nobs)
        for rows in blocks.chunks(len(tau), 2):
            leverage, spread = self.split(forms[rows])
            if eta is not None:
                leverage *= eta[rows]
            variance = 1 - 2 * self._lambda * leverage + spread
            if not (norms.e.is_linear and norms.sigma_e.is_linear):
                variance = self._row_variance(variance, leverage, spread)
                if self._has_blended_tau:
                    variance = blended(norms.e, norms.sigma_e, variance, self._lambda * leverage)
            np.sqrt(np.maximum(variance, 1e-14), out=tau[rows])
        return tau

    @property
    def _has_blended_tau(self) -> bool:
        """Whether rows of high leverage are usual. Elsewhere the published tau is as good."""
        problem = self.problem
        return problem.has_residual_model or (self.method.has_scores and problem.saturated)

    def _row_variance(self, variance: Array, leverage: Array, spread: Array) -> Array:
        """Return ``tau**2``, given each residual's variance ``1 - 2 lambda a + v``, a and v."""
        return variance

    def _block_ratio(self, linearised: Linearised, index: int, tol: float) -> Array | None:
        """Return a term's entry of `Calibration.ratios`; None leaves T at its variance."""
        return None
