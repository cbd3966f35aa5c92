"""Decides from their designs, not from names, whether one model lies within another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from .._covariance.shapes import Patterned, Shape, lower_factor
from .._design import Array, Design, Residual
from .._design.correlation import AutoRegressive, CompoundSymmetry, Pairwise, Toeplitz
from .._problem import Problem

_TOLERANCE = 1e-7
# An eigenvalue below this share of the largest is 0. A larger one would take (1 | g) + (0 + x | g)
# for singular when x is a year.
_ZERO = 1e-10


def without_residual_model(problem: Problem) -> Problem:
    """Return the problem under its prior weights alone, where two models' columns compare."""
    design = problem.design
    if not design.residual.size:
        return problem
    return Problem(
        replace(design, residual=Residual(design.residual.weights)), problem.layout.solver
    )


def fixed_within(small: Problem, large: Problem) -> bool:
    return _within(*(without_residual_model(each).layout.exog for each in (small, large)))


def errors_within(small: Residual, large: Residual) -> bool:
    """Say whether the large residual model reaches every covariance of the small one."""
    if small.scale_exog is not None and not (
        large.scale_exog is not None and _affine_in(small.scale_exog, large.scale_exog)
    ):
        return False
    if not (small.series and large.series):
        return not small.series
    one, two = small.series, large.series
    if not _same_groups(one.codes, two.codes):
        return False
    kinds = type(one.correlation), type(two.correlation)
    if kinds[0] is CompoundSymmetry:
        return kinds[1] is not AutoRegressive
    if kinds[1] is Pairwise:
        return _depends_on(one.times, two.times)
    is_simpler = kinds[0] is kinds[1] or kinds == (AutoRegressive, Toeplitz)
    return is_simpler and _affine_in(one.times[:, None], two.times[:, None])


def terms_within_errors(small: Design, large: Residual) -> list[int]:
    """Return the terms that the large model's errors reproduce, beside the small model's own."""
    series, scales = large.series, small.residual.scale_exog
    if not series or series.correlation.is_markov or large.weights is not None:
        return []
    visits = series.times * isinstance(series.correlation, Pairwise)  # the others need constants
    return [
        t
        for t, (part, *others) in enumerate(term.parts for term in small.terms)
        if not others
        and _same_groups(part.codes, series.codes)
        and all(each is None or _depends_on(each, visits) for each in (part.values, scales))
    ]


def _depends_on(values: Array, keys: Array) -> bool:
    """Say whether the rows with one key all have the same values."""
    _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
    return bool(np.allclose(values[first][codes], values, rtol=1e-12, atol=0))


def _same_groups(one: Array, two: Array) -> bool:
    """Say whether two sets of codes split the rows alike."""
    return _depends_on(one, two) and _depends_on(two, one)


def _affine_in(columns: Array, span: Array) -> bool:
    return _within(columns - columns.mean(0), span - span.mean(0))


def restrictions(small: Problem, large: Problem) -> tuple[Array, Array]:
    """Return the R for which ``R beta = 0`` makes the large X the small one, and its pivots.

    R is the identity in its pivot columns, so it picks out the added columns if there are such.
    """
    small, large = without_residual_model(small), without_residual_model(large)
    lost = linalg.null_space(small.layout.exog.T @ large.layout.exog)
    columns = np.linalg.inv(large.fixed_transform)
    lengths = np.linalg.norm(columns, axis=0)
    cosines = lost.T @ columns / lengths
    pivots = np.sort(linalg.qr(cosines, mode="r", pivoting=True)[1][: len(cosines)])
    reduced = np.linalg.solve(cosines[:, pivots], cosines)
    reduced[np.abs(reduced) < 1e-10] = 0
    return reduced * lengths / lengths[pivots, None], pivots


