"""The estimating equation of the residual model's parameters. The robust form is our own.

It is REML's (see `_likelihood/residual_score.py`), with ``e_t e_s - P_ts`` replaced by

    t = s:   w(e_t / tau_t) (e_t**2 - kappa tau_t**2) / c,   c = E[w(z)(z**2 - kappa)(z**2 - 1)] / 2
    t != s:  q_t q_s - P_ts,   q_t = sqrt(P_tt) psi(e_t/tau_t) / lambda

Both parts have REML's slope at the normal distribution, so the Gaussian information serves.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._covariance.negligible import VANISHED_ERROR
from ..._design import Array, Residual
from ..._likelihood.residual_score import Hat
from ..._problem import Problem
from ...norms._kernel import Kernel
from ...norms._settings import NormSet
from ..consistency.linearisation import Lineariser
from ..consistency.scalar_tau import NORMAL_GRID, NORMAL_MASS
from ..estimates import Estimates, to_working


@dataclass(frozen=True, eq=False)
class Scored:
    """A fit for known errors, and the equation of their parameters there."""

    problem: Problem
    estimates: Estimates
    tol: float  # of that fit
    innovations: Array  # e
    scaled: Array  # e / tau
    score: Array
    information: Array  # as if the effects were known, with sigma projected out
    has_vanished: bool  # whether some rows' errors are negligible beside their random effects

    @classmethod
    def of(cls, lineariser: Lineariser, estimates: Estimates) -> Scored:
        problem, method = lineariser.problem, lineariser.method
        state, eta = to_working(problem, estimates), method.design_weights
        hat = Hat(problem, state.factors, not lineariser.known_fixed, lineariser.gram, eta)
        scaled = innovations = problem.residuals(state.factors, state.unknowns) / state.sigma
        if method.classical:
            score = hat.gradient(scaled)
        else:
            tau, psi_e = lineariser.tau(lineariser.at(state.factors)), method.norms.e
            scaled = innovations / tau
            roots = np.sqrt(np.maximum(1 - hat.leverage, 0)) / psi_e.moments(1)[0]
            diagonal = np.square(tau) * _chi(method.norms.sigma_e, scaled)
            score = hat.score(diagonal, roots * psi_e.psi(scaled))
        weights = np.ones(len(scaled)) if eta is None else eta
        single, double = problem.design.residual.traces(weights)
        information = (double - np.outer(single, single) / weights.sum()) / 2
        has_vanished = bool(hat.random_leverage.max() > 1 - VANISHED_ERROR)
        return cls(
            problem, estimates, method.tol, innovations, scaled, score, information, has_vanished
        )

    @property
    def residual(self) -> Residual:
        return self.problem.design.residual

    @property
    def phi(self) -> Array:
        return self.residual.phi

    @property
    def free(self) -> Array:
        """The mask of the parameters that the score does not press against a bound."""
        least, most = self.residual.bounds
        return np.where(self.score > 0, self.phi < most, self.phi > least)

    def update(self, free: Array) -> Array:
        """Return the step of Fisher scoring for the `free` parameters."""
        information = self.information[np.ix_(free, free)]
        units = np.sqrt(np.diag(information) + 1e-300)
        relative = information / np.outer(units, units) + 1e-12 * np.eye(len(units))
        return np.linalg.solve(relative, self.score[free] / units) / units


def _chi(norm: Kernel, scaled: Array) -> Array:
    """Return ``w(t) (t**2 - kappa) / c``."""
    z, kappa = NORMAL_GRID, norm.kappa(1)
    slope = NORMAL_MASS @ (norm.weight(z) * (z**2 - kappa) * (z**2 - 1)) / 2
    return norm.weight(scaled) * (np.square(scaled) - kappa) / slope


def variance_ratios(norms: NormSet) -> tuple[float, float]:
    """Return the variances over REML's, at the normal, of a delta and of a correlation."""
    lam, nu = norms.e.moments(1)
    return float(NORMAL_MASS @ _chi(norms.sigma_e, NORMAL_GRID) ** 2 / 2), (nu / lam**2) ** 2
