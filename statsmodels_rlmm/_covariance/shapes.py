"""The covariances ``UU'`` that a term allows, with their parameters and the reported ones.

Every real vector is a valid parameter, and the boundary is reached smoothly. Leading axes are
a batch.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._design import Array, Term
from .._solver import COMPLEX_STEP, blocks

_AR1_LIMIT = 0.999


def lower_factor(root: Array) -> Array:
    """Return the lower-triangular L, with non-negative diagonal, for which ``LL' = root root'``."""
    upper = np.asarray(np.linalg.qr(root.swapaxes(-1, -2), mode="r"))
    signs = np.where(np.diagonal(upper, axis1=-2, axis2=-1) < 0, -1.0, 1.0)
    return upper.swapaxes(-1, -2) * signs[..., None, :]


def drop_small_pivots(factor: Array, threshold: float) -> Array:
    """Return a lower factor in which columns with a diagonal entry up to `threshold` are zero.

    What such a column held below its diagonal passes to the later columns.
    """
    factor = factor.copy()
    for j in range(factor.shape[-1]):
        small = np.abs(factor[..., j, j]) <= threshold
        if small.any():
            dropped = factor[small]
            dropped[:, j + 1 :, j + 1 :] = lower_factor(dropped[:, j + 1 :, j:])
            dropped[:, :, j] = 0
            factor[small] = dropped
    return factor


def correlations(factor: Array) -> Array:
    """Return those below the diagonal of ``factor factor'``; without a variance, they are 0."""
    rows = factor / (np.linalg.norm(factor, axis=1, keepdims=True) + 1e-300)
    return (rows @ rows.T)[np.tril_indices(len(rows), -1)]


class Unstructured:
    """The parameters are the lower triangle of U, by column."""

    def __init__(self, dim: int) -> None:
        self.dim = dim
        self.columns, self.rows = np.triu_indices(dim)
        self.size = len(self.rows)
        # When the covariance is multiplied by t, each parameter is by t to this power.
        self.powers = np.full(self.size, 0.5)

    def factor(self, parameters: Array) -> Array:
        factor = np.zeros((*parameters.shape[:-1], self.dim, self.dim))
        factor[..., self.rows, self.columns] = parameters
        return factor

    def parameters(self, factor: Array) -> Array:
        return factor[..., self.rows, self.columns]

    def in_basis(self, axes: Array, root: Array, inside: bool) -> tuple[Array, Array]:
        """Return a basis, and the parameters in it of ``root root'``, given its principal axes."""
        return axes, self.parameters(np.diag(np.linalg.norm(root, axis=0)))

    def is_singular(self, factor: Array) -> Array:
        return (np.diagonal(factor, axis1=-2, axis2=-1) == 0).any(-1)

    def units(self, parameters: Array, floor: float) -> Array:
        """Return the size of a large change in each parameter; `floor` is a small variance."""
        return np.sqrt(np.square(self.factor(parameters)).sum(-1) + floor)[..., self.rows]

    def jacobian(self, parameters: Array) -> Array:
        """Return the derivatives of the covariance, (..., size, dim, dim)."""
        columns = self.factor(parameters).swapaxes(-1, -2)[..., self.columns, :]
        half = np.eye(self.dim)[self.rows, :, None] * columns[..., None, :]
        return half + half.swapaxes(-1, -2)

    def curvature(self, parameters: Array, gradient: Array) -> Array:
        """Return the Hessian of ``trace(gradient @ covariance)`` for a fixed `gradient`."""
        same_column = self.columns[:, None] == self.columns
        return 2 * gradient[..., self.rows[:, None], self.rows] * same_column


