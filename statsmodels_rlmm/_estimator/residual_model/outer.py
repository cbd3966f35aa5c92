"""Solves for the residual model: Fisher scoring, sped up by Broyden's method.

Each step whitens the data afresh and fits them as for independent errors, from the last estimates.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._design import Array, Residual
from ..._problem import Problem, RemoteScaleError, ZeroScaleError
from ...norms._settings import resolve_norms
from ..consistency.methods import lineariser_of
from ..estimates import Estimates, resumed
from ..iteration.broyden import Broyden
from ..iteration.solve import Progress
from ..method import Method
from ..rejection.absent import without_rows
from .deferral import isolated_outliers
from .equation import Scored

# Fits a problem whose errors count as known: afresh, or going on from some estimates.
Fresh = Callable[[Problem, Method], Estimates]
Resume = Callable[[Problem, Method, Estimates], Estimates]

_TOLS = 10  # the update is only as exact as the inner fit, so it may be so many of its tolerances
_ROUGH_TOL = 1e-2  # while it is still to be found out which rows are outliers
_SETTLED = 1e-2  # with a longer step in view, a tiny update means a slow drift to a bound
_INNER_SHARE, _FIRST_TOL = 3e-3, 1e-4  # the inner tolerance: as a share of the update, and at most
_DIFFERENCE = 1e-3  # the step of a finite difference
_MOST_ROUNDS = 3  # of deferring or rejecting rows; later ones move hardly any
_MOST_LOG_RATIO = 18  # between two rows' sigmas; beyond, the smaller is rounding error
_MOST_LOG_SCALE = 150  # between sigma and the rows' own; beyond, squares overflow


def solve_residual_model(
    problem: Problem, method: Method, fresh: Fresh, resume: Resume, progress: Progress | None
) -> Estimates:
    """Fit a problem with a residual model, starting at its present parameters."""
    problem = problem.with_residual(problem.design.residual.phi)
    if not method.redescends:
        return _Iteration(method, resume, progress).deferring(problem, fresh(problem, method))
    # Before the variances are known, a redescending norm would reject the noisiest stratum.
    dims = [term.dim for term in problem.terms]
    norms = resolve_norms("RSEn", None, None, None, None, [""] * len(dims), dims)
    monotone = replace(method, norms=norms, tol=_FIRST_TOL)
    pilot = solve_residual_model(problem, monotone, fresh, resume, None)
    problem = problem.with_residual(pilot.phi, pilot.deferred)
    if not method.norms.rejects:
        return _Iteration(method, resume, progress).deferring(problem, fresh(problem, method))
    found = None
    for _ in range(_MOST_ROUNDS):
        search = fresh(problem, method)
        assert search.rejection is not None
        absent = search.rejection.rows
        if found and found.rejection and np.array_equal(absent, found.rejection.rows):
            return replace(found, rejection=search.rejection)
        iteration = _Iteration(without_rows(method, absent), resume, progress)
        found = iteration.keeping(problem, replace(search, rejection=None), absent)
        found = replace(found, rejection=search.rejection)
        problem = problem.with_residual(found.phi, absent)
    assert found is not None
    return found


class _Iteration:
    """The steps of one method, which go on learning one Jacobian while rows are deferred."""

    def __init__(self, method: Method, resume: Resume, progress: Progress | None) -> None:
        self._method, self._resume, self._progress = method, resume, progress
        self._n_iter, self._free, self._broyden = 0, np.empty(0, bool), Broyden(np.empty(0))

    def deferring(self, problem: Problem, first: Estimates) -> Estimates:
        """Solve, putting the isolated outliers last in their series."""
        now = Scored.of(lineariser_of(problem, self._method), first)
        series = problem.design.residual.series
        for _ in range(_MOST_ROUNDS if series and not self._method.norms.e.is_linear else 0):
            now = self._solve(now, _ROUGH_TOL)[0]
            residual, before = now.residual, now.residual.deferred
            deferred = isolated_outliers(residual, now.innovations, now.scaled)
            if deferred.sum() == (0 if before is None else before.sum()):
                break
            now = self._evaluate(now.problem, now.estimates, now.phi, deferred, _FIRST_TOL)
        return self._finish(now)

    def keeping(self, problem: Problem, first: Estimates, deferred: Array) -> Estimates:
        """Solve, with the given rows last in their series."""
        phi = problem.design.residual.phi
        return self._finish(self._evaluate(problem, first, phi, deferred, _FIRST_TOL))

    def _finish(self, now: Scored) -> Estimates:
        now, converged = self._solve(now, _TOLS * self._method.tol)
        estimates, free = now.estimates, now.residual.free
        return replace(
            estimates,
            converged=converged and estimates.converged,
            singular=estimates.singular or now.has_vanished or not free.all(),
            n_iter=self._n_iter,
            phi=now.phi,
            deferred=now.residual.deferred,
        )

    def _solve(self, now: Scored, tol: float) -> tuple[Scored, bool]:
        """Step until the update is below `tol`, and say whether that was reached."""
        residual = now.residual
        all_units, bounds = residual.units, residual.bounds
        while self._n_iter < self._method.maxiter:
            self._n_iter += 1
            if not (free := now.free).any():
                return now, True
            update, units = now.update(free), all_units[free]
            if not np.array_equal(free, self._free):
                self._free, self._broyden = free, Broyden(np.ones(len(update)))
            elif self._broyden.stalled:
                self._broyden.restart(self._jacobian(now, free, units))
            step = self._broyden.step(update, units, np.zeros(len(update), bool))
            size, length = np.abs(update / units).max(), np.abs(step / units).max()
            if self._progress:
                self._progress(self._method.name, self._n_iter, now.estimates.sigma, size)
            if size < tol and (length < max(_SETTLED, tol) or now.has_vanished):
                return now, True
            phi = now.phi.copy()
            phi[free] += step
            phi, inner_tol = np.clip(phi, *bounds), _INNER_SHARE * min(size, length) ** 1.5
            new = self._evaluate(now.problem, now.estimates, phi, now.residual.deferred, inner_tol)
            self._broyden.learn((phi - now.phi)[free], new.update(free) - update, units)
            now = new
        return now, False

    def _jacobian(self, now: Scored, free: Array, units: Array) -> Array:
        columns, signs = [], np.where(now.phi > 0, -1, 1)[free]  # away from the nearer bound
        for place, step in zip(np.eye(len(free))[free], _DIFFERENCE * signs * units, strict=True):
            phi = now.phi + step * place
            moved = self._evaluate(now.problem, now.estimates, phi, now.residual.deferred, 0)
            columns.append((moved.update(free) - now.update(free)) / step)
        return np.column_stack(columns)

    def _evaluate(
        self, problem: Problem, last: Estimates, phi: Array, deferred: Array | None, tol: float
    ) -> Scored:
        """Fit at `phi`, from the `last` estimates, which are those of `problem`."""
        _check_scales(problem.design.residual, phi)
        moved = problem.with_residual(phi, deferred)
        change = problem.design.residual.logdet - moved.design.residual.logdet
        start = resumed(last, np.exp(change / (2 * problem.layout.nobs)))
        method = replace(self._method, tol=max(self._method.tol, min(tol, _FIRST_TOL)))
        return Scored.of(lineariser_of(moved, method), self._resume(moved, method, start))


def _check_scales(residual: Residual, phi: Array) -> None:
    if residual.scale_exog is not None:
        logs = residual.scale_exog @ phi[: residual.n_scales]
        if np.ptp(logs) > _MOST_LOG_RATIO:
            raise ZeroScaleError
        if np.abs(logs).max() > _MOST_LOG_SCALE:
            raise RemoteScaleError
