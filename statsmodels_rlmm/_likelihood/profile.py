"""The range of a function of the variances over a likelihood region.

In the deviance, let Q stand for ``y' P y``. Estimates that maximise no likelihood get
the deviance to be expected if they were true, which is least at them: ``Q = trace(S V)``
with their V. How that trace changes with a residual model's parameters is estimated from
responses drawn with that V (Hutchinson's estimator).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import optimize

from .._covariance.negligible import PROFILE_LEVERAGE
from .._design import Array
from .._problem import WorkingState
from .._solver import COMPLEX_STEP
from .deviance import Deviance, Sample
from .information import Information
from .residual_score import Hat
from .traces import Spectrum

# Takes sigma**2, the terms' relative working covariances and the residual model's parameters, as a
# batch, to (batch, m) values.
Targets = Callable[[Array, list[Array], Array], Array]

_TOL = 1e-5  # of a search, in standard errors and in deviance
_SLACK = 5e-3  # in deviance, within which a limit counts as reached: 0.1% of its distance
_ALIGNED = 0.95  # the least cosine between the gradients of a target and of the deviance at a limit
_MAX_STEPS, _MAX_SEARCHES = 100, 8
_REACH = 1e4  # in standard errors; a search that leaves no deviance behind must end somewhere
_LONGEST = 2  # unit step, in a parameter's own size; a redundant variance has no standard error
_DRAWN_ROWS, _MOST_DRAWS = 2**15, 64  # with fewer, the draws move a limit by over 1% of the width


@dataclass(frozen=True, eq=False)
class Goal:
    """A target's largest (`sign` 1) or smallest value where the deviance is within `level`.

    The target cannot pass `bound`, so a search ends there.
    """

    function: Targets
    index: int
    sign: int
    level: float
    bound: float


@dataclass(frozen=True, eq=False)
class _Parameters:
    """A point of the profile, with the slopes of the covariances and of phi in its coordinates."""

    scale: float  # the rows' mean variance, over its estimate
    factors: list[Array]  # relative to that
    slopes: list[Array]
    phi: Array
    phi_slopes: Array


class Profile:
    """The deviance in coordinates in which it is roughly the squared distance from the centre.

    The centre is the estimates, or one standard error from the boundary if they are nearer. On the
    boundary the parameters of a shape have no slope, so a search could not leave it.
    """

    def __init__(self, sample: Sample, state: WorkingState, observed: bool) -> None:
        self._sample, self._state, self._observed = sample, state, observed
        problem, spectrum = sample.problem, Spectrum.of(state.factors)
        self._residual, resolution = problem.design.residual, spectrum.resolution(sample)
        self._ridges = [PROFILE_LEVERAGE * each.min() for each in resolution]
        errors = [
            each * min(np.sqrt(2 / term.positions.shape[1]), 0.5)
            for each, term in zip(resolution, problem.terms, strict=True)
        ]
        lifted = replace(state, factors=spectrum.at_least(errors).roots())
        self.centre = centre = Information(sample, lifted)
        units = [
            problem.terms[t].shape.units(parameters, problem.terms[t].sampling_variance)
            for t, (_, parameters) in centre.structures.items()
        ]
        sizes = np.hstack([*units, self._residual.units[self._residual.free], 1])
        self._shrinkage = np.maximum(np.abs(centre.inverse_root / sizes).max(1) / _LONGEST, 1)
        self._root = centre.inverse_root / self._shrinkage[:, None]
        self._origin = np.zeros(len(self._root))
        self._estimates = replace(self._at(self._origin), factors=state.factors)
        self._least = self._deviance(self._estimates)[0]

    def at_centre(self, function: Targets) -> tuple[Array, Array]:
        """Return the values of some targets, and their slopes along `centre.inverse_root`."""
        values, slopes = self._targets(function, self._origin)
        return values, slopes * self._shrinkage[:, None]

    def extremes(self, goals: list[Goal]) -> Array:
        """Return the value of each goal, or NaN if none is found that the deviance confirms.

        A region need not be convex, so each search is also held against where the others ended.
        """
        searches = [_Search(self, goal) for goal in goals]
        for search in searches:
            search.run()
        for search in searches:
            search.run([other.best for other in searches if other is not search])
        return np.array([each.best.value if each.is_confirmed else np.nan for each in searches])

    def _targets(self, function: Targets, point: Array) -> tuple[Array, Array]:
        at, step = self._at(point), 1j * COMPLEX_STEP
        phi = at.phi + step * at.phi_slopes
        ratios = np.exp(2 * (phi - self._residual.phi) @ self._residual.scale_slopes)
        covariances = [
            (u @ u.T + step * own) / ratios[:, None, None]
            for u, own in zip(at.factors, at.slopes, strict=True)
        ]
        scales = self._state.sigma**2 * at.scale * (1 + step * self._root[:, -1]) * ratios
        values = function(scales, covariances, phi)
        return values[0].real, values.imag / COMPLEX_STEP

    def _at(self, point: Array) -> _Parameters:
        terms, root, residual = self._sample.problem.terms, self._root, self._residual
        factors, slopes, start = [np.empty(0)] * len(terms), [np.empty(0)] * len(terms), 0
        for t, (basis, parameters) in self.centre.structures.items():
            own, shape = root[:, start : start + len(parameters)], terms[t].shape
            moved, start = parameters + point @ own, start + len(parameters)
            factors[t] = basis @ shape.factor(moved)
            slopes[t] = np.einsum("ab,bij->aij", own, basis @ shape.jacobian(moved) @ basis.T)
        phi_slopes = self.centre.phi_slopes / self._shrinkage[:, None]
        change = point @ phi_slopes
        phi = residual.phi + np.clip(change, -10 * residual.units, 10 * residual.units)
        phi = np.clip(phi, *residual.bounds)
        scale = float(np.exp(np.clip(point @ root[:, -1], -50, 50)))
        return _Parameters(scale, factors, slopes, phi, phi_slopes * (phi == residual.phi + change))

    def _excess(self, point: Array) -> tuple[float, Array]:
        """Return the deviance above its minimum, and its gradient."""
        deviance, gradient = self._deviance(self._at(point))
        return deviance - self._least, gradient

    def _deviance(self, at: _Parameters) -> tuple[float, Array]:
        if not self._residual.size:
            return self._for_known_errors(at, self._sample, self._observed)[:2]
        deviance, gradient, by_phi = self._of_responses(at)
        if not self._observed:
            # The draws stand only for the change with phi, less its slope at the estimates.
            drawn = self._of_responses(replace(at, phi=self._residual.phi), slopes_in_phi=False)
            exact = self._for_known_errors(at, self._sample, observed=False)
            deviance += exact[0] - drawn[0] - self._tilt @ (at.phi - self._residual.phi)
            gradient, by_phi = gradient + exact[1] - drawn[1], by_phi - self._tilt
        return deviance, gradient + at.phi_slopes @ by_phi

    @cached_property
    def _tilt(self) -> Array:
        return self._of_responses(self._estimates)[2]

    @cached_property
    def _responses(self) -> Array:
        """The response, or else draws of it, before whitening."""
        problem, state = self._sample.problem, self._state
        if self._observed:
            return self._residual.colour(problem.values[None])
        layout, rng = problem.layout, np.random.default_rng(0)
        count = int(np.clip(_DRAWN_ROWS // layout.nobs, 1, _MOST_DRAWS))
        effects = layout.scale(
            problem.by_part(state.factors), rng.normal(size=(count, layout.size))
        )
        values = layout.fitted(effects) + rng.normal(size=(count, layout.nobs))
        return state.sigma * self._residual.colour(values)

    def _of_responses(
        self, at: _Parameters, slopes_in_phi: bool = True
    ) -> tuple[float, Array, Array]:
        """Return the mean deviance of `_responses`, and its gradients at a fixed phi and in it."""
        reml = self._sample.reml
        new, ratio, maps = self._sample.problem.moved_to(at.phi)
        moved = replace(
            at,
            scale=at.scale * ratio**2,
            factors=[m @ u for m, u in zip(maps, at.factors, strict=True)],
            slopes=[m @ own @ m.T for m, own in zip(maps, at.slopes, strict=True)],
        )
        sample = Sample(new, reml, values=new.whiten(self._responses))
        deviance, gradient, sums = self._for_known_errors(moved, sample, observed=True)
        deviance += new.design.residual.logdet
        if reml:
            deviance -= 2 * np.linalg.slogdet(new.fixed_transform)[1]
        if not slopes_in_phi:
            return deviance, gradient, 0 * at.phi
        fitted = new.layout.fitted(new.layout.scale(new.by_part(sums.factors), sums.unknowns))
        errors = (sample.values - fitted) / self._state.sigma / np.sqrt(moved.scale * len(fitted))
        hat = Hat(new, sums.factors, reml, new.gram)
        return (
            deviance,
            gradient,
            -2 * hat.score(np.square(errors).sum(0) - 1 + hat.leverage, errors),
        )

    def _for_known_errors(
        self, at: _Parameters, sample: Sample, observed: bool
    ) -> tuple[float, Array, Deviance]:
        """Return the deviance of whitened rows, its gradient, and the sums behind them."""
        spectrum = Spectrum.of(at.factors)
        sizes = [size + ridge for size, ridge in zip(spectrum.sizes, self._ridges, strict=True)]
        spectrum, dof = replace(spectrum, sizes=sizes), float(self._sample.dof)
        sums, squares, moments = (self._found if observed else self._expected)(sample, spectrum)
        gradient = (dof - squares / at.scale) * self._root[:, -1]
        for slopes, undo, leverage, moment in zip(
            at.slopes, spectrum.roots(-0.5), sums.leverages, moments, strict=True
        ):
            by_covariance = undo @ (leverage - moment / at.scale) @ undo.T
            gradient = gradient + np.einsum("aij,ij->a", slopes, by_covariance)
        return dof * np.log(at.scale) + float(sums.logdet) + squares / at.scale, gradient, sums

    def _found(self, sample: Sample, spectrum: Spectrum) -> tuple[Deviance, float, list[Array]]:
        """Return the sums, Q and each term's sum of ``u u'``, over the estimate of sigma**2."""
        sums, scale = Deviance(sample, spectrum.roots()), self._state.sigma**2
        moments = [each.reshape(-1, *each.shape[-2:]).mean(0) for each in sums.effect_squares]
        return sums, float(np.mean(sums.squares) / scale), [each / scale for each in moments]

    def _expected(self, sample: Sample, spectrum: Spectrum) -> tuple[Deviance, float, list[Array]]:
        """Return the expectations of `_found`, when the true H is ``H + G F G'``."""
        pairs = zip(spectrum.roots(-0.5), self._state.factors, strict=True)
        changes = [undo.T @ u @ u.T @ undo - np.eye(len(u)) for undo, u in pairs]
        sums = Deviance(sample, spectrum.roots(), changes=dict(enumerate(changes)))
        squares = sample.dof + sum(map(np.vdot, changes, sums.leverages))
        return sums, squares, list(map(np.add, sums.leverages, sums.products))


