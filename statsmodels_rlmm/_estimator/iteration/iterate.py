"""The current point of the robust iteration, and the fixed-point update there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._common.design import Array
from ..._common.threads import share
from ..._solver import blocks
from ..consistency.linearisation import Linearised, Lineariser
from ..coordinates import Parametrisation, parametrise
from ..equations import ScaleEquation, TermEquation
from ..estimates import WorkingState
from ..problem import Problem, ZeroScaleError
from .effects import Effects
from .local_steps import solve_lagging_clusters
from .scoring import Scoring, scoring_of

_MANY_ROWS = 10_000  # beyond, calibrations are costly, and tau and T are interpolated anyway
_FIRST_TOL = 1e-2  # of tau and T at the start
_DISPLACEMENT = 0.1  # how far the effects' root moves, in sigmas, for a unit step of a coordinate
_MOST_NOISE = 1e-2  # with more rounding error in the update, the residuals count as zero
_MOST_STEPS = 200  # of the effects, at one point
_LARGE_STEP = 0.02  # of the effects; after it, sigma may be far from its root
_SIGMA_FAR = 0.1  # in log sigma; effects solved at such a sigma would downweight the wrong rows
_PROGRESS, _PATIENCE = 0.7, 8  # steps that do not shrink by this share for so long are cycling
_FIRST_CAUTION, _MORE_CAUTION = 0.02, 4  # and then lean towards reweighting


@dataclass(frozen=True, eq=False)
class Update:
    """The update of each coordinate, and roughly how fast it falls as the coordinate grows."""

    values: Array
    rates: Array


class Iterate:
    """Log sigma and the terms' coordinates, with the effects and the calibration that follow.

    Attributes
    ----------
    x : ndarray
        The coordinates; `units` gives the size of a large change in each.
    is_large : bool
        Whether calibrations are so costly that more is left to them, and they may lag further.
    free : ndarray
        Which of them are not held on the boundary.
    sigma_step : float
        The step that takes log sigma to the root of its equation, for the current residuals.
    largest : float
        The largest change of a residual or an effect in the last step, in units of sigma.
    noise : float
        The rounding error of the update, which grows with the ratios of the variances.
    """

    x: Array
    factors: list[Array]
    _linearised: Linearised

    def __init__(self, lineariser: Lineariser, problem: Problem, start: WorkingState) -> None:
        self.problem, self.lineariser, self.method = problem, lineariser, lineariser.method
        self.is_large = problem.layout.nobs > _MANY_ROWS
        coordinates = scoring_of if self.method.has_scores else parametrise
        self._terms: list[Parametrisation | Scoring] = [coordinates(term) for term in problem.terms]
        self._cuts = np.cumsum([1, *(term.size for term in self._terms)])[:-1]
        self.logarithmic = np.hstack([False, *(term.logarithmic for term in self._terms)])
        self._locate(self.coordinates(start.sigma, start.factors))
        unknowns = self._rotated(start.unknowns, start.factors, self.factors)
        self.effects = Effects(problem, self.method, self.factors, unknowns)
        self.calibrate(_FIRST_TOL)
        self.sigma_step, self.largest = 0.0, np.inf

    @property
    def sigma(self) -> float:
        return float(np.exp(self.x[0]))

    @property
    def drift(self) -> float:
        """How far the factors have moved since tau and T were calibrated."""
        return float(np.abs((self.x - self._calibrated_at) / self.units)[1:].max())

    @property
    def reliability(self) -> tuple[float, ...]:
        return tuple(moments.reliability for moments in self._linearised.terms)

    @property
    def limits(self) -> list[Array]:
        """The lower factors, with exact zeros on the boundary."""
        return [term.limit(piece) for term, piece in self._pieces]

    def size(self, change: Array) -> float:
        """Return the largest entry of a change in the free coordinates, in their units."""
        return float(np.abs(change / self.units)[self.free].max())

    def coordinates(self, sigma: float, factors: list[Array]) -> Array:
        pairs = zip(self._terms, factors, strict=True)
        return np.hstack([np.log(sigma), *(term.coordinates(u) for term, u in pairs)])

    def place(self, target: Array) -> None:
        """Move to `target`, leaving the effects behind."""
        before = self.x
        self._locate(target)
        moved = _DISPLACEMENT * self.size(self.x - before)
        self.effects.distance = max(self.effects.distance, moved)

    def raise_floors(self) -> None:
        for term in self._terms:
            if isinstance(term, Scoring):
                term.raise_floor()

    def calibrate(self, tol: float) -> None:
        self._calibration = self.lineariser.calibrate(self._linearised, tol)
        self._calibrated_at = self.x

    def observe(self) -> None:
        """Take in the variances of the present pulls, if the method uses them."""
        noise = self.lineariser.observe(self._linearised, self.effects.psi, self.effects.force)
        noise /= np.exp(2 * self.sigma_step)  # as `term_equation` scales the effects
        if self.is_large:
            self._linearised, self._calibration = self.lineariser.with_lagging_noise(
                self._linearised, self._calibration, noise
            )
        else:
            self._linearised = self.lineariser.with_noise(self._linearised, noise)

    def solve_effects(self, tol: float) -> None:
        """Step until the effects move by less than `tol` and sigma is near its root."""
        effects, lowest, idle = self.effects, np.inf, 0
        effects.caution = 0.0
        for _ in range(_MOST_STEPS):
            typical, self.largest = effects.step(self.factors, self.sigma)
            solve_lagging_clusters(effects, self.sigma, self.largest)
            if typical > _LARGE_STEP or typical < tol + self.noise:
                self.aim_sigma()
            if abs(self.sigma_step) > _SIGMA_FAR:
                self.move_sigma()
            elif typical < tol + self.noise:
                break
            elif typical < _PROGRESS * lowest:
                lowest, idle = typical, 0
            elif (idle := idle + 1) % _PATIENCE == 0:
                effects.caution = min(max(_MORE_CAUTION * effects.caution, _FIRST_CAUTION), 1)
        else:
            self.aim_sigma()
        self.observe()

    def aim_sigma(self, newton: bool = True) -> None:
        """Set `sigma_step` to a Newton step, or to the fixed-point update."""
        eta, tau = self.method.design_weights, self._calibration.tau
        sigma = self.sigma * self._calibration.tau_ratio(self._linearised)

        def sides(rows: slice) -> Array:
            mass = np.square(tau[rows]) if eta is None else eta[rows] * np.square(tau[rows])
            scaled = self.effects.residuals[rows] / (sigma * tau[rows])
            return ScaleEquation(self.method.norms.sigma_e, scaled, mass).sides()

        total = np.add.reduce(share(sides, blocks.chunks(len(tau))))
        self.sigma_step = float(ScaleEquation.step(total, newton))

    def move_sigma(self) -> None:
        self.x = np.append(self.x[0] + self.sigma_step, self.x[1:])
        self.sigma_step = 0.0
        if self.sigma <= self.problem.response.rounding:
            raise ZeroScaleError

    def term_equation(self, t: int) -> TermEquation:
        """Evaluate a term's equation at the sigma that `sigma_step` leads to."""
        effects = self.effects.unknowns[self.problem.terms[t].positions]
        effects /= np.exp(self.x[0] + self.sigma_step)
        return self.lineariser.term_equation(self._linearised, self._calibration, t, effects)

    def update(self) -> Update:
        values, rates = [np.array([self.sigma_step])], [np.ones(1)]
        for t, (term, piece) in enumerate(self._pieces):
            moments = self._linearised.terms[t]
            values.append(term.update(piece, self.term_equation(t), moments))
            rates.append(term.rates(moments.signal))
        return Update(np.concatenate(values), np.concatenate(rates))

    def outcome(self) -> tuple[WorkingState, Array]:
        """Return the state at the `limits`, and ``cov(beta) / sigma**2``."""
        factors = self.limits
        covariance = self.lineariser.split(self._linearised.inverse().fixed)[1]
        unknowns = self._rotated(self.effects.unknowns, self.factors, factors)
        return WorkingState(factors, unknowns, self.sigma), covariance

    def _rotated(self, unknowns: Array, old: list[Array], new: list[Array]) -> Array:
        """Carry spherical effects between triangular factors and the roots that scoring uses."""
        unknowns = unknowns.copy()
        for term, before, after in zip(self.problem.terms, old, new, strict=True):
            if self.method.has_scores:
                change = np.linalg.pinv(after, 1e-12) @ before
                unknowns[term.positions] = change @ unknowns[term.positions]
        return unknowns

    def _locate(self, target: Array) -> None:
        pieces = zip(self._terms, np.split(target, self._cuts)[1:], strict=True)
        self._pieces = pairs = [(term, term.settle(piece)) for term, piece in pieces]
        self.x = np.concatenate([target[:1], *(piece for _, piece in pairs)])
        self.factors = [term.factor(piece) for term, piece in pairs]
        self.units = np.concatenate([[1], *(term.units(piece) for term, piece in pairs)])
        self.free = np.concatenate([[True], *(term.free(piece) for term, piece in pairs)])
        sizes = zip(self.factors, self.problem.terms, strict=True)
        self.noise = 1e-15 * max(float(np.square(u).sum()) / w.sampling_variance for u, w in sizes)
        if self.noise > _MOST_NOISE:
            raise ZeroScaleError
        self._linearised = self.lineariser.at(self.factors)
