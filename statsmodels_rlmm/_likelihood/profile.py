"""The range of a function of the variances over a likelihood region.

In the deviance, let Q stand for ``y' P y``. Estimates that maximise no likelihood get
the deviance to be expected if they were true, which is least at them: ``Q = trace(S V)``
with their V.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import optimize

from .._covariance.negligible import PROFILE_LEVERAGE
from .._design import Array
from .._problem import WorkingState
from .._solver import COMPLEX_STEP
from .deviance import Deviance, Sample
from .information import Information
from .traces import Spectrum

# Takes sigma**2 and the terms' relative working covariances, as a batch, to (batch, m) values.
Targets = Callable[[Array, list[Array]], Array]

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
        self._ridges = [PROFILE_LEVERAGE * each.min() for each in resolution]
        errors = [
            each * min(np.sqrt(2 / term.positions.shape[1]), 0.5)
            for each, term in zip(resolution, problem.terms, strict=True)
        ]
        lifted = replace(state, factors=spectrum.at_least(errors).roots())
        self.centre = Information(sample, lifted)
        self._least = self._deviance(1.0, state.factors)[0]

    def targets(self, function: Targets, point: Array) -> tuple[Array, Array]:
        """Return the values of some targets at a point, and their (coordinates, m) slopes."""
        scale, factors, slopes = self._at(point)
        step = 1j * COMPLEX_STEP
        covariances = [u @ u.T + step * own for u, own in zip(factors, slopes, strict=True)]
        scales = self._state.sigma**2 * scale * (1 + step * self.centre.inverse_root[:, -1])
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

        value, slope = self.targets(function, np.zeros(len(self.centre.inverse_root)))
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
        terms, root = self._sample.problem.terms, self.centre.inverse_root
        factors, slopes, start = [np.empty(0)] * len(terms), [np.empty(0)] * len(terms), 0
        for t, (basis, parameters) in self.centre.structures.items():
            own, shape = root[:, start : start + len(parameters)], terms[t].shape
            moved, start = parameters + point @ own, start + len(parameters)
            factors[t] = basis @ shape.factor(moved)
            slopes[t] = np.einsum("ab,bij->aij", own, basis @ shape.jacobian(moved) @ basis.T)
        return float(np.exp(np.clip(point @ root[:, -1], -50, 50))), factors, slopes

    def _excess(self, point: Array) -> tuple[float, Array]:
        """Return the deviance above its minimum, and its gradient."""
        scale, factors, slopes = self._at(point)
        deviance, by_scale, by_term = self._deviance(scale, factors)
        gradient = by_scale * self.centre.inverse_root[:, -1]
        for own, each in zip(slopes, by_term, strict=True):
            gradient = gradient + np.einsum("aij,ij->a", own, each)
        return deviance - self._least, gradient

    def _deviance(self, scale: float, factors: list[Array]) -> tuple[float, float, list[Array]]:
        """Return the deviance, and its slopes in ``log sigma**2`` and in each covariance."""
        spectrum = Spectrum.of(factors)
        sizes = [size + ridge for size, ridge in zip(spectrum.sizes, self._ridges, strict=True)]
        spectrum, dof = replace(spectrum, sizes=sizes), self._sample.dof
        sums, squares, moments = (self._found if self._observed else self._expected)(spectrum)
        gradients = [
            undo @ (leverage - moment / scale) @ undo.T
            for undo, leverage, moment in zip(
                spectrum.roots(-0.5), sums.leverages, moments, strict=True
            )
        ]
        return (
            dof * np.log(scale) + float(sums.logdet) + squares / scale,
            dof - squares / scale,
            gradients,
        )

    def _found(self, spectrum: Spectrum) -> tuple[Deviance, float, list[Array]]:
        """Return the sums, Q and each term's sum of ``u u'``, over the estimate of sigma**2."""
        sums, scale = Deviance(self._sample, spectrum.roots()), self._state.sigma**2
        return sums, float(sums.squares / scale), [each / scale for each in sums.effect_squares]

    def _expected(self, spectrum: Spectrum) -> tuple[Deviance, float, list[Array]]:
        """Return the expectations of `_found`, when the true H is ``H + G F G'``."""
        pairs = zip(spectrum.roots(-0.5), self._state.factors, strict=True)
        changes = [undo.T @ u @ u.T @ undo - np.eye(len(u)) for undo, u in pairs]
        sums = Deviance(self._sample, spectrum.roots(), changes=dict(enumerate(changes)))
        squares = self._sample.dof + sum(map(np.vdot, changes, sums.leverages))
        return sums, squares, list(map(np.add, sums.leverages, sums.products))
