"""Maximum likelihood and REML, for one response or a batch that shares the design.

The deviance is profiled over the fixed effects and sigma, and minimised by Newton's method with
the average information. An evaluation works on cross-products and never visits the rows.
The iterative solver gives no determinant, so its steps are judged by the gradient alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._common.design import Array
from .._solver import Factorization, cross_products, selected_inverse
from .estimates import WorkingState
from .problem import Problem, Response, ZeroScaleError
from .shapes import Unstructured, drop_small_pivots, lower_factor

# In units of a term's sampling variance: the variance that keeps U invertible while iterating, and
# the variance below which an estimate is zero.
_RIDGE = 1e-9
_ZERO = 1e-7
_ITERATIVE_TOL = 1e-4  # in standard errors; the error of conjugate gradients hides smaller steps


@dataclass(frozen=True, eq=False)
class LikelihoodFit:
    """Fits of a batch of responses, in working coordinates; the batch is the first axis."""

    factors: list[Array]
    unknowns: Array
    sigma: Array
    deviance: Array  # NaN with the iterative solver
    fixed_inverse: Array  # cov(beta) / sigma**2
    converged: Array
    zero_scale: Array  # the model leaves no residual, and the other fields mean nothing
    n_iter: int

    def state(self, member: int = 0) -> WorkingState:
        if self.zero_scale[member]:
            raise ZeroScaleError("the fixed and random effects reproduce it exactly")
        factors = [factor[member] for factor in self.factors]
        return WorkingState(factors, self.unknowns[member], float(self.sigma[member]))


@dataclass(frozen=True, eq=False)
class _Point:
    """The profiled likelihood at given factors."""

    factors: list[Array]
    system: Factorization
    unknowns: Array
    dof: Array
    variance: Array
    deviance: Array
    noise: Array  # the relative rounding error of `variance`


class _Likelihood:
    def __init__(self, problem: Problem, values: Array, reml: bool, subsets: Array | None) -> None:
        self.problem, self.reml, layout = problem, reml, problem.layout
        self.grams, counts = None, np.full(len(values), layout.nobs)
        if subsets is not None:
            first, *rest = (cross_products(layout, rows.astype(float)) for rows in subsets)
            self.grams, counts = first.map(lambda *each: np.stack(each), *rest), subsets.sum(1)
            values = values * subsets
        self.dof = np.maximum(counts - reml * layout.n_fixed, 1)
        self.products = layout.project(values)
        self.squares = np.einsum("ij,ij->i", values, values)
        ends = np.cumsum([term.shape.size for term in problem.terms]).tolist()
        self.spans = [slice(e - t.shape.size, e) for t, e in zip(problem.terms, ends, strict=True)]
        self.bases = [np.tile(np.eye(t.dim), (len(self.squares), 1, 1)) for t in problem.terms]

    def at(self, factors: list[Array], members: Array | slice) -> _Point:
        layout, by_part = self.problem.layout, self.problem.by_part(factors)
        gram = self.problem.gram if self.grams is None else self.grams.map(lambda a: a[members])
        system, dof = Factorization(layout, gram, by_part), self.dof[members]
        rhs = layout.scale(by_part, self.products[members], transpose=True)
        unknowns = system.solve(rhs)
        squares = self.squares[members] + 1e-280
        residual = np.maximum(squares - np.einsum("ij,ij->i", rhs, unknowns), 1e-14 * squares)
        logdet = np.full(len(dof), np.nan)
        if layout.solver == "exact":
            logdet = system.logdet()
            if not self.reml:
                logdet = logdet + np.linalg.slogdet(system.fixed_inverse())[1]
        variance = residual / dof
        deviance = logdet + dof * (1 + np.log(2 * np.pi * variance))
        return _Point(
            factors, system, unknowns, dof, variance, deviance, 1e-15 * squares / residual
        )

    def rebase(self, parameters: Array, members: Array) -> None:
        """Parametrise unstructured terms along their principal axes, largest first.

        A small pivot above a large entry leaves a curved valley, in which Newton's method crawls.
        """
        for term, span, basis in zip(self.problem.terms, self.spans, self.bases, strict=True):
            if term.dim > 1 and isinstance(term.shape, Unstructured):
                factor = basis[members] @ term.shape.factor(parameters[members, span])
                basis[members], sizes, _ = np.linalg.svd(factor)
                parameters[members, span] = term.shape.parameters(sizes[:, None] * np.eye(term.dim))

    def factors(self, parameters: Array, members: Array | slice, ridge: float) -> list[Array]:
        factors = []
        for term, span, basis in zip(self.problem.terms, self.spans, self.bases, strict=True):
            factor = basis[members] @ term.shape.factor(parameters[:, span])
            padding = np.broadcast_to(np.eye(term.dim), factor.shape)
            padding = padding * np.sqrt(ridge * term.sampling_variance)
            factors.append(lower_factor(np.concatenate([factor, padding], axis=-1)))
        return factors

    def parameters(self, factors: Sequence[Array]) -> Array:
        pairs = zip(self.problem.terms, factors, strict=True)
        return np.hstack([term.shape.parameters(factor) for term, factor in pairs])

    def moments(self, point: _Point) -> list[tuple[Array, Array]]:
        """Return each term's sum of ``u u' / sigma**2`` and its expectation."""
        inverse = selected_inverse(point.system, known_fixed=not self.reml)
        pairs = []
        for term, own in zip(self.problem.terms, self.problem.inverse_blocks(inverse), strict=True):
            effects = point.unknowns.take(term.positions, axis=-1)
            observed = effects @ effects.swapaxes(-1, -2) / point.variance[:, None, None]
            pairs.append((observed, (np.eye(term.dim)[:, :, None] - own).sum(-1)))
        return pairs

    def newton(
        self, parameters: Array, members: Array, point: _Point
    ) -> tuple[Array, Array, Array]:
        """Return the gradient, the approximate Hessian and the parameters' units."""
        count, size = parameters.shape
        gradient, units = np.empty((2, count, size))
        hessian = np.zeros((count, size, size))
        pushes = []
        rows = zip(self.problem.terms, self.spans, point.factors, self.moments(point), strict=True)
        for basis, (term, span, factor, (observed, expected)) in zip(self.bases, rows, strict=True):
            own, undo = parameters[:, span], np.linalg.solve(factor, basis[members])
            slope = undo.swapaxes(-1, -2) @ (expected - observed) @ undo
            jacobian = term.shape.jacobian(own)
            gradient[:, span] = np.einsum("baij,bij->ba", jacobian, slope)
            hessian[:, span, span] = term.shape.curvature(own, slope)
            units[:, span] = term.shape.units(own, term.sampling_variance)
            relative = undo[:, None] @ jacobian @ undo[:, None].swapaxes(-1, -2)
            pushes.append(relative @ point.unknowns.take(term.positions, axis=-1)[:, None])
        # With w = U^-1 dSigma U^-T u, the average information is w' (I - C) w / sigma**2.
        information, along = np.empty_like(hessian), np.empty_like(gradient)
        places = list(zip(self.problem.terms, self.spans, pushes, strict=True))
        for term, span, push in places:
            for a in range(term.shape.size):
                vector = np.zeros_like(point.unknowns)
                vector[:, term.positions] = push[:, a]
                along[:, span.start + a] = np.einsum("bi,bi->b", vector, point.unknowns)
                vector -= point.system.solve(vector)
                for other, columns, right in places:
                    picked = vector.take(other.positions, axis=-1)
                    information[:, span.start + a, columns] = np.einsum(
                        "baik,bik->ba", right, picked
                    )
        variance = point.variance[:, None, None]
        information -= along[:, :, None] * along[:, None, :] / (variance * point.dof[:, None, None])
        return gradient, hessian + information / variance, units


