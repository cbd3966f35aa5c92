"""The Jacobian of all the estimating equations, and the influence that it implies.

The variance parameters are log sigma and the terms' free coordinates. They add a thin
border to the effects' Jacobian H:

    [ -H   B ]  effects equations
    [  C'  D ]  sigma's and the terms' equations

C is analytic. B and D, with tau and T moving along, are central differences in the few variance
parameters, so the cost is linear in the rows.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._common.design import Array
from .._estimator.consistency.linearisation import Calibration, Linearised, Lineariser
from .._estimator.equations import ScaleEquation, TermEquation
from .._solver import blocks
from ..norms._kernel import Kernel
from .effects_jacobian import EffectsJacobian

_STEP = 1e-4


def sigma_summands(
    norm: Kernel, eta: Array, standardised: Array, tau: Array
) -> tuple[Array, Array]:
    """Return each row's summand and its derivative in the standardised residual."""
    eta, tau, _ = np.broadcast_arrays(eta, tau, standardised)
    summands, slopes = np.empty((2, len(tau)))
    for part in blocks.chunks(len(tau), 2):
        equation = ScaleEquation(norm, standardised[part] / tau[part], eta[part] * tau[part] ** 2)
        summands[part], slopes[part] = equation.summands()
    slopes /= tau
    return summands, slopes


