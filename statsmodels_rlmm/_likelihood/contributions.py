"""The log-likelihood split by row, and its derivatives, in working coordinates over sigma.

The parameters are the fixed effects, a step along each direction, and the residual variance.
The restricted log-likelihood is ``l(beta, theta) - log|X' V^-1 X| / 2 + p log(2 pi) / 2``.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from .._design import Array
from .._problem import Problem, WorkingState
from .marginal_inverse import Marginal
from .traces import Direction


class Contributions:
    """The likelihood around some fixed effects and variances, which need not maximise it."""

    def __init__(
        self, problem: Problem, state: WorkingState, directions: Sequence[Direction], reml: bool
    ) -> None:
        self._problem, self._directions, self._sigma = problem, directions, state.sigma
        self._marginal = Marginal(problem, state.factors, reml)
        self._resid = problem.residuals(state.factors, state.unknowns) / state.sigma
        self._solved = self._marginal.solve(self._resid)

    @cached_property
    def scores(self) -> Array:
        """The (parameters, n) terms of the gradient."""
        diagonals = np.array([self._marginal.diagonal(d) for d in (*self._directions, None)])
        variances = (self._solved_changes * self._resid - diagonals) / 2
        return np.vstack([self._marginal.solved_exog * self._resid, variances])

    @cached_property
    def expected(self) -> Array:
        return block_diag(self._fixed_information, self._traces / 2)

    @cached_property
    def observed(self) -> Array:
        """Minus the Hessian, for covariances that are linear in the parameters."""
        mixed = self._marginal.solved_exog @ self._changes.T
        variances = self._solved_changes @ self._changes.T - self._traces / 2
        return np.block([[self._fixed_information, mixed], [mixed.T, variances]])

    @property
    def covariance_gradients(self) -> list[Array]:
        """The gradient in each term's working covariance."""
        return self._marginal.gradients(self._solved)

    def contributions(self, clusters: Array) -> Array:
        """Split the log-likelihood by row; a cluster's rows share its determinant equally."""
        problem, constant = self._problem, np.log(2 * np.pi * self._sigma**2)
        shares = self._marginal.logdets(clusters) / np.bincount(clusters)
        deviance = constant + shares[clusters] + self._resid * self._solved
        deviance += np.log(problem.design.residual.variances)
        if self._marginal.reml:
            scaling = np.log(np.diag(problem.fixed_transform))
            logdet = np.linalg.slogdet(self._fixed_information)[1]
            deviance += (logdet - np.sum(2 * scaling + constant)) / len(deviance)
        return -deviance / 2

    @cached_property
    def _changes(self) -> Array:
        """``H_a H^-1 r`` for each variance parameter a."""
        changed = (self._marginal.times(d, self._solved) for d in self._directions)
        return np.array([*changed, self._solved])

    @cached_property
    def _solved_changes(self) -> Array:
        return self._marginal.solve(self._changes)

    @cached_property
    def _traces(self) -> Array:
        return self._marginal.traces(self._directions)

    @cached_property
    def _fixed_information(self) -> Array:
        return self._marginal.solved_exog @ self._problem.layout.exog
