"""The covariance ``sigma**2 R`` of the errors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._utils import Array
from .._utils.sparse_matrix import SparseMatrix


@dataclass(frozen=True, eq=False)
class Residual:
    """Independent errors, with ``R = diag(1 / weights)``. W is a matrix with ``W R W' = I``."""

    weights: Array | None = None  # (n,) positive prior weights

    @property
    def logdet(self) -> float:
        """``log|R|``."""
        return -float(np.log(np.square(self._roots)).sum())

    @property
    def variances(self) -> Array | float:
        """The diagonal of R."""
        return 1.0 if self.weights is None else 1 / self.weights

    @property
    def names(self) -> list[str]:
        """The names of R's estimated parameters."""
        return []

    def whiten(self, values: Array) -> Array:
        """Multiply by W, along the last axis."""
        return values if self.weights is None else values * self._roots

    def whiten_columns(self, matrix: Any) -> Any:
        """Multiply an (n, k) matrix by W. A sparse one stays sparse."""
        if isinstance(matrix, SparseMatrix) and self.weights is not None:
            return SparseMatrix(sparse.csr_array(sparse.diags(self._roots) @ matrix.stored))
        return matrix if self.weights is None else self.whiten(matrix.T).T

    def colour(self, values: Array) -> Array:
        """Undo `whiten`. That turns standard normal draws into errors over sigma."""
        return values if self.weights is None else values / self._roots

    def take(self, rows: Array) -> Residual:
        return self if self.weights is None else Residual(self.weights[rows])

    @cached_property
    def _roots(self) -> Array:
        return np.sqrt(np.ones(1) if self.weights is None else self.weights)