@dataclass(frozen=True, eq=False)
class _Trial:
    """A target and the deviance above its minimum at one point, with their gradients."""

    point: Array
    value: float
    slopes: Array
    excess: float
    gradient: Array


class _BoundReachedError(Exception):
    """Ends a search that can gain no more."""


class _Search:
    """Runs SLSQP from several starts, until the best point in the region is confirmed as a limit.

    SLSQP's own verdict is not used: where a target is flat, it reports success far from the limit.
    """

    def __init__(self, profile: Profile, goal: Goal) -> None:
        self._profile, self._goal = profile, goal
        self._trial = lru_cache(maxsize=2)(self._evaluate)
        self.best = self._centre = self._evaluate(profile._origin.tobytes(), record=False)
        self._is_inside = self.best.excess <= goal.level
        self._starts = self._wald_steps()

    @property
    def is_confirmed(self) -> bool:
        """Whether the best point is at the bound, or meets the first-order conditions."""
        best, goal = self.best, self._goal
        if not self._is_inside or self._is_at_bound:
            return self._is_inside
        lengths = np.linalg.norm(best.slopes) * np.linalg.norm(best.gradient)
        is_aligned = goal.sign * best.slopes @ best.gradient > _ALIGNED * lengths
        return bool(abs(best.excess - goal.level) < _SLACK and is_aligned)

    def run(self, rivals: list[_Trial] | None = None) -> None:
        """Search; with `rivals`, only if one of them is inside the region and beats the best."""
        if rivals is not None:
            before = self.best
            for rival in rivals:
                value, slopes = self._target(rival.point)
                if self._goal.sign * (value - before.value) > _SLACK * np.linalg.norm(
                    before.slopes
                ):
                    self._record(replace(rival, value=value, slopes=slopes))
            if self.best is before:
                return
            self._descend(self.best.point, self.best)
        for count in range(_MAX_SEARCHES):
            if self.is_confirmed and (count or rivals):
                return
            if count % 2:
                self._descend(self.best.point, self.best)
            else:
                self._descend(next(self._starts), self._centre)

    @property
    def _is_at_bound(self) -> bool:
        return self._is_inside and self._goal.sign * (self.best.value - self._goal.bound) >= 0

    def _wald_steps(self) -> Iterator[Array]:
        """Yield the Wald step, and then shorter ones that are turned aside at random."""
        slopes, rng = self._centre.slopes, np.random.default_rng(0)
        step = (
            self._goal.sign * np.sqrt(self._goal.level) * slopes / (np.linalg.norm(slopes) + 1e-300)
        )
        yield step
        while True:
            yield 0.3 * (step + rng.normal(size=len(step)))

    def _descend(self, start: Array, near: _Trial) -> None:
        goal = self._goal
        # With this factor, the Lagrangian's Hessian starts as SLSQP's first guess, the identity.
        length = max(np.linalg.norm(near.slopes), 0.1 * np.linalg.norm(self._centre.slopes))
        factor = -goal.sign * np.sqrt(goal.level) / (length + 1e-300)
        room = {
            "type": "ineq",
            "fun": lambda point: goal.level - self._trial(point.tobytes()).excess,
            "jac": lambda point: -self._trial(point.tobytes()).gradient,
        }
        with suppress(_BoundReachedError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            optimize.minimize(
                lambda point: factor * (self._trial(point.tobytes()).value - near.value),
                start,
                jac=lambda point: factor * self._trial(point.tobytes()).slopes,
                method="SLSQP",
                bounds=[(-_REACH, _REACH)] * len(start),
                constraints=room,
                options={"ftol": _TOL, "maxiter": _MAX_STEPS},
            )

    def _target(self, point: Array) -> tuple[float, Array]:
        values, slopes = self._profile._targets(self._goal.function, point)
        return float(values[self._goal.index]), slopes[:, self._goal.index]

    def _evaluate(self, key: bytes, record: bool = True) -> _Trial:
        point = np.frombuffer(key)
        trial = _Trial(point, *self._target(point), *self._profile._excess(point))
        if record:
            self._record(trial)
            if self._is_at_bound:
                raise _BoundReachedError
        return trial

    def _record(self, trial: _Trial) -> None:
        """Keep the best point in the region. Slack that a point takes counts against it."""
        goal, best = self._goal, self.best
        price = 2 * np.linalg.norm(trial.slopes) / (np.linalg.norm(trial.gradient) + 1e-300)
        debts = max(trial.excess - goal.level, 0) - max(best.excess - goal.level, 0)
        gain = goal.sign * (trial.value - best.value) - price * debts
        if trial.excess < goal.level + _SLACK and (gain > 0 or not self._is_inside):
            self.best, self._is_inside = trial, True