def maximise_likelihood(
    problem: Problem,
    response: Response,
    reml: bool,
    start: Sequence[Array] | None = None,
    maxiter: int = 200,
    tol: float = 1e-7,
    subsets: Array | None = None,
) -> LikelihoodFit:
    """Fit every response, or one response on every row mask in `subsets`.

    `start` holds working factors, and `tol` is in standard errors.
    """
    values = np.atleast_2d(response.values)
    likelihood = _Likelihood(problem, values, reml, subsets)
    if start is None:
        parameters = _rough_parameters(likelihood)
    else:
        parameters = np.tile(likelihood.parameters(start), (len(likelihood.squares), 1))
    converged, n_iter = _minimise(likelihood, parameters, maxiter, tol)
    factors = [
        drop_small_pivots(factor, np.sqrt(_ZERO * term.sampling_variance))
        for term, factor in zip(
            problem.terms, likelihood.factors(parameters, slice(None), 0), strict=True
        )
    ]
    point = likelihood.at(factors, slice(None))
    sigma = np.sqrt(point.variance)
    deviance = point.deviance - 2 * reml * np.linalg.slogdet(problem.fixed_transform)[1]
    if problem.root_weights is not None:
        deviance -= 2 * np.log(problem.root_weights).sum()
    zero_scale = _exhausted(point) | (sigma <= response.rounding + 1e-140)
    inverse = point.system.fixed_inverse()
    return LikelihoodFit(
        factors, point.unknowns, sigma, deviance, inverse, converged, zero_scale, n_iter
    )


def _exhausted(point: _Point) -> Array:
    return point.noise > 1e-4