@dataclass(frozen=True, eq=False)
class RandomPart:
    """The covariances of the response that some terms can produce.

    Each covariance is known by its product with one fixed vector, which takes linear time.
    """

    shapes: Sequence[Shape]
    images: Sequence[Array]  # per term, (n, m) products for the m entries of a lower triangle

    @classmethod
    def of(cls, problem: Problem) -> RandomPart:
        problem = without_residual_model(problem)
        layout, rng = problem.layout, np.random.default_rng(0)
        probe = layout.project(rng.standard_normal((layout.nobs,)))
        images = []
        for term in problem.terms:
            units = _symmetric(np.eye(term.dim * (term.dim + 1) // 2), term.dim)
            effects = np.zeros((len(units), layout.size))
            effects[:, term.positions] = units @ probe[term.positions]
            image = layout.fitted(effects).T
            images.append(image / np.linalg.norm(image))
        return cls([term.shape for term in problem.terms], images)

    @property
    def size(self) -> int:
        """The number of variance parameters."""
        return sum(shape.size for shape in self.shapes)

    def within(self, other: RandomPart) -> bool:
        """Say whether `other` reaches typical covariances of this part, of either sign."""
        if not self.shapes:
            return True
        return self.size <= other.size and all(
            other._reproduce(self._typical(sign)) is not None for sign in (1, -1)
        )

    def equals(self, other: RandomPart) -> bool:
        return self.within(other) and other.within(self)

    def without(self, *indices: int) -> RandomPart:
        kept = [t for t in range(len(self.shapes)) if t not in indices]
        return RandomPart([self.shapes[t] for t in kept], [self.images[t] for t in kept])

    def boundary_size(self, other: RandomPart) -> int:
        """Count the parameters of `other` that are on their boundary where it equals this part.

        They are those of the covariance of the directions without variance, or for a structure
        the correlation at its limit.
        """
        if not self.shapes:
            return other.size
        covariances = other._reproduce(self._typical(1))
        assert covariances is not None
        sizes = [np.linalg.eigvalsh(covariance) for covariance in covariances]
        zero, count = _ZERO * max(size[-1] for size in sizes), 0
        for shape, size in zip(other.shapes, sizes, strict=True):
            lost = int(np.sum(size <= zero))
            if isinstance(shape, Patterned):
                count += shape.size if lost == shape.dim else min(lost, 1)
            else:
                count += lost * (lost + 1) // 2
        return min(count, other.size - self.size)

    def _typical(self, sign: int) -> Array:
        """Return the product for regular covariances that have no pattern but their terms'."""
        rng, covariances = np.random.default_rng(1), []
        for shape in self.shapes:
            parameters = rng.uniform(1, 2, shape.size)
            if isinstance(shape, Patterned):
                parameters[-1] *= sign * 0.4 / shape.dim
            else:
                parameters *= np.where(shape.rows == shape.columns, 1, sign * 0.4 / shape.dim)
            covariances.append(_covariance(shape, parameters))
        return np.hstack(self.images) @ _triangles(covariances)

    def _reproduce(self, product: Array) -> list[Array] | None:
        """Return each term's covariance for which this part gives a product, if there are such.

        The entries solve a linear system. Where it leaves them open, or they do not have the
        terms' structures, the parameters are searched.
        """
        images = np.hstack(self.images)
        left, sizes, right = np.linalg.svd(images, full_matrices=False)
        seen = sizes > 1e-11 * sizes[0]
        entries = (product @ left[:, seen] / sizes[seen]) @ right[seen]
        if np.linalg.norm(product - images @ entries) > _TOLERANCE * np.linalg.norm(product):
            return None
        entries /= np.abs(entries).max()
        ends = np.cumsum([shape.size for shape in self.shapes])[:-1]

        def covariances(parameters: Array) -> list[Array]:
            return list(map(_covariance, self.shapes, np.split(parameters, ends)))

        def miss(parameters: Array) -> Array:
            return right[seen] @ (_triangles(covariances(parameters)) - entries)

        triangles = np.split(entries, np.cumsum([each.shape[1] for each in self.images])[:-1])
        matrices = [_symmetric(t, s.dim) for t, s in zip(triangles, self.shapes, strict=True)]
        bounds = np.hstack([_bounds(shape) for shape in self.shapes])
        found = np.clip(np.hstack(list(map(_nearest, self.shapes, matrices))), *bounds)
        if np.abs(miss(found)).max() > _TOLERANCE:
            inside = np.clip(found + 0.1, *bounds)  # a variance of 0 is a saddle point
            exact = {"xtol": 1e-15, "ftol": 1e-6, "gtol": None, "max_nfev": 300}
            found = optimize.least_squares(miss, inside, "3-point", bounds, **exact).x
        return covariances(found) if np.abs(miss(found)).max() <= _TOLERANCE else None


def _covariance(shape: Shape, parameters: Array) -> Array:
    """A structure's parameters are here its standard deviations and its correlation, up to 1."""
    if isinstance(shape, Patterned):
        deviations = parameters[:-1]
        return np.outer(deviations, deviations) * shape.correlations(np.asarray(parameters[-1]))
    factor = shape.factor(parameters)
    return factor @ factor.T


def _bounds(shape: Shape) -> Array:
    bounds = np.tile([[-np.inf], [np.inf]], shape.size)
    if isinstance(shape, Patterned):
        bounds[0] = 0
        bounds[:, -1] = (-1 if shape.structure == "ar1" else -1 / (shape.dim - 1)), 1
    return bounds


def _nearest(shape: Shape, matrix: Array) -> Array:
    """Undo `_covariance`; roughly, if the matrix is no such covariance."""
    if isinstance(shape, Patterned):
        deviations = np.sqrt(np.maximum(np.diag(matrix), 0))
        correlation = np.trace(matrix, 1) / (deviations[1:] @ deviations[:-1] + _ZERO**2)
        return np.append(deviations[: shape.size - 1], correlation)
    sizes, axes = np.linalg.eigh(matrix)
    return shape.parameters(lower_factor(axes * np.sqrt(np.maximum(sizes, 0))))


def _triangles(matrices: Sequence[Array]) -> Array:
    return np.concatenate([matrix[np.tril_indices(len(matrix))] for matrix in matrices])


def _symmetric(triangles: Array, dim: int) -> Array:
    rows, columns = np.tril_indices(dim)
    matrices = np.zeros((*triangles.shape[:-1], dim, dim))
    matrices[..., rows, columns] = matrices[..., columns, rows] = triangles
    return matrices


def _within(columns: Array, span: Array) -> bool:
    rest = columns - span @ np.linalg.lstsq(span, columns, rcond=1e-11)[0]
    return bool(
        (np.linalg.norm(rest, axis=0) <= _TOLERANCE * np.linalg.norm(columns, axis=0)).all()
    )
