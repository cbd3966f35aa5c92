"""The Jacobian of all the estimating equations, and the influence that it implies.

The variance parameters are log sigma and the terms' free coordinates. They add a thin
border to the effects' Jacobian H:

    [ -H   B ]  effects equations
    [  C'  D ]  sigma's and the terms' equations

C is analytic. B and D, with tau and T moving along, are central differences in the few variance
parameters, so the cost is linear in the rows. DASscore's observed variances of psi are further
parameters, each with the equation ``sum of (numerator - nu * denominator) = 0``.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._design import Array
from .._estimator.consistency.linearisation import Calibration, Linearised, Lineariser
from .._estimator.equations import ScaleEquation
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
        if effects.problem.has_residual_model:
            raise ValueError(
                "This needs robustlmm's Jacobian of the estimating equations, which leaves out the "
                "parameters of sigma_formula and corr_formula. With those, use "
                "df_method='satterthwaite' for tests, and the bootstrap or the deletion measures "
                "of get_influence(groups=True) to see what the estimates depend on."
            )
        self.effects, self.lineariser = effects, lineariser
        self.problem, self.method = effects.problem, effects.method
        self._terms = list(zip(effects.parametrisations, effects.coordinates, strict=True))
        self._free = [term.free(x) for term, x in self._terms]
        self.size = 1 + sum(int(free.sum()) for free in self._free)

        linearised = lineariser.at(effects.factors)
        nu = lineariser.psi_variances(linearised, effects.psi, effects.penalty_gradient)
        linearised = lineariser.with_psi_variances(linearised, nu)
        calibration = lineariser.calibrate(linearised)
        self._probes = np.array(
            [effects.hessian.solve(row) for row in self._gradients(linearised, calibration, nu)]
        )

        def equations(
            sigma: float, coordinates: list[Array], factors: list[Array], nu: Array = nu
        ) -> Array:
            if sigma != effects.sigma:
                state = linearised, calibration
            else:
                moved = lineariser.with_psi_variances(lineariser.at(factors), nu)
                state = (
                    moved,
                    calibration if factors is effects.factors else lineariser.calibrate(moved),
                )
            return self._projected_equations(
                effects.sigma / sigma, coordinates, factors, nu, *state
            )

        columns, point = [*self._differentiate(equations)], (effects.coordinates, effects.factors)
        for step in _STEP * np.eye(len(nu)):
            up, down = (equations(effects.sigma, *point, nu + h) for h in (step, -step))
            columns.append((up - down) / (2 * _STEP))
        border, n_fixed = np.array(columns).T, self.problem.layout.n_fixed
        self._fixed_border = border[:n_fixed, : self.size]
        sizes = np.abs(border[n_fixed:]).max(axis=1) + 1e-300
        self._response = (
            -np.linalg.pinv(border[n_fixed:] / sizes[:, None], 1e-11)[: self.size] / sizes
        )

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
        scores[: len(self._row_summands)] += self._row_summands
        scores[len(self._row_summands) :] += np.vstack(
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
        variance[: len(self._row_slopes)] += self._row_slopes
        variance = self._response @ variance
        fixed = effects.fixed_directions * effects.slope
        fixed = effects.fixed_units @ (fixed + self._fixed_border @ variance)
        by_response = self.problem.whiten(np.full(fixed.shape[1], 1 / effects.sigma))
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

    def _gradients(self, linearised: Linearised, calibration: Calibration, nu: Array) -> Array:
        """Return C', with the rows' equations before each term's, and keep their summands."""
        effects, problem = self.effects, self.problem
        ratios = self.lineariser.psi_variance_terms(
            linearised, effects.psi, effects.penalty_gradient
        )
        misfits = [top - each * bottom for each, (top, bottom) in zip(nu, ratios, strict=True)]
        rows = [self._sigma_equation(effects.standardised, calibration.tau)]
        rows += [(misfit, 2 * effects.psi * effects.slope) for misfit in misfits[:1]]
        self._row_summands, self._row_slopes = map(np.array, zip(*rows, strict=True))
        gradients = [-problem.score(effects.factors, self._row_slopes)]
        self._term_summands: list[Array] = []
        for t, (term, coordinates) in enumerate(self._terms):
            place = problem.terms[t].positions
            sides = self.lineariser.term_equation(
                linearised, calibration, t, effects.unknowns[place]
            )
            maps = term.residual_slopes(coordinates, sides.observed, sides.expected)
            summands, slopes = sides.summands(*(each[self._free[t]] for each in maps))
            if misfits:
                summands = np.vstack([summands, misfits[1 + t]])
                slopes = np.vstack(
                    [slopes, 2 * effects.penalise(effects.penalty_gradient)[None, place]]
                )
            self._term_summands.append(summands)
            gradients.append(np.zeros((len(slopes), len(effects.unknowns))))
            gradients[-1][:, place] = slopes
        return np.vstack(gradients)

    def _projected_equations(
        self,
        shrink: float,
        coordinates: list[Array],
        factors: list[Array],
        nu: Array,
        linearised: Linearised,
        calibration: Calibration,
    ) -> Array:
        """Return the equations with the effects eliminated, the fixed effects' rows first."""
        effects, problem, lineariser = self.effects, self.problem, self.lineariser
        unknowns = shrink * effects.unknowns
        standardised = problem.residuals(factors, effects.sigma * effects.unknowns)
        standardised *= shrink / effects.sigma
        # psi is linearised, to agree with H at a kink.
        psi = effects.psi + effects.slope * (standardised - effects.standardised)
        penalty_gradient = effects.penalty_gradient + effects.penalise(unknowns - effects.unknowns)
        score = problem.score(factors, psi) - penalty_gradient
        pairs = zip(
            nu, lineariser.psi_variance_terms(linearised, psi, penalty_gradient), strict=True
        )
        misfits = [top.sum() - each * bottom.sum() for each, (top, bottom) in pairs]
        values = [self._sigma_equation(standardised, calibration.tau)[0].sum(), *misfits[:1]]
        for t, (term, _) in enumerate(self._terms):
            own = unknowns[problem.terms[t].positions]
            sides = lineariser.term_equation(linearised, calibration, t, own)
            residual = term.residual(coordinates[t], sides.observed, sides.expected)
            values += [*residual[self._free[t]], *misfits[1 + t : 2 + t]]
        return np.hstack([effects.fixed_rows @ score, values + self._probes @ score])

    def _sigma_equation(self, standardised: Array, tau: Array) -> tuple[Array, Array]:
        return sigma_summands(self.method.norms.sigma_e, self.effects.eta, standardised, tau)