class Patterned:
    """Compound symmetry or AR(1).

    The parameters are the square roots of the standard deviations, and an angle whose sine
    places the correlation within its range.
    """

    def __init__(self, dim: int, structure: str, equal_variances: bool) -> None:
        self.dim, self.structure, self.equal_variances = dim, structure, equal_variances
        self.size = 2 if equal_variances else dim + 1
        self.powers = np.append(np.full(self.size - 1, 0.25), 0)
        lags = np.abs(np.subtract.outer(np.arange(dim), np.arange(dim)))
        self._exponents = lags if structure == "ar1" else np.minimum(lags, 1)
        low, high = (-_AR1_LIMIT, _AR1_LIMIT) if structure == "ar1" else (-1 / (dim - 1), 1.0)
        self.limits = low, high
        self._middle, self._reach = (high + low) / 2, (high - low) / 2

    def factor(self, parameters: Array) -> Array:
        root = blocks.cholesky(self._correlations(parameters)[..., None])[..., 0]
        return np.square(parameters[..., :-1, None]) * root

    def parameters(self, factor: Array, alive: Array | None = None) -> Array:
        """Return the parameters of the projection of ``factor factor'`` onto the structure.

        Only the effects that are `alive` have correlations that count.
        """
        pairs = self._exponents == 1
        if alive is not None and (living := pairs & alive & alive[:, None]).any():
            pairs = living
        covariance = factor @ factor.swapaxes(-1, -2)
        variances = np.diagonal(covariance, axis1=-2, axis2=-1)
        deviations = np.sqrt(np.maximum(variances, 1e-100))
        matrix = covariance / deviations[..., None] / deviations[..., None, :]
        # For AR(1) this is the minimiser of trace(R(rho)^-1 matrix) + (dim - 1) log(1 - rho**2),
        # whose derivative is a positive multiple of (rho - mean lag-one entry).
        correlation = matrix[..., pairs].mean(-1)
        if self.equal_variances:
            variances = variances.mean(-1, keepdims=True)
        angle = np.arcsin(np.clip((correlation - self._middle) / self._reach, -1, 1))
        return np.concatenate([variances**0.25, angle[..., None]], axis=-1)

    def in_basis(self, axes: Array, root: Array, inside: bool) -> tuple[Array, Array]:
        """With `inside`, the correlation is kept off its limits, where its angle has no effect."""
        deviations = np.linalg.norm(root, axis=1)
        parameters = self.parameters(root, alive=deviations > 1e-3 * deviations.max())
        if inside:
            parameters[-1] *= 1 - 1e-4
        return np.eye(self.dim), parameters

    def is_singular(self, factor: Array) -> Array:
        at_limit = np.abs(np.sin(self.parameters(factor)[..., -1])) > 1 - 1e-9
        return at_limit | (np.diagonal(factor, axis1=-2, axis2=-1) == 0).any(-1)

    def units(self, parameters: Array, floor: float) -> Array:
        units = (parameters**4 + floor) ** 0.25
        units[..., -1] = 1
        return units

    def jacobian(self, parameters: Array) -> Array:
        moved = parameters[..., None, :] + 1j * COMPLEX_STEP * np.eye(self.size)
        deviations = np.square(moved[..., :-1])
        covariance = deviations[..., None] * self._correlations(moved) * deviations[..., None, :]
        return covariance.imag / COMPLEX_STEP

    def curvature(self, parameters: Array, gradient: Array) -> Array:
        step = 1e-5 * np.eye(self.size)
        here = parameters[..., None, :]
        change = (self.jacobian(here + step) - self.jacobian(here - step)) / 2e-5
        return np.einsum("...abij,...ij->...ab", change, gradient)

    def correlations(self, correlation: Array) -> Array:
        """Return the matrix ``rho**|i - j|`` of AR(1), or that with rho off the diagonal."""
        return correlation[..., None, None] ** self._exponents

    def correlation(self, parameters: Array) -> Array:
        return self._middle + self._reach * np.sin(parameters[..., -1])

    def _correlations(self, parameters: Array) -> Array:
        return self.correlations(self.correlation(parameters))


Shape = Unstructured | Patterned


def shape_of(term: Term) -> Shape:
    if term.structure == "unstructured" or term.dim == 1:
        return Unstructured(term.dim)
    return Patterned(term.dim, term.structure, term.equal_variances)


