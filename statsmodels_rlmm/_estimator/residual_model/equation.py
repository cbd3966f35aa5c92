"""The estimating equation of the residual model's parameters. The robust form is our own.

It is REML's (see `_likelihood/residual_score.py`), with ``e_t e_s - P_ts`` replaced by

    t = s:   w(e_t / tau_t) (e_t**2 - kappa tau_t**2) / c,   c = E[w(z)(z**2 - kappa)(z**2 - 1)] / 2
    t != s:  q_t q_s - P_ts,   q_t = sqrt(P_tt) psi(e_t/tau_t) / lambda

Both parts have REML's slope at the normal distribution, so the Gaussian information serves.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._covariance.negligible import VANISHED_ERROR
from ..._design import Array, Residual
from ..._likelihood.residual_score import Hat
from ..._problem import Problem
from ...norms._kernel import Kernel
from ...norms._settings import NormSet
from ..consistency.methods import lineariser_of
from ..consistency.scalar_tau import NORMAL_GRID, NORMAL_MASS
from ..estimates import Estimates, to_working
from ..method import Method


class Scored:
    """A fit for known errors, and the equation of their parameters there."""

    def __init__(self, problem: Problem, method: Method, estimates: Estimates) -> None:
        self.problem, self.method, self.estimates = problem, method, estimates
        self._lineariser, self._state = (
            lineariser_of(problem, method),
            to_working(problem, estimates),
        )

    @cached_property
    def innovations(self) -> Array:
        """e."""
        return self.problem.residuals(self._state.factors, self._state.unknowns) / self._state.sigma

    @cached_property
    def tau(self) -> Array:
        return self._lineariser.tau(self._lineariser.at(self._state.factors))

    @cached_property
    def score(self) -> Array:
        if self.method.classical:
            return self._hat.gradient(self.innovations)
        norms, scaled = self.method.norms, self.innovations / self.tau
        roots = np.sqrt(np.maximum(1 - self._hat.leverage, 0)) / norms.e.moments(1)[0]
        diagonal = np.square(self.tau) * _chi(norms.sigma_e, scaled)
        return self._hat.score(diagonal, roots * norms.e.psi(scaled))

    @cached_property
    def information(self) -> Array:
        """The Gaussian information as if the effects were known, with sigma projected out."""
        eta = self.method.design_weights
        weights = np.ones(self.problem.layout.nobs) if eta is None else eta
        single, double = self.residual.traces(weights)
        return (double - np.outer(single, single) / weights.sum()) / 2

    @property
    def has_vanished(self) -> bool:
        """Whether some rows' errors are negligible beside their random effects."""
        return bool(self._hat.random_leverage.max() > 1 - VANISHED_ERROR)

    @cached_property
    def _hat(self) -> Hat:
        own, eta = self._lineariser, self.method.design_weights
        return Hat(self.problem, self._state.factors, not own.known_fixed, own.gram, eta)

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


def phi_variance_ratios(residual: Residual, norms: NormSet) -> Array:
    """Return the one of `variance_ratios` that belongs to each parameter of a residual model."""
    return np.where(np.arange(residual.size) < residual.n_scales, *variance_ratios(norms))
