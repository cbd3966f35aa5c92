"""A design in working coordinates, where every model is well scaled.

The rows are whitened, X and each term's columns are made orthonormal,
and a rough fit is subtracted from the response. A term's transform is lower triangular, which
leaves its spherical effects, and so the estimator, exactly as they are in the user's units.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ._covariance.negligible import RESIDUAL_FLOOR
from ._covariance.shapes import Shape, Unstructured, shape_of
from ._design import Array, Design, Part, Term
from ._solver import Factorization, Layout, SelectedInverse, cross_products, selected_inverse
from ._solver.columns import CollinearError, orthonormal_columns, orthonormaliser


class ZeroScaleError(ValueError):
    """The residual scale is zero, so nothing can be standardised. The caller finds out why."""


class RemoteScaleError(ValueError):
    """Sigma is that of rows whose variance covariates are 0, and overflows so far from the data."""


@dataclass(frozen=True, eq=False)
class WorkingTerm:
    """A term in working coordinates: the user's U is `transform` times the working U."""

    shape: Shape
    transform: Array
    parts: range
    present: Array | None  # which levels of the concatenated parts are blocks
    positions: Array  # (dim, blocks) places in a vector of unknowns
    # That of a block's estimate from an average number of rows, over sigma**2. A working variance
    # is large or small by comparison with this.
    sampling_variance: float

    @property
    def dim(self) -> int:
        return self.shape.dim

    def gather(self, by_part: Sequence[Array]) -> Array:
        """Join per-part arrays, levels last, into one array over the term's blocks."""
        if len(self.parts) == 1 and self.present is None:
            return by_part[self.parts[0]]
        joined = np.concatenate([by_part[j] for j in self.parts], axis=-1)
        return joined if self.present is None else joined[..., self.present]


@dataclass(frozen=True, eq=False)
class Response:
    """A response in working coordinates. Leading axes are a batch."""

    values: Array
    centre: Array  # the working fixed effects that were subtracted
    spread: Array  # a typical size of `values`, whatever outliers there are
    rounding: Array  # the scale below which residuals are rounding error


@dataclass(frozen=True, eq=False)
class WorkingState:
    """A point in working coordinates."""

    factors: list[Array]
    unknowns: Array
    sigma: float


class Regression:
    """Values to be explained by ``G = [Z Lambda, X]``, given each term's factor."""

    def __init__(self, layout: Layout, part_terms: list[int], values: Array) -> None:
        self.layout, self.part_terms, self.values = layout, part_terms, values

    def by_part(self, by_term: Sequence[Array]) -> list[Array]:
        return [by_term[t] for t in self.part_terms]

    def residuals(self, factors: Sequence[Array], unknowns: Array) -> Array:
        fitted = self.layout.fitted(self.layout.scale(self.by_part(factors), unknowns))
        return np.subtract(self.values, fitted, out=fitted)

    def score(self, factors: Sequence[Array], values: Array) -> Array:
        """Return ``G' values``."""
        return self.layout.scale(self.by_part(factors), self.layout.project(values), True)


