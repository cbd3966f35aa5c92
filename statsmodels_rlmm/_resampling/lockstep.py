"""Robust fits of many responses at once, since the time of one small fit is all call overhead.

The members of a `Stack` take their steps together, each by its own Broyden's method. Only ordinary
roots are found. A member that nears the boundary, is slow, or may have a second root
is left to `solve_robust`, whose rules decide such cases.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._covariance.shapes import Unstructured
from .._design import Array
from .._estimator.consistency.methods import lineariser_of
from .._estimator.consistency.quadrature import is_quasi_random
from .._estimator.equations import ScaleEquation
from .._estimator.estimates import Estimates, to_estimates
from .._estimator.iteration.boundary import lifted
from .._estimator.iteration.broyden import damped_step, secant_update
from .._estimator.iteration.effects import Effects
from .._estimator.iteration.solve import SIGMA_FAR, SIGMA_NEAR
from .._estimator.method import Method
from .._likelihood.maximum import maximise_likelihood
from .._problem import Problem, Response, WorkingState
from .._solver import Factorization, blocks
from .stack import FLAT, Stack, distinct_blocks

# With more rows, fixed effects or kinds of block, arithmetic outweighs the overhead that is saved.
_MOST_ROWS, _MOST_FIXED, _MOST_KINDS = 2000, 12, 48
_STACK_ROWS, _MOST_MEMBERS = 20_000, 64  # larger stacks leave the cache, and too few jobs to share
_MOST_STEPS = 40  # ordinary members need about ten
_LEAST_SIGNAL = 0.3  # with less reliability, zero may attract DAStau and DASvar
_LEAST_SCORE_SIGNAL = 0.05  # and DASscore's root may be on the boundary
_REMOTE = 1e3  # times a response's spread; such a value leaves REML without significant digits
_LONGEST = 0.25  # a longer accelerated step can pass a root
_EFFECTS_STEPS = 2  # at each point; with one, their lag misleads Broyden's method
_CAUTION = 0.002  # rules out negative curvature, which one member could deny to all
_TRIAL_STEPS, _SAME_ROOT = 8, 0.05  # from other starts, and how near in sigmas the residuals end
_LOOSE = 10  # factors this many times larger hardly shrink the effects


def batch_size(problem: Problem, method: Method) -> int:
    """Return how many responses `fit_together` should get, or 0 if it is not for this model."""
    layout = problem.layout
    if (
        method.classical
        or method.redescends
        or method.norms.rejects
        or method.maxiter < _MOST_STEPS
        or layout.nobs > _MOST_ROWS
        or not 0 < layout.n_fixed <= _MOST_FIXED
        or layout.n_linked
        or problem.saturated
        or problem.has_residual_model
    ):
        return 0
    for t, term in enumerate(problem.terms):
        is_whole = len(term.parts) == 1 and term.present is None
        if not (is_whole and isinstance(term.shape, Unstructured)):
            return 0
        if method.name == "DAStau" and term.dim > 1:
            typical = lineariser_of(problem, method).at([np.eye(w.dim) for w in problem.terms])
            kinds = len(distinct_blocks(typical.terms[t])[0])
            if kinds > _MOST_KINDS or is_quasi_random(term.dim, method.integration):
                return 0
    return min(_STACK_ROWS // layout.nobs, _MOST_MEMBERS)


@dataclass(eq=False)
class _Members:
    """The fits that are under way. The first axis of every array runs over them."""

    numbers: Array
    values: Array
    sigma: Array
    factors: list[Array]
    effects: Array  # b and beta, which a change of the factors leaves as they are
    psi: Array  # as `Effects` predicted it
    penalty_gradient: Array
    ratios: list[Array]  # DAStau's T, as in a `Calibration`
    plain: Array  # who still takes plain updates
    jacobian: Array  # of the update, in log sigma and the terms' N, where U becomes U (I + N)
    update: Array
    step: Array

    def take(self, kept: Array) -> _Members:
        def take(field: Any) -> Any:
            return [each[kept] for each in field] if isinstance(field, list) else field[kept]

        return _Members(*map(take, vars(self).values()))


def fit_together(problem: Problem, method: Method, responses: Array) -> dict[int, Estimates]:
    """Return the fits of those rows of `responses` that have an ordinary root, by row number."""
    response = problem.standardise(responses)
    members = _start(problem, response)
    found: dict[int, tuple[WorkingState, Estimates]] = {}
    least = _LEAST_SCORE_SIGNAL if method.has_scores else _LEAST_SIGNAL
    for n_iter in range(1, _MOST_STEPS + 1):
        if not len(members.numbers):
            break
        point = _Point(problem, method, members)
        sound = (point.reliability.min(0) > least) & np.isfinite(point.update).all(1)
        sound &= members.sigma > _REMOTE * response.rounding[members.numbers]
        _accelerate(members, np.where(sound[:, None], point.update, 0), point.rates)
        sizes = np.abs([members.step, members.update]).max(axis=(0, 2))
        done = sound & (np.maximum(sizes, point.lag) < method.tol)
        for k in np.flatnonzero(done).tolist():
            number = int(members.numbers[k])
            found[number] = point.outcome(k, response.centre[number], n_iter)
        _move(problem, members)
        members = members.take(sound & ~done)
    if found and method.has_several_roots(problem):
        states = [state for state, _ in found.values()]
        is_sole = _root_is_unique(problem, method, response.values[list(found)], states)
        found = {number: found[number] for number in np.compress(is_sole, list(found)).tolist()}
    return {number: estimates for number, (_, estimates) in found.items()}


def _start(problem: Problem, response: Response) -> _Members:
    """Start from REML, as a single fit does."""
    fit = maximise_likelihood(problem, response, True, None, 30, 1e-6 * problem.layout.nobs)
    is_moderate = np.abs(response.values).max(1) < _REMOTE * response.spread
    numbers = np.flatnonzero(is_moderate & ~fit.zero_scale)
    factors, count = [factor[numbers] for factor in fit.factors], len(numbers)
    effects = problem.layout.scale(factors, fit.unknowns[numbers])
    for t, term in enumerate(problem.terms):
        for factor in factors[t]:
            factor[...] = lifted(term, factor)
    shapes = (term.positions.shape for term in problem.terms)
    ratios = [np.tile(blocks.identity(dim), (count, 1, 1, levels)) for dim, levels in shapes]
    values, size = response.values[numbers], 1 + sum(term.shape.size for term in problem.terms)
    return _Members(
        numbers,
        values,
        fit.sigma[numbers],
        factors,
        effects,
        psi=np.zeros_like(values),
        penalty_gradient=np.zeros_like(effects),
        ratios=ratios,
        plain=np.ones(count, bool),
        jacobian=np.zeros((count, size, size)),
        update=np.zeros((count, size)),
        step=np.zeros((count, size)),
    )


class _Point:
    """Brings the members' effects along, and evaluates their fixed-point updates.

    Attributes
    ----------
    update, rates : ndarray
        As in `Evaluation`, for each member.
    lag : ndarray
        The last change of each member's residuals and T.
    reliability : ndarray
        Each term's, (terms, members).
    """

    lag: Array

    def __init__(self, problem: Problem, method: Method, members: _Members) -> None:
        self._problem, self._members, sigma = problem, members, members.sigma[:, None]
        self._stack = stack = Stack(problem, members.factors, members.values / sigma)
        self._lineariser = lineariser = stack.lineariser(method, members.ratios)
        effects = self._solve_effects()
        self._linearised = linearised = lineariser.at(stack.identities)
        before = [ratios.copy() for ratios in members.ratios]
        calibration = lineariser.calibrate(linearised)
        for old, new in zip(before, members.ratios, strict=True):
            self.lag = np.maximum(self.lag, np.abs(new - old).max(axis=(1, 2, 3)))

        tau, eta = stack.by_member(calibration.tau), method.design_weights
        mass = np.square(tau) if eta is None else eta * np.square(tau)
        scale = ScaleEquation(method.norms.sigma_e, stack.by_member(effects.residuals) / tau, mass)
        sigma_step = ScaleEquation.step(scale.sides(), ~members.plain)
        spherical = stack.join(effects.unknowns[stack.places] / np.exp(sigma_step)[:, None])
        observed = stack.observed(lineariser, linearised, effects.psi, effects.penalty_gradient)
        updates, rates, reliability = [sigma_step[:, None]], [np.ones_like(sigma)], []
        for t, term in enumerate(problem.terms):
            own = spherical[stack.terms[t].positions]
            equation = lineariser.term_equation(observed, calibration, t, own)
            roots = blocks.cholesky(stack.sides(equation))
            with np.errstate(all="ignore"):  # a member whose update is not finite is left out
                change = np.moveaxis(blocks.product(roots[0], blocks.invert(roots[1])[0]), -1, 0)
                _diagonal(change)[...] = np.log(_diagonal(change))
            updates.append(term.shape.parameters(change))
            signal = np.eye(term.dim) - stack.by_member(linearised.terms[t].inverse).mean(-1)
            rates.append(_diagonal(signal)[:, np.triu_indices(term.dim)[1]])
            reliability.append(np.linalg.eigvalsh(signal)[:, 0])
        self.update, self.rates = np.hstack(updates), np.hstack(rates)
        self.reliability = np.array(reliability)

    def _solve_effects(self) -> Effects:
        members, stack, layout = self._members, self._stack, self._problem.layout
        unit = members.sigma[:, None] * np.where(np.arange(layout.size) < layout.n_random, 1, FLAT)
        start = layout.scale([np.linalg.inv(u) for u in members.factors], members.effects) / unit
        effects = Effects.at(stack, self._lineariser.method, stack.identities, stack.join(start))
        gradient = stack.join(members.penalty_gradient)
        effects = replace(effects, psi=members.psi.ravel(), penalty_gradient=gradient)
        for _ in range(_EFFECTS_STEPS):
            # Without a prediction a step is reweighted least squares, which keeps to its root.
            stack.by_member(effects.psi)[members.plain] = 0
            effects.penalty_gradient[stack.places[members.plain]] = 0
            before, effects = effects.residuals, _step(stack, effects)
        self.lag = np.abs(stack.by_member(effects.residuals - before)).max(1)
        self._unknowns = effects.unknowns[stack.places] * unit
        members.effects = layout.scale(members.factors, self._unknowns)
        members.psi, members.penalty_gradient = (
            stack.by_member(effects.psi),
            effects.penalty_gradient[stack.places],
        )
        return effects

    def outcome(self, k: int, centre: Array, n_iter: int) -> tuple[WorkingState, Estimates]:
        """Return the fit of member k, from whose response `centre` was subtracted."""
        members, problem = self._members, copy.copy(self._problem)
        problem.response = replace(problem.response, centre=centre)
        factors = [factor[k] for factor in members.factors]
        state = WorkingState(factors, self._unknowns[k], float(members.sigma[k]))
        estimates = to_estimates(problem, state, self._covariances[..., k], True, n_iter)
        return state, replace(estimates, reliability=tuple(self.reliability[:, k].tolist()))

    @cached_property
    def _covariances(self) -> Array:
        return FLAT**2 * self._lineariser.split(self._linearised.inverse().diagonal[-1])[1]


def _diagonal(matrices: Array) -> Array:
    """Return a view that can be written to."""
    return np.einsum("bii->bi", matrices)


def _step(stack: Stack, effects: Effects) -> Effects:
    """Take a step that no other member affects."""
    return replace(effects, distance=0.0).step(stack.identities, 1.0, _CAUTION)


def _accelerate(members: _Members, update: Array, rates: Array) -> None:
    """Set each member's step: the plain update until sigma has settled, and then Broyden's."""
    identity, plain = np.eye(update.shape[1]), members.plain
    jacobian = secant_update(members.jacobian, members.step, update - members.update)
    jacobian[plain] = -np.maximum(rates[plain, None], _LEAST_SCORE_SIGNAL) * identity
    step = damped_step(jacobian, update)
    step /= np.maximum(np.abs(step).max(1, keepdims=True) / _LONGEST, 1)
    members.plain = plain = plain & (np.abs(update[:, 0]) > SIGMA_NEAR)
    step[plain] = update[plain]
    step[np.abs(update[:, 0]) > SIGMA_FAR, 1:] = 0
    members.jacobian, members.update, members.step = jacobian, update, step


def _move(problem: Problem, members: _Members) -> None:
    members.sigma = members.sigma * np.exp(members.step[:, 0])
    cuts = np.cumsum([1, *(term.shape.size for term in problem.terms)])[:-1]
    for t, step in enumerate(np.split(members.step, cuts, axis=1)[1:]):
        change = problem.terms[t].shape.factor(step)
        _diagonal(change)[...] = np.exp(_diagonal(change))
        members.factors[t] = members.factors[t] @ change


def _root_is_unique(
    problem: Problem, method: Method, values: Array, states: list[WorkingState]
) -> Array:
    """Say whose effects are found again both from zero and from least squares.

    Wild rows can be outlying rows or an outlying group. These two starts favour one root each.
    """
    layout, sigma = problem.layout, np.array([[state.sigma] for state in states])
    factors = [np.array(each) for each in zip(*(state.factors for state in states), strict=True)]
    stack = Stack(problem, factors, values / sigma)
    method = stack.method(method)
    unknowns = np.array([state.unknowns for state in states]) / sigma
    unknowns[:, layout.fixed] /= FLAT
    residuals = stack.residuals(stack.identities, stack.join(unknowns))
    unknowns[:, : layout.n_random] = 0
    penalties = [each[..., None] / _LOOSE**2 for each in stack.identities]
    loose = Factorization(stack.layout, stack.gram, stack.identities, penalties)
    gaps = []
    for start in (stack.join(unknowns), loose.solve(stack.layout.project(stack.values))):
        effects = Effects.at(stack, method, stack.identities, start)
        for _ in range(_TRIAL_STEPS):
            effects = _step(stack, effects)
        gaps.append(np.abs(stack.by_member(effects.residuals - residuals)).max(1))
    return np.max(gaps, axis=0) < _SAME_ROOT
