"""The fixed-point update of sigma and the terms' covariances. Nothing here changes its inputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._covariance.coordinates import Parametrisation
from ..._covariance.scoring import Scoring
from ..._design import Array
from ..._problem import Problem, ZeroScaleError
from ..._solver import blocks
from ..consistency.linearisation import Calibration, Lineariser
from ..equations import ScaleEquation, TermEquation
from .effects import Effects
from .local_steps import solve_lagging_clusters

Coordinates = Sequence[Parametrisation | Scoring]

_MANY_ROWS = 10_000  # beyond, calibrations are costly, and tau and T are interpolated anyway
_MOST_ROUNDING = 1e-2  # with more rounding error in the update, the residuals count as zero
_MOST_STEPS = 200  # of the effects, at one point
_LARGE_STEP = 0.02  # of the effects; after it, sigma may be far from its root
_SIGMA_FAR = 0.1  # in log sigma; effects solved at such a sigma would downweight the wrong rows
_PROGRESS, _PATIENCE = 0.7, 8  # steps that do not shrink by this share for so long are cycling
_FIRST_CAUTION, _MORE_CAUTION = 0.02, 4  # and then lean towards reweighting


def is_large(problem: Problem) -> bool:
    """Say whether calibrations are so costly that more is left to them, and they may lag."""
    return problem.layout.nobs > _MANY_ROWS


class Point:
    """The terms' covariances at the coordinates `target`, whose first entry is log sigma.

    Attributes
    ----------
    theta : ndarray
        The terms' coordinates, with whatever has collapsed on its floor.
    units, free, logarithmic : ndarray
        For log sigma and each of them: the size of a large change, whether it is off the
        boundary, and whether it is the logarithm of a standard deviation.
    rounding : float
        The rounding error of the update, which grows with the ratios of the variances.
    """

    def __init__(
        self, lineariser: Lineariser, problem: Problem, terms: Coordinates, target: Array
    ) -> None:
        self.lineariser, self.problem, self.terms = lineariser, problem, terms
        pieces = np.split(target, np.cumsum([1, *(term.size for term in terms)]))[1:-1]
        self.pieces = [term.settle(piece) for term, piece in zip(terms, pieces, strict=True)]
        pairs = list(zip(terms, self.pieces, strict=True))
        self.theta = np.concatenate([[], *self.pieces])
        self.factors = [term.factor(piece) for term, piece in pairs]
        self.units = np.hstack([1.0, *(term.units(piece) for term, piece in pairs)])
        self.free = np.hstack([True, *(term.free(piece) for term, piece in pairs)])
        self.logarithmic = np.hstack([False, *(term.logarithmic for term in terms)])
        sizes = zip(self.factors, problem.terms, strict=True)
        ratios = (float(np.square(u).sum()) / term.sampling_variance for u, term in sizes)
        self.rounding = 1e-15 * max(ratios, default=0)
        if self.rounding > _MOST_ROUNDING:
            raise ZeroScaleError
        self.linearised = lineariser.at(self.factors)

    def size(self, change: Array) -> float:
        """Return the largest entry of a change in the free coordinates, in their units."""
        return float(np.abs(change / self.units)[self.free].max())

    def calibrate(self, tol: float) -> Calibration:
        return replace(self.lineariser.calibrate(self.linearised, tol), coordinates=self.theta)

    def drift(self, calibration: Calibration) -> float:
        """Return how far the factors have moved since tau and T were calibrated."""
        return float(np.abs((self.theta - calibration.coordinates) / self.units[1:]).max(initial=0))


@dataclass(frozen=True, eq=False)
class State:
    """All that the equations depend on."""

    point: Point
    sigma: float
    effects: Effects
    calibration: Calibration

    @property
    def x(self) -> Array:
        """Log sigma and the terms' coordinates."""
        return np.append(np.log(self.sigma), self.point.theta)

    def with_sigma_step(self, step: float) -> State:
        sigma = self.sigma * float(np.exp(step))
        if sigma <= self.point.problem.response.rounding:
            raise ZeroScaleError
        return replace(self, sigma=sigma)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The change in `state.x` that one fixed-point step would make."""

    state: State
    update: Array
    rates: Array  # roughly how fast each update falls as its coordinate grows
    terms: Coordinates  # for the next point: they know which bounds this update met


def evaluate(state: State, tol: float) -> Evaluation:
    """Solve the effects equations to within `tol`, and return the update there."""
    return update_at(*solve_effects(state, tol))


def solve_effects(state: State, tol: float) -> tuple[State, float]:
    """Step until the effects move by less than `tol` and sigma is near its root.

    Also return the `sigma_step` that remains.
    """
    point, caution, lowest, idle = state.point, 0.0, np.inf, 0
    for _ in range(_MOST_STEPS):
        effects = state.effects.step(point.factors, state.sigma, caution)
        state = replace(state, effects=solve_lagging_clusters(effects, state.sigma))
        done = effects.distance < tol + point.rounding
        step = sigma_step(state) if done or effects.distance > _LARGE_STEP else 0.0
        if abs(step) > _SIGMA_FAR:
            state = state.with_sigma_step(step)
        elif done:
            return state, step
        elif effects.distance < _PROGRESS * lowest:
            lowest, idle = effects.distance, 0
        elif (idle := idle + 1) % _PATIENCE == 0:
            caution = min(max(_MORE_CAUTION * caution, _FIRST_CAUTION), 1)
    return state, sigma_step(state)


def sigma_step(state: State, newton: bool = True) -> float:
    """Return Newton's step, or the fixed-point update, of log sigma for the present residuals."""
    method, tau = state.effects.method, state.calibration.tau
    eta, scale = method.design_weights, state.calibration.tau_ratio(state.point.linearised)
    sides = np.zeros(4)
    for rows in blocks.chunks(len(tau)):
        mass = np.square(tau[rows]) if eta is None else eta[rows] * np.square(tau[rows])
        scaled = state.effects.residuals[rows] / (state.sigma * scale * tau[rows])
        sides += ScaleEquation(method.norms.sigma_e, scaled, mass).sides()
    return float(ScaleEquation.step(sides, newton))


def term_equations(state: State, step: float) -> tuple[list[TermEquation], Calibration]:
    """Evaluate the terms' equations at the sigma that a `step` of its logarithm leads to.

    In large data a part of DASscore's T is added to the calibration, which is therefore returned.
    """
    point, effects, calibration = state.point, state.effects, state.calibration
    lineariser, linearised = point.lineariser, point.linearised
    nu = lineariser.psi_variances(linearised, effects.psi, effects.penalty_gradient)
    nu /= np.exp(2 * step)
    if is_large(point.problem):
        linearised, calibration = lineariser.with_lagging_psi_variances(linearised, calibration, nu)
    else:
        linearised = lineariser.with_psi_variances(linearised, nu)
    sigma = state.sigma * np.exp(step)
    return [
        lineariser.term_equation(linearised, calibration, t, effects.unknowns[w.positions] / sigma)
        for t, w in enumerate(point.problem.terms)
    ], calibration


def update_at(state: State, step: float) -> Evaluation:
    """Return the update for the effects as they are, given their `sigma_step`."""
    equations, calibration = term_equations(state, step)
    updates, rates, terms = [np.array([step])], [np.ones(1)], []
    for term, piece, sides in zip(state.point.terms, state.point.pieces, equations, strict=True):
        update, following = term.update(piece, sides)
        updates.append(update)
        rates.append(term.rates(sides.signal))
        terms.append(following)
    state = replace(state, calibration=calibration)
    return Evaluation(state, np.concatenate(updates), np.concatenate(rates), terms)