class Jacobian:
    """First-order changes in the fixed effects and the variance parameters.

    Attributes
    ----------
    size : int
        The number of variance parameters. Those on the boundary are held fixed and left out.
    """

    def __init__(self, effects: EffectsJacobian, lineariser: Lineariser) -> None:
        self.effects, self.lineariser = effects, lineariser
        self.problem, self.method = effects.problem, effects.method
        self._terms = list(zip(effects.parametrisations, effects.coordinates, strict=True))
        self._free = [term.free(x) for term, x in self._terms]
        self.size = 1 + sum(int(free.sum()) for free in self._free)

        linearised = lineariser.at(effects.factors)
        calibration = lineariser.calibrate(linearised)
        sides = self._term_equations(effects.unknowns, linearised, calibration)
        self._sigma_summands, self._sigma_slopes = self._sigma_equation(
            effects.standardised, calibration.tau
        )
        self._term_summands: list[Array] = []
        gradients = [-self.problem.score(effects.factors, self._sigma_slopes)[None]]
        for t, side in enumerate(sides):
            summands, slopes = self._differentiate_term(t, side)
            self._term_summands.append(summands)
            gradients.append(np.zeros((len(slopes), len(effects.unknowns))))
            gradients[-1][:, self.problem.terms[t].positions] = slopes
        self._probes = np.array([effects.hessian.solve(row) for row in np.vstack(gradients)])

        def equations(sigma: float, coordinates: list[Array], factors: list[Array]) -> Array:
            state = (linearised, calibration) if sigma != effects.sigma else None
            return self._projected_equations(effects.sigma / sigma, coordinates, factors, state)

        border = self._differentiate(equations).T
        n_fixed = self.problem.layout.n_fixed
        self._fixed_border = border[:n_fixed]
        sizes = np.abs(border[n_fixed:]).max(axis=1) + 1e-300
        self._response = -np.linalg.pinv(border[n_fixed:] / sizes[:, None], 1e-11) / sizes

    def derivative(self, function: Callable[[float, list[Array]], Array]) -> Array:
        """Differentiate ``function(sigma, working factors)``; the parameter is the first axis."""
        return self._differentiate(lambda sigma, _, factors: function(sigma, factors))

    @cached_property
    def fixed_cov_slopes(self) -> Array:
        """The (size, p, p) derivatives of the model-based covariance of the fixed effects."""
        transform, lineariser = self.problem.fixed_transform, self.lineariser

        def covariance(sigma: float, factors: list[Array]) -> Array:
            return sigma**2 * lineariser.split(lineariser.system(factors).fixed_inverse())[1]

        return transform @ self.derivative(covariance) @ transform.T

    @cached_property
    def variance_influence(self) -> Array:
        """``-J^-1 f_i`` for the variance parameters, (size, n); f_i is row i's share of F."""
        scores = self.effects.row_scores(self._probes)
        scores[0] += self._sigma_summands
        scores[1:] += np.vstack(
            [self.effects.share(*pair) for pair in enumerate(self._term_summands)]
        )
        return self._response @ scores

    def fixed_influence(self) -> Array:
        """Return ``-J^-1 f_i`` for the fixed effects in the user's units, (p, n)."""
        scores = self.effects.row_scores(self.effects.fixed_rows)
        return self.effects.fixed_units @ (scores + self._fixed_border @ self.variance_influence)

    def sensitivity(self) -> tuple[Array, Array]:
        """Return the derivatives in y of the fixed effects, (p, n), and variance parameters."""
        effects = self.effects
        variance = effects.along_rows(self._probes) * effects.slope
        variance[0] += self._sigma_slopes
        variance = self._response @ variance
        fixed = effects.fixed_pulls * effects.slope
        fixed = effects.fixed_units @ (fixed + self._fixed_border @ variance)
        by_response = self.problem.weigh(np.full(fixed.shape[1], 1 / effects.sigma))
        return fixed * by_response, variance * by_response

    def _differentiate(self, function: Callable[[float, list[Array], list[Array]], Array]) -> Array:
        sigma, coordinates, factors = (
            self.effects.sigma,
            self.effects.coordinates,
            self.effects.factors,
        )
        up, down = (function(sigma * np.exp(h), coordinates, factors) for h in (_STEP, -_STEP))
        slopes = [(up - down) / (2 * _STEP)]
        for t, (term, centre) in enumerate(self._terms):
            for direction in np.diag(term.units(centre))[self._free[t]]:
                values = []
                for h in (_STEP, -_STEP):
                    moved, changed = list(coordinates), list(factors)
                    moved[t] = centre + h * direction
                    changed[t] = term.factor(moved[t])
                    values.append(function(sigma, moved, changed))
                slopes.append((values[0] - values[1]) / (2 * _STEP))
        return np.array(slopes)

    def _projected_equations(
        self,
        shrink: float,
        coordinates: list[Array],
        factors: list[Array],
        state: tuple[Linearised, Calibration] | None,
    ) -> Array:
        """Return the equations with the effects eliminated, the fixed effects' rows first."""
        effects, problem = self.effects, self.problem
        if state is None:
            linearised = self.lineariser.at(factors)
            state = linearised, self.lineariser.calibrate(linearised)
        unknowns = shrink * effects.unknowns
        standardised = problem.residuals(factors, effects.sigma * effects.unknowns)
        standardised *= shrink / effects.sigma
        # The effects equations are linearised in psi, to agree with H at a kink.
        score = effects.score(factors, standardised - effects.standardised)
        score -= effects.penalise(unknowns - effects.unknowns)
        values = [self._sigma_equation(standardised, state[1].tau)[0].sum(keepdims=True)]
        for t, side in enumerate(self._term_equations(unknowns, *state)):
            residual = effects.parametrisations[t].residual(
                coordinates[t], side.observed, side.expected
            )
            values.append(residual[self._free[t]])
        return np.hstack([effects.fixed_rows @ score, np.hstack(values) + self._probes @ score])

    def _sigma_equation(self, standardised: Array, tau: Array) -> tuple[Array, Array]:
        return sigma_summands(self.method.norms.sigma_e, self.effects.eta, standardised, tau)

    def _term_equations(
        self, unknowns: Array, linearised: Linearised, calibration: Calibration
    ) -> list[TermEquation]:
        return [
            TermEquation(
                self.method, t, unknowns[term.positions], calibration.block_variance(linearised, t)
            )
            for t, term in enumerate(self.problem.terms)
        ]

    def _differentiate_term(self, term: int, side: TermEquation) -> tuple[Array, Array]:
        """Return each block's summand, (equations, blocks), and its gradient in the block."""
        parametrisation, coordinates = self._terms[term]
        maps = parametrisation.residual_slopes(coordinates, side.observed, side.expected)
        return side.summands(*(each[self._free[term]] for each in maps))
