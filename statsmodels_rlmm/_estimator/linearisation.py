"""What residuals and predicted effects look like when the model holds: tau and T.

With J the identity on the random effects and H the design weights,
``M = (G'HG + J)^-1 / lambda_e`` and ``S = M (nu_e G'H^2 G + gamma^2 nu_b J) M``. S is a derivative
of the inverse, so one complex-step factorisation gives both. Neither depends on the response.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._design import Array
from .._solver import (
    COMPLEX_STEP,
    Factorization,
    SelectedInverse,
    blocks,
    cross_products,
    selected_inverse,
)
from .block_ratios import BlockCalibrator, BlockMoments
from .method import Method
from .problem import Problem
from .scalar_tau import scalar_tau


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

    def row_factor(self, linearised: Linearised) -> float:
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
    """Computes the linearisation of one problem under one method."""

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
        self._blocks: dict[int, BlockCalibrator] = {}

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
        layout, known = self.problem.layout, self.method.name == "ML"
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
        ratios = [self._block_ratio(linearised, t, tol) for t in range(len(linearised.terms))]
        return Calibration(self._row_tau(linearised), linearised.dof, ratios)

    def _row_tau(self, linearised: Linearised) -> Array:
        method, norms = self.method, self.method.norms
        leverage, spread = self.split(linearised.inverse.row_forms())
        if method.design_weights is not None:
            leverage *= method.design_weights
        variance = 1 - 2 * self._lambda * leverage + spread
        if norms.e.is_linear and norms.sigma_e.is_linear:
            return np.sqrt(np.maximum(variance, 1e-14))
        if method.name == "DASvar":
            return np.sqrt(np.maximum(variance, 0.01))
        noise = np.sqrt(np.maximum(spread - self._nu * leverage**2, 0))
        variance *= scalar_tau(norms.e, norms.sigma_e, method.integration)(leverage, noise)
        return np.sqrt(np.clip(variance, 1e-14, 1))

    def _block_ratio(self, linearised: Linearised, index: int, tol: float) -> Array | None:
        method, moments = self.method, linearised.terms[index]
        effect, scale = method.norms.b[index], method.norms.sigma_b[index]
        if method.name != "DAStau" or (effect.is_linear and scale.is_linear):
            return None
        dim, (lam, nu) = len(moments.inverse), self._moments[index]
        if dim == 1:
            leverage = moments.inverse[0, 0] / lam
            noise = np.sqrt(np.maximum(moments.spread[0, 0] - nu * leverage**2, 0))
            ratio = scalar_tau(effect, scale, method.integration)(leverage, noise)
            return np.minimum(ratio, 1 / np.maximum(moments.variance, 1e-14))

        if index not in self._blocks:
            # The blocks whose T is solved depend on the design alone, not on the path of a fit.
            terms = self.problem.terms
            neutral = self.at([np.eye(w.dim) * np.sqrt(4 * w.resolution) for w in terms]).terms
            for t, each in enumerate(neutral):
                if terms[t].dim > 1:
                    own = method.norms.b[t], method.norms.sigma_b[t], method.integration
                    self._blocks[t] = BlockCalibrator(*own, each)
        return self._blocks[index].ratios(moments, tol)
