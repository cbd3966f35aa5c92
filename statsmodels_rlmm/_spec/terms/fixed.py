"""The fixed effects: their names, their reduction to full rank, and their rows for new data."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._design import Array
from ..._utils.messages import listing, warn
from ..._utils.sparse_matrix import SparseMatrix, pays_to_be_sparse
from .. import limits
from .basis import Basis, Coding
from .rank import independent_columns

_ESTIMABLE = 1e-6
_AS_RANDOM = "Write a factor with many levels as a random effect, (1 | factor)."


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
        low, high = _ranges(matrix)
        if not (low.any() or high.any()):
            raise ValueError("The model needs at least one fixed effect, such as an intercept.")
        kept, null_space = independent_columns(matrix)
        if len(kept) >= n:
            raise ValueError(f"The model has {p} fixed effects, but only {n} rows.")
        if len(kept) < p:
            matrix = matrix[:, kept]
        constant = next(iter(np.flatnonzero(low[kept] == high[kept]).tolist()), None)
        has_constant = constant is not None or _spans_constant(matrix)
        fixed = cls(tuple(names), kept, null_space, basis, has_constant, constant)
        if fixed.dropped:
            warn(
                "These fixed-effect columns are zero or combinations of earlier ones, and were "
                f"dropped: {listing(fixed.dropped, 30)}."
            )
        return fixed, matrix

    @cached_property
    def names(self) -> list[str]:
        """The list behind ``model.exog_names``, in which users may rename the coefficients."""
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
    check_columns(p)
    if n * p > limits.MAX_FIXED_ENTRIES:
        raise ValueError(
            f"The fixed effects need {p} dense columns of {n} rows; the limit is "
            f"{limits.MAX_FIXED_ENTRIES:,} entries. {_AS_RANDOM} The dummies of a factor in a "
            "formula do not count, if it has the default contrasts."
        )


def check_columns(p: int) -> None:
    if p > limits.MAX_FIXED_COLUMNS:
        raise ValueError(
            f"The fixed effects need {p} columns; the limit is {limits.MAX_FIXED_COLUMNS} columns. "
            f"{_AS_RANDOM}"
        )


def fixed_matrix(basis: Basis, data: Mapping[str, Array], n: int) -> Any:
    """Build the columns from each expression's codes or numbers; many dummies stay sparse."""
    subterms, p = list(itertools.chain(*basis.subterms)), len(basis.names)
    stored = sum(math.prod(len(c.suffixes) for c in each if not _is_dummy(c)) for each in subterms)
    if 2 * stored > p or not pays_to_be_sparse(n, p - stored):
        check_size(n, p)
        return basis._fill(data, n)
    check_size(n, stored)
    pieces = [_sparse_columns(subterm, data, n) for subterm in subterms]
    return SparseMatrix(sparse.hstack(pieces, format="csr"))


def _is_dummy(coding: Coding) -> bool:
    """Say whether each level has one column at most, as with the default contrasts."""
    contrast = coding.contrast
    return contrast is not None and np.count_nonzero(contrast, axis=1).max() == 1


def _sparse_columns(
    subterm: tuple[Coding, ...], data: Mapping[str, Array], n: int
) -> sparse.csr_array:
    """Multiply each row's entries of the factors; the first one's columns vary fastest."""
    columns, values, width = np.zeros((n, 1), np.int32), np.ones((n, 1)), 1
    for coding in subterm:
        own, places = data[coding.code], np.arange(len(coding.suffixes))[None]
        if (contrast := coding.contrast) is not None and _is_dummy(coding):
            places, own = np.abs(contrast).argmax(1)[own, None], contrast.sum(1)[own, None]
        elif contrast is not None:
            own = contrast[own]
        columns = (width * places[:, :, None] + columns[:, None]).reshape(n, -1)
        values = (own[:, :, None] * values[:, None]).reshape(n, -1)
        width *= len(coding.suffixes)
    pointers = np.arange(n + 1) * columns.shape[1]
    matrix = sparse.csr_array((values.ravel(), columns.ravel(), pointers), (n, width))
    matrix.eliminate_zeros()
    return matrix


def _ranges(matrix: Array) -> tuple[Array, Array]:
    """Return each column's least and greatest value."""
    if isinstance(matrix, SparseMatrix):
        columns = matrix.stored.tocsc()
        return columns.min(axis=0).toarray().ravel(), columns.max(axis=0).toarray().ravel()
    return matrix.min(axis=0), matrix.max(axis=0)


def _spans_constant(matrix: Array) -> bool:
    gram = matrix.T @ matrix
    sizes, totals = np.sqrt(np.diag(gram)), np.ones(len(matrix)) @ matrix
    fit = np.linalg.lstsq(gram / np.outer(sizes, sizes), totals / sizes, rcond=None)[0] / sizes
    return bool(np.abs(matrix @ fit - 1).max() < _ESTIMABLE)
