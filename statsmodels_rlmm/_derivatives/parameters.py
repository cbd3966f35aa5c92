"""The reported parameters of one term, and how its working covariance depends on them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._common.design import Array, Term
from .._estimator.shapes import Patterned, shape_of
from .._solver import COMPLEX_STEP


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
