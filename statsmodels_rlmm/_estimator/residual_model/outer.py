"""Solves for the residual model: Fisher scoring, sped up by Broyden's method.

Each step whitens the data afresh and fits them as for independent errors, from the last estimates.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._design import Array, Residual
from ..._problem import Problem, RemoteScaleError, ZeroScaleError
from ..estimates import Estimates, resumed
from ..iteration.broyden import Broyden
from ..iteration.solve import Progress, attainable_tol
from ..method import Method
from ..rejection.absent import without_rows
from ..rejection.search import setting_norms
from ..starts.pilot import pilot
from .deferral import isolated_outliers, spoilt_successors
from .equation import Scored

# Fits a problem whose errors count as known: afresh, or going on from some estimates.
Fresh = Callable[[Problem, Method], Estimates]
Resume = Callable[[Problem, Method, Estimates], Estimates]

_TOLS = 10  # the update is only as exact as the inner fit, so it may be so many of its tolerances
_ROUGH_TOL = 1e-2  # while it is still to be found out which rows are outliers
_SETTLED = 1e-2  # with a longer step in view, a tiny update means a slow drift to a bound
_INNER_SHARE, _FIRST_TOL = 3e-3, 1e-4  # the inner tolerance: as a share of the update, and at most
_REMAINING = 0.7  # the share of the score along a step that may be left at its end, of either sign
_MOST_TRIALS, _WITHIN_BRACKET = 6, (0.25, 0.75)  # of regula falsi, which near an end would crawl
_PAST_BOUND = 1 + 1e-12  # so that rounding does not leave a step just short of its bound
_DIFFERENCE = 1e-3  # the step of a finite difference
_MOST_ROUNDS = 3  # of deferring or rejecting rows; later ones move hardly any
_MOST_LOG_RATIO = 18  # between two rows' sigmas; beyond, the smaller is rounding error
_MOST_LOG_SCALE = 150  # between sigma and the rows' own; beyond, squares overflow


def solve_residual_model(
    problem: Problem, method: Method, fresh: Fresh, resume: Resume, progress: Progress | None
) -> Estimates:
    """Fit a problem with a residual model, starting at its present parameters."""
    problem = problem.with_residual(problem.design.residual.phi)
    iteration = _Iteration(fresh, resume, progress)
    if method.redescends:
        # Before the variances are known, such a norm would reject the noisiest stratum.
        monotone = replace(method, norms=setting_norms("RSEn", problem), tol=_FIRST_TOL)
        first = solve_residual_model(problem, monotone, fresh, resume, None)
        problem = problem.with_residual(first.phi, first.deferred)
    elif rough := pilot(problem, method, iteration.deferring):
        return iteration.after_pilot(problem.with_residual(rough.phi), method, rough.sigma)
    if not method.norms.rejects:
        return iteration.deferring(problem, method)
    found = None
    for _ in range(_MOST_ROUNDS):
        search = fresh(problem, method)
        assert search.rejection is not None
        absent = search.rejection.rows
        if found and found.rejection and np.array_equal(absent, found.rejection.rows):
            return replace(found, rejection=search.rejection)
        found = iteration.without(problem, method, search, absent)
        found = replace(found, rejection=search.rejection)
        deferred = absent & ~spoilt_successors(problem, method, found)
        problem = problem.with_residual(found.phi, deferred)
    assert found is not None
    return found


class _Iteration:
    """One Jacobian serves a pilot, the whole data, and each round of deferring rows."""

    def __init__(self, fresh: Fresh, resume: Resume, progress: Progress | None) -> None:
        self._fresh, self._resume, self._progress = fresh, resume, progress
        self._n_iter, self._free, self._broyden = 0, np.empty(0, bool), Broyden(np.empty(0))

    def deferring(self, problem: Problem, method: Method) -> Estimates:
        """Solve, putting the isolated outliers last in their series."""
        rough = _with_tol(method, _FIRST_TOL)
        now = Scored(problem, rough, self._fresh(problem, rough))
        for _ in range(_MOST_ROUNDS if _defers(now) else 0):
            now = self._solve(now, method, _ROUGH_TOL)[0]
            before = now.residual.deferred
            deferred = isolated_outliers(now.residual, now.innovations, now.tau)
            if deferred.sum() == (0 if before is None else before.sum()):
                break
            now = _evaluate(self._resume, now.problem, rough, now.estimates, now.phi, deferred)
        return self._finish(now, method)

    def after_pilot(self, problem: Problem, method: Method, sigma: float) -> Estimates:
        """Do the same in one round, from a pilot's phi and sigma, which no outlier has spoilt."""
        rough = _with_tol(method, _FIRST_TOL)
        now = Scored(problem, rough, self._fresh(problem, replace(method, tol=_ROUGH_TOL)))
        deferred = None
        if _defers(now):
            scales = now.tau * sigma / now.estimates.sigma
            deferred = isolated_outliers(now.residual, now.innovations, scales)
        now = _evaluate(self._resume, problem, rough, now.estimates, now.phi, deferred)
        return self._finish(now, method)

    def without(self, problem: Problem, method: Method, last: Estimates, rows: Array) -> Estimates:
        """Solve with some rows last in their series and of weight 0, which makes them absent."""
        method, phi = without_rows(method, rows), problem.design.residual.phi
        return self._finish(_evaluate(self._resume, problem, method, last, phi, rows), method)

    def _finish(self, now: Scored, method: Method) -> Estimates:
        tol = _TOLS * attainable_tol(now.problem, method)
        now, converged = self._solve(now, method, tol)
        if _TOLS * now.method.tol > tol:
            now = self._moved(now, method, now.phi)
        estimates = now.estimates
        return replace(
            estimates,
            converged=converged and estimates.converged,
            singular=estimates.singular or now.has_vanished or not now.residual.free.all(),
            n_iter=self._n_iter,
            phi=now.phi,
            deferred=now.residual.deferred,
        )

    def _solve(self, now: Scored, method: Method, tol: float) -> tuple[Scored, bool]:
        """Step until the update is below `tol`, and say whether that was reached."""
        all_units, bounds = now.residual.units, now.residual.bounds
        self._broyden.forget_steps()
        while self._n_iter < method.maxiter:
            self._n_iter += 1
            if not (free := now.free).any():
                return now, True
            update, units = now.update(free), all_units[free]
            if not np.array_equal(free, self._free):
                self._free, self._broyden = free, Broyden(np.ones(len(update)))
            elif self._broyden.stalled:
                now = self._moved(now, method, now.phi)
                update = now.update(free)
                self._broyden.restart(self._jacobian(now, method, free))
            step = self._broyden.step(update, units, np.zeros(len(update), bool))
            size, length = np.abs(update / units).max(), np.abs(step / units).max()
            if self._progress:
                self._progress(method.name, self._n_iter, now.estimates.sigma, size)
            if size < tol and (length < max(_SETTLED, tol) or now.has_vanished):
                return now, True
            phi = now.phi.copy()
            phi[free] += step
            inner = _with_tol(method, _INNER_SHARE * min(size, length) ** 1.5)
            now = self._search(now, inner, np.clip(phi, *bounds) - now.phi, free)
        return now, False

    def _search(self, start: Scored, method: Method, step: Array, free: Array) -> Scored:
        """Take the step. If it overshoots the root along its line, close in on that root.

        The score has a kink where a variance reaches zero, around which secants would circle.
        """
        first, now = float(step @ start.score), start
        (low, above), (high, below), share = (0.0, first), (1.0, 0.0), 1.0
        for _ in range(_MOST_TRIALS):
            phi = np.clip(start.phi + share * step * _PAST_BOUND, *start.residual.bounds)
            last, now = now, self._moved(now, method, phi)
            change = now.update(free) - last.update(free)
            self._broyden.learn((now.phi - last.phi)[free], change, now.residual.units[free])
            slope = float(step @ now.score)
            if first <= 0 or abs(slope) <= _REMAINING * first or (slope > 0 and share == 1):
                break
            if slope > 0:
                low, above = share, slope
            else:
                high, below = share, slope
            share = low + (high - low) * np.clip(above / (above - below), *_WITHIN_BRACKET)
        return now

    def _jacobian(self, now: Scored, method: Method, free: Array) -> Array:
        """Take differences away from the nearer bound."""
        steps = np.diag(_DIFFERENCE * np.where(now.phi > 1, -1, 1) * now.residual.units)[free]
        moved = [self._moved(now, method, now.phi + step).update(free) for step in steps]
        return (np.array(moved) - now.update(free)).T / steps.sum(1)

    def _moved(self, now: Scored, method: Method, phi: Array) -> Scored:
        deferred = now.residual.deferred
        return _evaluate(self._resume, now.problem, method, now.estimates, phi, deferred)


def _evaluate(
    resume: Resume,
    problem: Problem,
    method: Method,
    last: Estimates,
    phi: Array,
    deferred: Array | None,
) -> Scored:
    """Fit at `phi`, from the `last` estimates, which are those of `problem`."""
    _check_scales(problem.design.residual, phi)
    moved = problem.with_residual(phi, deferred)
    change = problem.design.residual.logdet - moved.design.residual.logdet
    start = resumed(last, np.exp(change / (2 * problem.layout.nobs)))
    return Scored(moved, method, resume(moved, method, start))


def _defers(now: Scored) -> bool:
    return bool(now.residual.series) and not now.method.norms.e.is_linear


def _with_tol(method: Method, tol: float) -> Method:
    return replace(method, tol=max(method.tol, min(tol, _FIRST_TOL)))


def _check_scales(residual: Residual, phi: Array) -> None:
    if residual.scale_exog is not None:
        logs = residual.scale_exog @ phi[: residual.n_scales]
        if np.ptp(logs) > _MOST_LOG_RATIO:
            raise ZeroScaleError
        if np.abs(logs).max() > _MOST_LOG_SCALE:
            raise RemoteScaleError
