"""The fixed effects: their names, their reduction to full rank, and their rows for new data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._common.design import Array
from ..._common.messages import listing, warn
from .. import limits
from .basis import Basis
from .rank import independent_columns

_ESTIMABLE = 1e-6


@dataclass(frozen=True, eq=False)
class Fixed:
    """The full set of fixed-effect columns, and those that the model keeps."""

    full_names: tuple[str, ...]
    kept: Array  # positions among the full columns
    null_space: Array  # (full columns, dropped columns)
    basis: Basis | None  # None without a formula
    has_constant: bool  # whether the columns span a constant
    constant_column: int | None  # among the kept columns

    @classmethod
    def reduce(cls, matrix: Array, names: list[str], basis: Basis | None) -> tuple[Fixed, Array]:
        """Drop aliased columns with a warning; return the record and the reduced matrix."""
        n, p = matrix.shape
        if not matrix.any():
            raise ValueError("The model needs at least one fixed effect, such as an intercept.")
        kept, null_space = independent_columns(matrix)
        if len(kept) >= n:
            raise ValueError(f"The model has {p} fixed effects, but only {n} rows.")
        if len(kept) < p:
            matrix = matrix[:, kept]
        constant = next((j for j, column in enumerate(matrix.T) if np.ptp(column) == 0), None)
        has_constant = constant is not None or _spans_constant(matrix)
        fixed = cls(tuple(names), kept, null_space, basis, has_constant, constant)
        if fixed.dropped:
            warn(
                "These fixed-effect columns are zero or combinations of earlier ones, and were "
                f"dropped: {listing(fixed.dropped, 30)}."
            )
        return fixed, matrix

    @property
    def names(self) -> list[str]:
        return [self.full_names[j] for j in self.kept]

    @property
    def dropped(self) -> list[str]:
        return [self.full_names[j] for j in np.setdiff1d(range(len(self.full_names)), self.kept)]

    @property
    def design_info(self) -> Any:
        """The `patsy.DesignInfo` of the full columns, or None without a formula."""
        return self.basis and self.basis.design_info

    @property
    def variables(self) -> list[str]:
        """The data columns that the fixed terms read."""
        expressions = self.basis.expressions.values() if self.basis else ()
        return list(dict.fromkeys(name for e in expressions for name in e.variables))

    @property
    def term_slices(self) -> dict[str, slice]:
        """The kept columns of each term that has any; without a formula, a column is a term."""
        if self.basis is None:
            return {name: slice(j, j + 1) for j, name in enumerate(self.names)}
        bounds = {
            name: np.searchsorted(self.kept, [full.start, full.stop]).tolist()
            for name, full in self.design_info.term_name_slices.items()
        }
        return {name: slice(start, stop) for name, (start, stop) in bounds.items() if stop > start}

    def estimable(self, full_rows: Array) -> Array:
        """Say for each combination of the full columns whether the data determine it."""
        size = np.abs(full_rows) @ np.abs(self.null_space)
        return np.all(np.abs(full_rows @ self.null_space) <= _ESTIMABLE * size, axis=-1)


def check_size(n: int, p: int) -> None:
    if p > limits.MAX_FIXED_COLUMNS or n * p > limits.MAX_FIXED_ENTRIES:
        raise ValueError(
            f"The fixed effects need {p} columns of {n} rows; the limits are "
            f"{limits.MAX_FIXED_COLUMNS} columns and {limits.MAX_FIXED_ENTRIES:,} entries. "
            "Write a factor with many levels as a random effect, (1 | factor)."
        )


def _spans_constant(matrix: Array) -> bool:
    sizes = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    gram = matrix.T @ matrix / np.outer(sizes, sizes)
    fit = np.linalg.lstsq(gram, matrix.sum(axis=0) / sizes, rcond=None)[0] / sizes
    return bool(np.abs(matrix @ fit - 1).max() < _ESTIMABLE)
