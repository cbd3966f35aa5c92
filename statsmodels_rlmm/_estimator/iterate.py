"""The current point of the robust iteration, and the flow of the equations there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._design import Array
from .._solver import blocks
from .charts import chart_of
from .effects import Effects
from .equations import TermEquation, term_equation
from .estimates import WorkingState
from .linearisation import Lineariser
from .problem import Problem, ZeroScaleError
from .scale import scale_step, scale_sums
from .stragglers import catch_up


@dataclass(frozen=True, eq=False)
class Flow:
    """The update of each coordinate, and roughly how fast it falls as the coordinate grows."""

    values: Array
    rates: Array


class Iterate:
    """Log sigma and the terms' coordinates, with the effects and the calibration that follow.

    Attributes
    ----------
    x : ndarray
        The coordinates; `units` gives the size of a large change in each.
    free : ndarray
        Which of them are not held on the boundary.
    sigma_step : float
        The step that takes log sigma to the root of its equation, for the current residuals.
    largest : float
        The largest change of a residual or an effect in the last step, in units of sigma.
    """

    def __init__(self, lineariser: Lineariser, problem: Problem, start: WorkingState) -> None:
        self.problem, self.lineariser, self.method = problem, lineariser, lineariser.method
        self.charts = [chart_of(term) for term in problem.terms]
        self._cuts = np.cumsum([1, *(chart.size for chart in self.charts)])[:-1]
        self.logarithmic = np.hstack([False, *(chart.logarithmic for chart in self.charts)])
        self._basins = np.hstack([0, *(self._basin(t) for t in range(len(self.charts)))])
        self._locate(self.coordinates(start.sigma, start.factors))
        self.effects = Effects(problem, self.method, self.factors, start.unknowns)
        self._calibration = lineariser.calibrate(self._linearised, 1e-2)
        self._calibrated_at = self.x
        self.sigma_step, self.largest = 0.0, np.inf

    @property
    def sigma(self) -> float:
        return float(np.exp(self.x[0]))

    @property
    def drift(self) -> float:
        """How far the factors have moved since tau and T were calibrated."""
        return float(np.abs((self.x - self._calibrated_at) / self.units)[1:].max())

    def coordinates(self, sigma: float, factors: list[Array]) -> Array:
        pairs = zip(self.charts, factors, strict=True)
        return np.hstack([np.log(sigma), *(chart.coordinates(u) for chart, u in pairs)])

    def place(self, target: Array) -> None:
        """Move to `target`, leaving the effects behind."""
        before, free = self.x, self.free
        self._locate(target)
        moved = np.abs((self.x - before) / self.units)[self.free].max()
        self.effects.distance = max(self.effects.distance, 0.1 * moved)
        if (free & ~self.free).any():  # a collapsed column hands its share to the later ones
            wanted = np.split(target, self._cuts)[1:]
            for term, (chart, piece), raw in zip(
                self.problem.terms, self._pieces, wanted, strict=True
            ):
                self.effects.turn(
                    term.positions, np.linalg.pinv(chart.limit(piece)) @ chart.factor(raw)
                )

    def doomed(self, flow: Flow) -> Array:
        """Return the log variances that are falling and already below any stable root."""
        return self.free & self.logarithmic & (flow.values < 0) & (self.x < self._basins)

    def _locate(self, target: Array) -> None:
        pieces = zip(self.charts, np.split(target, self._cuts)[1:], strict=True)
        self._pieces = pairs = [(chart, chart.settle(piece)) for chart, piece in pieces]
        self.x = np.concatenate([target[:1], *(piece for _, piece in pairs)])
        self.factors = [chart.factor(piece) for chart, piece in pairs]
        self.units = np.concatenate([[1], *(chart.units(piece) for chart, piece in pairs)])
        self.free = np.concatenate([[True], *(chart.free(piece) for chart, piece in pairs)])
        # The rounding error of the flow grows with the ratios of the variances.
        sizes = zip(self.factors, self.problem.terms, strict=True)
        self.noise = 1e-15 * max(float(np.square(u).sum()) / term.resolution for u, term in sizes)
        if self.noise > 1e-2:
            raise ZeroScaleError("the fixed and random effects reproduce most values exactly")
        self._linearised = self.lineariser.at(self.factors)

    def _basin(self, t: int) -> Array:
        """Return the log standard deviation below which a term has no stable root.

        T does not vanish with the variance but tends to t0, so such a root has a variance of at
        least ``sqrt(t0)`` times the resolution. This is a tenth of that.
        """
        term = self.problem.terms[t]
        lam, nu = self.method.norms.b[t].moments(term.dim)
        variance = 0.1 * np.sqrt(max(nu / lam**2 - 1, 1e-100)) * term.resolution
        return np.full(self.charts[t].size, np.log(variance) / 2)

    def calibrate(self, tol: float) -> None:
        self._calibration = self.lineariser.calibrate(self._linearised, tol)
        self._calibrated_at = self.x

    def solve_effects(self, tol: float) -> None:
        """Step until the effects move by less than `tol` and sigma is near its root."""
        self.effects.caution, lowest, idle = 0.0, np.inf, 0
        for _ in range(200):
            typical, self.largest = self.effects.step(self.factors, self.sigma)
            catch_up(self.effects, self.sigma, self.largest)
            if typical > 0.02 or typical < tol + self.noise:
                self.aim_sigma()
            if abs(self.sigma_step) > 0.1:
                self.move_sigma()
            elif typical < tol + self.noise:
                return
            elif typical < 0.7 * lowest:
                lowest, idle = typical, 0
            elif (idle := idle + 1) % 8 == 0:  # cycling: lean towards reweighting
                self.effects.caution = min(max(4 * self.effects.caution, 0.02), 1)
        self.aim_sigma()

    def aim_sigma(self, newton: bool = True) -> None:
        """Set `sigma_step` to a Newton step, or to the fixed-point update."""
        norm, eta, tau = (
            self.method.norms.sigma_e,
            self.method.design_weights,
            self._calibration.tau,
        )
        sigma = self.sigma * self._calibration.row_factor(self._linearised)
        sums = np.zeros(4)
        for part in blocks.chunks(len(tau)):
            mass = np.square(tau[part]) if eta is None else eta[part] * np.square(tau[part])
            sums += scale_sums(norm, self.effects.residuals[part] / (sigma * tau[part]), mass)
        self.sigma_step = float(scale_step(norm, sums, newton))

    def move_sigma(self) -> None:
        self.x = np.append(self.x[0] + self.sigma_step, self.x[1:])
        self.sigma_step = 0.0
        if self.sigma <= self.problem.response.rounding:
            raise ZeroScaleError("most of its values are tied, or reproduced exactly")

    def term_equation(self, t: int) -> TermEquation:
        """Evaluate a term's equation at the sigma that `sigma_step` leads to."""
        effects = self.effects.unknowns[self.problem.terms[t].positions]
        effects /= np.exp(self.x[0] + self.sigma_step)
        variance = self._calibration.block_variance(self._linearised, t)
        return term_equation(self.method, t, effects, variance)

    def flow(self) -> Flow:
        values, rates = [np.array([self.sigma_step])], [np.ones(1)]
        for t, (chart, piece) in enumerate(self._pieces):
            sides, inverse = self.term_equation(t), self._linearised.terms[t].inverse
            signal = np.eye(len(inverse)) - inverse.mean(-1)
            values.append(chart.flow(piece, sides.observed, sides.expected, signal))
            rates.append(chart.rates(signal))
        return Flow(np.concatenate(values), np.concatenate(rates))

    def outcome(self) -> tuple[WorkingState, Array]:
        """Return the state, with exact zeros on the boundary, and ``cov(beta) / sigma**2``."""
        factors = [chart.limit(piece) for chart, piece in self._pieces]
        covariance = self.lineariser.split(self._linearised.inverse.fixed)[1]
        return WorkingState(factors, self.effects.unknowns, self.sigma), covariance
