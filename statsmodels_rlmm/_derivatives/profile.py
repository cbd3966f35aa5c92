"""The range of a function of the variances over a likelihood region.

The deviance is ``dof log sigma**2 + log|H| + log|X' H^-1 X| + Q / sigma**2``, without the third
term under ML. For the data, ``Q = y' P y``. Estimates that maximise no likelihood get the deviance
to be expected if they were true, which is least at them: ``Q = trace(S V)`` with their V.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import optimize

from .._common.design import Array
from .._estimator.estimates import WorkingState
from .._solver import COMPLEX_STEP
from .information import Information
from .traces import BlockSums, Sample, Spectrum

# Takes sigma**2 and the terms' relative working covariances, as a batch, to (batch, m) values.
Targets = Callable[[Array, list[Array]], Array]

_RIDGE = 1e-5  # the least leverage; the gradient's rounding error is 1e-16 over its square
_TOL = 1e-5  # of a search, in standard errors and in deviance
_MAX_STEPS = 200
_REACH = 1e4  # in standard errors; a search that leaves no deviance behind must end somewhere


class Profile:
    """The deviance in coordinates in which it is roughly the squared distance from the centre.

    The centre is the estimates, or one standard error from the boundary if they are nearer. On the
    boundary the parameters of a shape have no slope, so a search could not leave it.
    """

    def __init__(self, sample: Sample, state: WorkingState, observed: bool) -> None:
        self._sample, self._state, self._observed = sample, state, observed
        problem, spectrum = sample.problem, Spectrum.of(state.factors)
        resolution = spectrum.resolution(sample)
        self._ridges = [_RIDGE * each.min() for each in resolution]
        errors = [
            each * min(np.sqrt(2 / term.positions.shape[1]), 0.5)
            for each, term in zip(resolution, problem.terms, strict=True)
        ]
        lifted = replace(state, factors=spectrum.at_least(errors).roots())
        self.centre = Information(sample, lifted)
        if observed:
            self._products = problem.layout.project(problem.values / state.sigma)
            self._squares = float(np.square(problem.values / state.sigma).sum())
        self._least = self._deviance(1.0, state.factors)[0]

    def targets(self, function: Targets, point: Array) -> tuple[Array, Array]:
        """Return the values of some targets at a point, and their (coordinates, m) slopes."""
        scale, factors, slopes = self._at(point)
        step = 1j * COMPLEX_STEP
        covariances = [u @ u.T + step * own for u, own in zip(factors, slopes, strict=True)]
        scales = self._state.sigma**2 * scale * (1 + step * self.centre.shocks[:, -1])
        values = function(scales, covariances)
        return values[0].real, values.imag / COMPLEX_STEP

    def extreme(self, function: Targets, index: int, sign: int, level: float) -> float:
        """Return a target's largest (`sign` 1) or smallest value where the deviance is in `level`.

        It is NaN if the search fails.
        """

        @lru_cache(maxsize=1)
        def evaluate(key: bytes) -> tuple[float, Array, float, Array]:
            point = np.frombuffer(key)
            value, slopes = self.targets(function, point)
            return value[index], slopes[:, index], *self._excess(point)

        value, slope = self.targets(function, np.zeros(len(self.centre.shocks)))
        length, reach = np.linalg.norm(slope[:, index]) + 1e-300, np.sqrt(level)
        # With this factor, the Lagrangian's Hessian starts as SLSQP's first guess, the identity.
        factor = -sign * reach / length
        room = {
            "type": "ineq",
            "fun": lambda point: level - evaluate(point.tobytes())[2],
            "jac": lambda point: -evaluate(point.tobytes())[3],
        }
        for share in (1, 0.3, 0):  # of the Wald step
            found = optimize.minimize(
                lambda point: factor * (evaluate(point.tobytes())[0] - value[index]),
                -share * factor * slope[:, index],
                jac=lambda point: factor * evaluate(point.tobytes())[1],
                method="SLSQP",
                bounds=[(-_REACH, _REACH)] * len(slope),
                constraints=room,
                options={"ftol": _TOL, "maxiter": _MAX_STEPS},
            )
            if found.success:
                return float(value[index] + found.fun / factor)
        return np.nan

    def _at(self, point: Array) -> tuple[float, list[Array], list[Array]]:
        """Return sigma**2 over its estimate, the factors, and their covariances' slopes."""
        terms, shocks = self._sample.problem.terms, self.centre.shocks
        factors, slopes, start = [np.empty(0)] * len(terms), [np.empty(0)] * len(terms), 0
        for t, (basis, parameters) in self.centre.structures.items():
            own, shape = shocks[:, start : start + len(parameters)], terms[t].shape
            moved, start = parameters + point @ own, start + len(parameters)
            factors[t] = basis @ shape.factor(moved)
            slopes[t] = np.einsum("ab,bij->aij", own, basis @ shape.jacobian(moved) @ basis.T)
        return float(np.exp(np.clip(point @ shocks[:, -1], -50, 50))), factors, slopes

    def _excess(self, point: Array) -> tuple[float, Array]:
        """Return the deviance above its minimum, and its gradient."""
        scale, factors, slopes = self._at(point)
        deviance, by_scale, by_term = self._deviance(scale, factors)
        gradient = by_scale * self.centre.shocks[:, -1]
        for own, each in zip(slopes, by_term, strict=True):
            gradient = gradient + np.einsum("aij,ij->a", own, each)
        return deviance - self._least, gradient

    def _deviance(self, scale: float, factors: list[Array]) -> tuple[float, float, list[Array]]:
        """Return the deviance, and its slopes in ``log sigma**2`` and in each covariance."""
        spectrum = Spectrum.of(factors)
        sizes = [size + ridge for size, ridge in zip(spectrum.sizes, self._ridges, strict=True)]
        spectrum, dof = replace(spectrum, sizes=sizes), self._sample.dof
        sums, squares, moments = (self._found if self._observed else self._expected)(spectrum)
        logdet = sums.system.logdet()
        if not self._sample.reml:
            logdet = logdet + np.linalg.slogdet(sums.system.fixed_inverse())[1]
        gradients = [
            undo @ (leverage - moment / scale) @ undo.T
            for undo, leverage, moment in zip(
                spectrum.roots(-0.5), sums.leverages, moments, strict=True
            )
        ]
        return dof * np.log(scale) + logdet + squares / scale, dof - squares / scale, gradients

    def _found(self, spectrum: Spectrum) -> tuple[BlockSums, float, list[Array]]:
        """Return the sums, Q and each term's sum of ``u u'``, over the estimate of sigma**2."""
        problem, roots = self._sample.problem, spectrum.roots()
        sums = BlockSums(self._sample, roots)
        score = problem.layout.scale(problem.by_part(roots), self._products, transpose=True)
        unknowns = sums.system.solve(score)
        effects = [unknowns[term.positions] for term in problem.terms]
        return sums, self._squares - score @ unknowns, [u @ u.T for u in effects]

    def _expected(self, spectrum: Spectrum) -> tuple[BlockSums, float, list[Array]]:
        """Return the expectations of `_found`, when the true H is ``H + G F G'``."""
        pairs = zip(spectrum.roots(-0.5), self._state.factors, strict=True)
        changes = [undo.T @ u @ u.T @ undo - np.eye(len(u)) for undo, u in pairs]
        sums = BlockSums(self._sample, spectrum.roots(), dict(enumerate(changes)))
        squares = self._sample.dof + sum(map(np.vdot, changes, sums.leverages))
        return sums, squares, list(map(np.add, sums.leverages, sums.products))
