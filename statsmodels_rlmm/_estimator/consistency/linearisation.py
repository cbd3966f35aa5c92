"""What residuals and predicted effects look like when the model holds: tau and T.

With J the identity on the random effects and H the design weights,
``M = (G'HG + J)^-1 / lambda_e`` and ``S = M (nu_e G'H^2 G + gamma^2 nu_b J) M``. S is a derivative
of the inverse, so one complex-step factorisation gives both. Neither depends on the response.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._common.design import Array
from ..._solver import (
    COMPLEX_STEP,
    Factorization,
    SelectedInverse,
    blocks,
    cross_products,
    selected_inverse,
)
from ..method import Method
from ..problem import Problem
from .block_ratios import BlockMoments


@dataclass(frozen=True, eq=False)
class Linearised:
    """The linearisation at one value of the factors."""

    inverse: SelectedInverse
    terms: list[BlockMoments]
    dof: float  # n minus the trace of the hat matrix


@dataclass(frozen=True, eq=False)
class Calibration:
    """The costly part of tau and T. It changes slowly, so it serves nearby factors too."""

    tau: Array
    dof: float
    ratios: list[Array | None]  # per term, T_k in the frame where DASvar's T_k is the identity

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

    def __init__(self, problem: Problem, method: Method) -> None:
        self.problem, self.method = problem, method
        self._lambda, self._nu = method.norms.e.moments(1)
        self._moments = [method.norms.b[t].moments(w.dim) for t, w in enumerate(problem.terms)]
        self._noise = [(self._lambda / lam) ** 2 * nu for lam, nu in self._moments]
        eta, self._gram = method.design_weights, problem.gram
        self._penalties = None
        # With one norm throughout and scalar blocks, S is a multiple of M.
        if eta is not None or not np.allclose(self._noise, self._nu, rtol=1e-12, atol=0):
            step = 1j * COMPLEX_STEP
            first = problem.gram if eta is None else cross_products(problem.layout, eta)
            second = problem.gram if eta is None else cross_products(problem.layout, eta**2)
            self._gram = first.map(lambda a, b: a + step * self._nu * b, second)
            pairs = zip(self._noise, problem.terms, strict=True)
            by_term = [(1 + step * noise) * blocks.identity(term.dim) for noise, term in pairs]
            self._penalties = problem.by_part(by_term)

    def system(self, factors: Sequence[Array]) -> Factorization:
        """Return a factorisation whose results `split` turns into those of M and S."""
        problem = self.problem
        return Factorization(problem.layout, self._gram, problem.by_part(factors), self._penalties)

    def split(self, entries: Array) -> tuple[Array, Array]:
        """Turn entries of the inverse, or linear functions of them, into those of M and of S."""
        if self._penalties is None:
            return entries / self._lambda, entries * (self._nu / self._lambda**2)
        return entries.real / self._lambda, entries.imag / (-COMPLEX_STEP * self._lambda**2)

    def at(self, factors: Sequence[Array]) -> Linearised:
        layout, known = self.problem.layout, self.known_fixed
        inverse = selected_inverse(self.system(factors), known_fixed=known)
        dof = float(layout.nobs - (not known) * layout.n_fixed)
        terms = []
        for entries in self.problem.inverse_blocks(inverse):
            own, spread = np.ascontiguousarray(entries.real), self.split(entries)[1]
            identity = blocks.identity(len(own))
            terms.append(BlockMoments(own, spread, (identity - own) + (spread - own)))
            dof -= float(np.trace(identity - own).sum())
        return Linearised(inverse, terms, max(dof, 1e-8))

    def calibrate(self, linearised: Linearised, tol: float = 1e-9) -> Calibration:
        """Compute tau and T, the latter to within `tol`."""
        norms, eta = self.method.norms, self.method.design_weights
        leverage, spread = self.split(linearised.inverse.row_forms())
        if eta is not None:
            leverage *= eta
        variance = 1 - 2 * self._lambda * leverage + spread
        if not (norms.e.is_linear and norms.sigma_e.is_linear):
            variance = self._row_variance(variance, leverage, spread)
        ratios = [
            None if b.is_linear and sigma_b.is_linear else self._block_ratio(linearised, t, tol)
            for t, (b, sigma_b) in enumerate(zip(norms.b, norms.sigma_b, strict=True))
        ]
        return Calibration(np.sqrt(np.maximum(variance, 1e-14)), linearised.dof, ratios)

    def _row_variance(self, variance: Array, leverage: Array, spread: Array) -> Array:
        """Return ``tau**2``, given each residual's variance ``1 - 2 lambda a + v``, a and v."""
        return variance

    def _block_ratio(self, linearised: Linearised, index: int, tol: float) -> Array | None:
        """Return a term's entry of `Calibration.ratios`; None leaves T at its variance."""
        return None