class TermParameters:
    """A lower triangle by column; for cs and ar1, the variances and then the correlation.

    Parameters
    ----------
    term : Term
    covariance : ndarray
        The covariance of a block in the units of the data.
    transform : ndarray
        The matrix T for which that covariance is ``T working T'``.
    deviations : bool
        Use standard deviations and correlations in place of variances and covariances.
    """

    def __init__(self, term: Term, covariance: Array, transform: Array, deviations: bool) -> None:
        self._term, self._shape, self._deviations = term, shape_of(term), deviations
        self._undo = np.tril(np.linalg.inv(transform))
        self._patterned = isinstance(self._shape, Patterned)
        self._linear = not (deviations or self._patterned)
        if self._patterned:
            own = np.arange(1 if term.equal_variances else term.dim)
            self._columns, self._rows = np.append(own, 0), np.append(own, 1)
        else:
            self._columns, self._rows = np.triu_indices(term.dim)
        self._paired = self._rows != self._columns
        self.values = covariance[self._rows, self._columns]
        roots = np.sqrt(np.diag(covariance))
        self.regular = self._linear or bool(roots.all())
        if self.regular and not self._linear:
            correlations = np.clip(self.values / roots[self._rows] / roots[self._columns], -1, 1)
            spreads = roots[self._rows] if deviations else self.values
            self.values = np.where(self._paired, correlations, spreads)

    def labels(self, columns: Sequence[str]) -> list[tuple[str, str, str]]:
        """Return each parameter's kind, such as "sd", and the one or two effects it belongs to."""
        single, pair = "sd" if self._deviations else "var", "cov" if self._linear else "corr"
        if self._patterned:
            own = [", ".join(columns)] if self._term.equal_variances else columns
            return [*((single, name, "") for name in own), ("corr", self._term.structure, "")]
        return [
            (single, columns[i], "") if i == j else (pair, columns[j], columns[i])
            for i, j in zip(self._rows, self._columns, strict=True)
        ]

    def basis(self) -> tuple[Array, Array]:
        """Return well-scaled changes of the working covariance, and the parameters' slopes.

        Column b of the slopes writes the derivative in parameter b as a sum of the changes.
        """
        slopes = self._slopes(self.values)
        if self._patterned:
            return slopes, np.eye(len(slopes))
        changes = self._symmetric(np.eye(len(slopes)))
        return changes, slopes[:, self._rows, self._columns].T

    def curvature(self, gradient: Array) -> Array:
        """Return the Hessian of ``trace(gradient @ working covariance)`` in the parameters."""
        if self._linear:
            return np.zeros((len(self.values),) * 2)
        steps = 1e-5 * np.where(self._paired, 1, self.values)
        change = self._slopes(self.values + np.diag(steps)) - self._slopes(
            self.values - np.diag(steps)
        )
        return np.einsum("abij,ij->ab", change, gradient) / (2 * steps[:, None])

    def _slopes(self, values: Array) -> Array:
        steps = COMPLEX_STEP * np.where(self._paired | self._linear, 1, self.values)
        moved = self._covariance(values[..., None, :] + 1j * np.diag(steps))
        return self._undo @ (moved.imag / steps[:, None, None]) @ self._undo.T

    def _covariance(self, values: Array) -> Array:
        if self._linear:
            return self._symmetric(values)
        spreads = values[..., ~self._paired]
        roots = spreads if self._deviations else np.sqrt(spreads)
        if isinstance(self._shape, Patterned):
            correlations = self._shape.correlations(values[..., -1])
        else:
            correlations = self._symmetric(np.where(self._paired, values, 1))
        return roots[..., :, None] * correlations * roots[..., None, :]

    def _symmetric(self, values: Array) -> Array:
        matrix = np.zeros((*values.shape[:-1], self._term.dim, self._term.dim), values.dtype)
        matrix[..., self._rows, self._columns] = matrix[..., self._columns, self._rows] = values
        return matrix