class Problem(Regression):
    """What the estimators work on. All but the response depends on the design alone."""

    def __init__(self, design: Design, solver: str = "exact") -> None:
        self.design = design
        whiten = design.residual.whiten_columns
        exog, self.fixed_transform = orthonormal_columns(whiten(design.exog))
        parts: list[Part] = []
        transforms = [self._term_transform(term) for term in design.terms]
        for term, transform in zip(design.terms, transforms, strict=True):
            parts += [
                replace(part, values=_times(whiten(part.values), transform)) for part in term.parts
            ]
        self.layout = Layout(exog, parts, solver)
        self.part_terms = [t for t, term in enumerate(design.terms) for _ in term.parts]
        self.terms = [self._working_term(t, transforms[t]) for t in range(len(design.terms))]
        self.gram = cross_products(self.layout)
        self.response = self.standardise(design.endog)
        self.values = self.response.values

    def whiten(self, values: Array) -> Array:
        """Make the errors independent and of one variance, along the last axis."""
        return self.design.residual.whiten(values)

    def standardise(self, endog: Array) -> Response:
        """Bring one response, or a (batch, n) array of them, into working coordinates."""
        offset, exog = self.design.offset, self.layout.exog
        values = self.whiten(endog if offset is None else endog - offset)
        sample = slice(None, None, max(len(exog) // 2000, 1))
        middle = np.median(values[..., sample], axis=-1, keepdims=True)
        reach = 1e3 * _spread(values - middle, sample)[..., None]
        centre = np.clip(values, middle - reach, middle + reach) @ exog / len(exog)
        values = values - centre @ exog.T
        size = np.median(np.abs(self.whiten(endog)[..., sample]), axis=-1)
        spread = _spread(values, sample)
        return Response(values, centre, spread, 1e-13 * size + 1e-9 * spread)

    def with_endog(self, endog: Array) -> Problem:
        """Return the problem for another response, sharing all the rest."""
        other = copy.copy(self)
        other.design, other.response = replace(self.design, endog=endog), self.standardise(endog)
        other.values = other.response.values
        return other

    def with_residual(self, phi: Array | None, deferred: Array | None = None) -> Problem:
        """Return the problem at these parameters of its residual model, if it has one."""
        residual, other = self.design.residual, self.design.residual.at(phi, deferred)
        if phi is None or (other.series is residual.series and np.array_equal(phi, residual.phi)):
            return self
        return Problem(replace(self.design, residual=other), self.layout.solver)

    def moved_to(self, phi: Array) -> tuple[Problem, float, list[Array]]:
        """Return the problem at `phi`, its sigma over this one's, and the maps of working factors.

        The ratio and the maps keep the covariances of the random effects as they are.
        """
        residual = self.design.residual
        new = self.with_residual(phi, residual.deferred)
        ratio = np.exp((phi - residual.phi) @ residual.scale_slopes)
        pairs = zip(new.terms, self.terms, strict=True)
        return new, ratio, [np.linalg.solve(a.transform, b.transform) / ratio for a, b in pairs]

    @cached_property
    def has_residual_model(self) -> bool:
        return self.design.residual.size > 0

    @cached_property
    def saturated(self) -> bool:
        return any(term.is_saturated for term in self.design.terms)

    def floor_ratio(self, factors: Sequence[Array]) -> Array:
        """Return `RESIDUAL_FLOOR` over the residual variance's share; factors may be batched."""
        return RESIDUAL_FLOOR * np.sum([np.square(u).sum(axis=(-2, -1)) for u in factors], axis=0)

    def on_floor(self, factors: Sequence[Array]) -> Array:
        """Say whether the residual variance is held at `RESIDUAL_FLOOR`."""
        return np.isclose(self.floor_ratio(factors), 1, rtol=1e-5) & self.saturated

    def inverse_blocks(self, inverse: SelectedInverse) -> list[Array]:
        """Return each term's diagonal blocks of the inverse."""
        return [term.gather(inverse.diagonal) for term in self.terms]

    def _term_transform(self, term: Term) -> Array:
        columns = [self.whiten(_without_extremes(part.values.T)) for part in term.parts]
        if term.dim > 1 and isinstance(shape_of(term), Unstructured):
            return orthonormaliser(columns[0][::-1].T)[::-1, ::-1]
        squares = np.sum([np.square(each).mean(1) for each in columns], axis=0)
        if term.equal_variances:
            squares[:] = squares.mean()
        if not squares.all():
            raise CollinearError("A column of a random term is zero in every row.")
        return np.diag(squares**-0.5)

    def _working_term(self, index: int, transform: Array) -> WorkingTerm:
        term, first = self.design.terms[index], self.part_terms.index(index)
        parts = range(first, first + len(term.parts))
        positions = np.hstack([self.layout.positions[j] for j in parts])
        present = None
        if any(part.present is not None for part in term.parts):
            present = np.concatenate(
                [np.ones(p.n_levels, bool) if p.present is None else p.present for p in term.parts]
            )
            positions = positions[:, present]
        variance = positions.shape[1] / self.layout.nobs
        return WorkingTerm(shape_of(term), transform, parts, present, positions, variance)


def _times(values: Array, matrix: Array) -> Array:
    return values * matrix[0, 0] if len(matrix) == 1 else values @ matrix


def _without_extremes(columns: Array) -> Array:
    """Clip remote values, which would make a term's other rows look tiny."""
    result = columns.copy()
    for column in result:
        sample = column[:: max(len(column) // 2000, 1)]
        middle = np.median(sample)
        gaps = np.abs(sample[sample != middle] - middle)
        if len(gaps):
            reach = 30 * np.quantile(gaps, 0.75)
            np.clip(column, middle - reach, middle + reach, out=column)
    return result


def _spread(values: Array, sample: slice) -> Array:
    """Return the upper quartile of the absolute values, or their mean where it is zero."""
    sizes = np.abs(values[..., sample])
    rank = 3 * sizes.shape[-1] // 4
    quartile = np.partition(sizes, rank, axis=-1)[..., rank]
    return quartile if quartile.all() else np.where(quartile > 0, quartile, np.abs(values).mean(-1))


def absorbed_terms(problem: Problem) -> list[int]:
    """Return the terms with an effect whose every level the columns of X can reproduce."""
    small = [
        t for t, w in enumerate(problem.terms) if w.positions.shape[1] <= problem.layout.n_fixed
    ]
    if not small:
        return []
    factors = [np.eye(term.dim) * np.sqrt(term.sampling_variance) for term in problem.terms]
    system = Factorization(problem.layout, problem.gram, problem.by_part(factors))
    inverses = problem.inverse_blocks(selected_inverse(system))
    return [t for t in small if np.linalg.eigvalsh(inverses[t].mean(-1))[-1] > 1 - 1e-10]
