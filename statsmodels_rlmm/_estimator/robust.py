"""Solves the Robust Scoring Equations.

The outer unknowns are log sigma and the terms' coordinates. An evaluation brings the effects up
to date by Newton steps and returns the flow, which a `Follower` turns into the next step.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._design import Array
from .._solver import blocks
from .charts import chart_of
from .effects import Effects
from .equations import term_equation
from .estimates import Estimates, WorkingState, to_estimates
from .follower import Follower
from .linearisation import Calibration, Linearised, Lineariser
from .method import Method
from .problem import Problem, ZeroScaleError
from .scale import scale_step, scale_sums
from .starts import lifted

Progress = Callable[[int, float, float], None]  # iteration, sigma, size of the step


@dataclass(frozen=True, eq=False)
class _Flow:
    values: Array
    rates: Array


def solve_robust(
    lineariser: Lineariser, problem: Problem, start: WorkingState, progress: Progress | None = None
) -> Estimates:
    """Iterate from `start`. The `lineariser` may come from another response on this design."""
    return _Iteration(lineariser, problem, start).run(progress)


class _Iteration:
    def __init__(self, lineariser: Lineariser, problem: Problem, start: WorkingState) -> None:
        self.problem, self.lineariser = problem, lineariser
        self.method: Method = lineariser.method
        self.charts = [chart_of(term) for term in problem.terms]
        ends = 1 + np.cumsum([chart.size for chart in self.charts])
        self.spans = [slice(e - c.size, e) for c, e in zip(self.charts, ends.tolist(), strict=True)]
        pairs = zip(self.charts, start.factors, strict=True)
        self.x = np.hstack([np.log(start.sigma), *(c.coordinates(u) for c, u in pairs)])
        self.logarithmic = np.hstack([False, *(chart.logarithmic for chart in self.charts)])
        self.factors = self._each("factor")
        self.effects = Effects(problem, self.method, self.factors, start.unknowns)
        self.linearised: Linearised = lineariser.at(self.factors)
        self.calibration: Calibration = lineariser.calibrate(self.linearised, 1e-3)
        self.calibrated_at = self.x.copy()
        self.largest = np.inf  # the largest change of an effect or residual in the last step
        self.sigma_step = 0.0
        self.releases = 2

    def run(self, progress: Progress | None) -> Estimates:
        tol, converged, n_iter = self.method.tol, False, 0
        if self.method.has_several_roots(self.problem.design):
            self._approach()
        self._settle_effects(0.05)
        flow = self._flow()
        free = self._free()
        follower = Follower(flow.rates[free])
        for n_iter in range(1, self.method.maxiter + 1):
            units = np.hstack([1, *self._each("units")])[free]
            if follower.stalled:
                flow = self._differentiate(follower, free, units)
            fragile = (self.logarithmic & (flow.rates < 0.7))[free]
            step = follower.step(flow.values[free], units, fragile)
            size = float(np.abs(np.append(step / units, flow.values[free] / units)).max())
            if progress:
                progress(n_iter, float(np.exp(self.x[0])), size)
            target = self.x.copy()
            target[free] += step
            if size < tol + self._noise() and self._drift() < 5 * (tol + self._noise()):
                if self._release(target, flow, free):
                    size = 1.0
                elif self.largest < 100 * (tol + self._noise()):
                    converged = True
                    break
            before, previous = self.x.copy(), flow
            self._move(target, 0.02 if size > tol else tol)
            flow = self._flow()
            if np.array_equal(free, self._free()):
                follower.learn(
                    (self.x - before)[free], (flow.values - previous.values)[free], units
                )
            else:
                free = self._free()
                follower = Follower(flow.rates[free])
            drift = self._drift()
            remaining = float(np.abs(flow.values[free]).max())
            if drift > 0.3 or drift > max(30 * remaining, tol):
                self._calibrate(max(drift / 300, tol / 10))
                flow = self._flow()
        state = WorkingState(self._each("limit"), self.effects.unknowns, float(np.exp(self.x[0])))
        covariance = self.lineariser.split(self.linearised.inverse.fixed)[1]
        return to_estimates(self.problem, state, covariance, converged, n_iter)

    def _approach(self) -> None:
        """Begin with plain fixed-point updates, which decide the root as robustlmm's do.

        A small group with one wild row can be read as an outlying row or as an outlying group.
        Both may solve the equations, and a bolder start can switch from one to the other.
        """
        self.effects.caution = 1.0
        for _ in range(8):
            for _ in range(2):
                self.effects.step(self.factors, float(np.exp(self.x[0])))
            self.sigma_step = self._sigma_step(newton=False)
            if abs(self.sigma_step) > 0.7:
                self.x[0] += self.sigma_step
                continue
            units = np.hstack([1, *self._each("units")])
            step = np.clip(self._flow().values / units, -1, 1)
            self.x += step * units
            pairs = zip(self.problem.terms, self.charts, self._each("factor"), strict=True)
            self._place(np.hstack([self.x[0], *(c.coordinates(lifted(t, u)) for t, c, u in pairs)]))
            if abs(step[0]) < 0.02:
                break

    def _each(self, name: str) -> list[Array]:
        return [getattr(c, name)(self.x[s]) for c, s in zip(self.charts, self.spans, strict=True)]

    def _free(self) -> Array:
        return np.hstack([True, *self._each("free")])

    def _noise(self) -> float:
        """Return the rounding error of the flow, which grows with the variance ratios."""
        pairs = zip(self.factors, self.problem.terms, strict=True)
        return 1e-15 * max(float(np.square(u).sum()) / term.resolution for u, term in pairs)

    def _drift(self) -> float:
        """Return how far the factors have moved since tau and T were calibrated."""
        return float(
            np.abs((self.x - self.calibrated_at)[1:] / np.hstack(self._each("units"))).max()
        )

    def _calibrate(self, tol: float) -> None:
        self.calibration = self.lineariser.calibrate(self.linearised, tol)
        self.calibrated_at = self.x.copy()
        self.sigma_step = self._sigma_step()

    def _move(self, target: Array, tol: float) -> None:
        self._place(target)
        self._settle_effects(tol)

    def _place(self, target: Array) -> None:
        pairs = zip(self.charts, self.spans, strict=True)
        self.x = np.hstack([target[0], *(chart.settle(target[span]) for chart, span in pairs)])
        self.factors = self._each("factor")
        if self._noise() > 1e-2:
            raise ZeroScaleError("most of its values are reproduced exactly by the model")
        self.linearised = self.lineariser.at(self.factors)

    def _settle_effects(self, tol: float) -> None:
        """Step until the effects move by less than `tol`, and sigma is near its root."""
        self.effects.caution, previous = 0.0, np.inf
        for count in range(100):
            typical, self.largest = self.effects.step(self.factors, float(np.exp(self.x[0])))
            self.sigma_step = self._sigma_step()
            if abs(self.sigma_step) > 0.1:
                self.x[0] += self.sigma_step
                if np.exp(self.x[0]) <= self.problem.response.rounding:
                    raise ZeroScaleError("most of its values are tied, or reproduced exactly")
            elif typical < tol + self._noise():
                break
            elif count > 2 and typical > 0.9 * previous:
                self.effects.caution = min(max(4 * self.effects.caution, 0.02), 1)
            previous = typical
        self.sigma_step = self._sigma_step() if abs(self.sigma_step) > 0.1 else self.sigma_step

    def _sigma_step(self, newton: bool = True) -> float:
        norm, eta, tau = self.method.norms.sigma_e, self.method.design_weights, self.calibration.tau
        sigma = np.exp(self.x[0]) * self.calibration.row_factor(self.linearised)
        sums = np.zeros(4)
        for part in blocks.chunks(len(tau)):
            mass = np.square(tau[part]) if eta is None else eta[part] * np.square(tau[part])
            sums += scale_sums(norm, self.effects.residuals[part] / (sigma * tau[part]), mass)
        return float(scale_step(norm, sums, newton))

    def _flow(self) -> _Flow:
        sigma = np.exp(self.x[0] + self.sigma_step)
        values, rates = [np.array([self.sigma_step])], [np.ones(1)]
        for t, (term, chart) in enumerate(zip(self.problem.terms, self.charts, strict=True)):
            variance = self.calibration.block_variance(self.linearised, t)
            effects = self.effects.unknowns[term.positions] / sigma
            sides = term_equation(self.method, t, effects, variance)
            signal = np.eye(term.dim) - self.linearised.terms[t].inverse.mean(-1)
            values.append(chart.flow(self.x[self.spans[t]], sides.observed, sides.expected, signal))
            rates.append(chart.rates(signal))
        return _Flow(np.hstack(values), np.hstack(rates))

    def _differentiate(self, follower: Follower, free: Array, units: Array) -> _Flow:
        """Give the follower a finite-difference Jacobian, and return the accurate flow."""
        self._settle_effects(1e-9)
        centre, columns = self.x.copy(), []
        base = self._flow().values[free]
        for index, unit in zip(np.flatnonzero(free), units, strict=True):
            target = centre.copy()
            target[index] += 1e-4 * unit
            self._move(target, 1e-9)
            columns.append((self._flow().values[free] - base) / (1e-4 * unit))
        self._move(centre, 1e-9)
        follower.restart(np.column_stack(columns))
        return self._flow()

    def _release(self, target: Array, flow: _Flow, free: Array) -> bool:
        """Lift, in `target`, any held variance whose equation asks for more.

        That happens only with a least-squares norm, for which zero does not attract.
        """
        lifted = self.logarithmic & ~free & (flow.values > 1e-3)
        if not lifted.any() or self.releases == 0:
            return False
        self.releases -= 1
        target[lifted] += 8
        return True