def _rough_parameters(likelihood: _Likelihood) -> Array:
    """Take multiplicative steps, which cross orders of magnitude faster than Newton's."""
    terms, count = likelihood.problem.terms, len(likelihood.squares)
    parameters = np.tile(likelihood.parameters([np.eye(term.dim) for term in terms]), (count, 1))
    members = np.arange(count)
    for _ in range(12):
        point = likelihood.at(likelihood.factors(parameters[members], members, _RIDGE), members)
        factors, growth = [], np.zeros(len(members))
        for term, factor, sums in zip(terms, point.factors, likelihood.moments(point), strict=True):
            observed, expected = sums
            expected = expected + 1e-8 * term.positions.shape[1] * np.eye(term.dim)
            roots = np.linalg.cholesky([observed + 0.02 * expected, expected])
            change = roots[0] @ np.linalg.inv(roots[1])
            factors.append(factor @ change)
            growth = np.maximum(growth, np.abs(change).max(axis=(1, 2)))
        moving = ~_exhausted(point)
        parameters[members[moving]] = likelihood.parameters(factors)[moving]
        members = members[moving & (growth > 1.5)]
        if not len(members):
            break
    return parameters


def _minimise(
    likelihood: _Likelihood, parameters: Array, maxiter: int, tol: float
) -> tuple[Array, int]:
    """Move `parameters` to the minimum, halving any step that raises the deviance."""
    count = len(parameters)
    members, converged = np.arange(count), np.zeros(count, bool)
    steps, lowest = np.zeros_like(parameters), np.full(count, np.inf)
    gradients = np.zeros_like(parameters)
    n_iter, iterative = 0, likelihood.problem.layout.solver == "iterative"
    tol = max(tol, _ITERATIVE_TOL * iterative)
    while len(members) and n_iter < maxiter:
        if n_iter % 10 == 0:
            likelihood.rebase(parameters, members)
            steps[:], lowest[:] = 0, np.inf
        n_iter += 1
        trial = parameters[members] + steps[members]
        point = likelihood.at(likelihood.factors(trial, members, _RIDGE), members)
        gradient, hessian, units = likelihood.newton(trial, members, point)
        hessian = _match_secant(hessian, steps[members], gradient - gradients[members], units)
        step, gain = _descend(gradient, hessian, units)
        deviance = point.deviance
        if iterative:  # the change since the last point, by the trapezoid rule
            deviance = np.einsum("bi,bi->b", gradient + gradients[members], steps[members]) / 2
        better = deviance <= lowest[members] + 10 * point.dof * point.noise
        steps[members] = np.where(better[:, None], step, steps[members] / 3)
        moved = members[better]
        parameters[moved], lowest[moved] = trial[better], 0 if iterative else deviance[better]
        gradients[moved] = gradient[better]
        done = better & (gain < tol**2 + point.dof * (10 * point.noise) ** 2)
        done |= ~better & (np.abs(steps[members] / units).max(1) < 1e-7)
        converged[members[done]] = True
        members = members[~done & ~_exhausted(point)]
    return converged, n_iter


def _match_secant(hessian: Array, step: Array, change: Array, units: Array) -> Array:
    """Correct the Hessian along the last step, if that was short, by the change in gradient.

    With few groups the average information is a poor Hessian, and convergence would be slow.
    """
    miss = change - np.einsum("bij,bj->bi", hessian, step)
    metric = step / units**2
    length = np.einsum("bi,bi->b", step, metric)
    dual = metric / np.where((length > 0) & (length < 0.01), length, np.inf)[:, None]
    miss -= 0.5 * np.einsum("bi,bi->b", miss, step)[:, None] * dual
    half = miss[:, :, None] * dual[:, None, :]
    corrected = hessian + half + half.swapaxes(1, 2)
    positive = np.linalg.eigvalsh(corrected * units[:, :, None] * units[:, None, :])[:, 0] > 0
    return np.where(positive[:, None, None], corrected, hessian)


def _descend(gradient: Array, hessian: Array, units: Array) -> tuple[Array, Array]:
    """Return a bounded Newton step that also leaves saddle points, and its promised gain."""
    curvatures, axes = np.linalg.eigh(hessian * units[:, :, None] * units[:, None, :])
    slopes = np.einsum("bij,bi->bj", axes, gradient * units)
    flat = 1e-9 * (np.abs(curvatures).max(1, keepdims=True) + 100)
    lengths = np.abs(slopes) / np.maximum(np.abs(curvatures), flat)
    lengths = np.minimum(np.where(curvatures < -1e3 * flat, np.maximum(lengths, 0.1), lengths), 1)
    gain = (lengths * np.abs(slopes) - np.minimum(curvatures + 1e3 * flat, 0) * lengths**2).sum(1)
    return np.einsum("bij,bj->bi", axes, np.where(slopes > 0, -lengths, lengths)) * units, gain
