"""The numbers that define a linear mixed model, free of labels.

The model is ``y = offset + X beta + sum of terms + e`` with ``cov(e) = sigma**2 R``.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from .._utils import Array
from .residual import Residual

Structure = Literal["unstructured", "cs", "ar1"]


@dataclass(frozen=True, eq=False)
class Part:
    """Random effects of which each row meets exactly one block.

    Row ``i`` receives ``values[i] @ b[codes[i]]``, where ``b`` has shape (n_levels, dim).
    """

    codes: Array  # (n,) integers in range(n_levels); every level has a row
    values: Array  # (n, dim)
    n_levels: int
    # Levels that are real effects; None means all. The others are placeholders for rows
    # that this part does not touch, and their rows of `values` are 0.
    present: Array | None = None

    @property
    def dim(self) -> int:
        return int(self.values.shape[1])

    def take(self, rows: Array) -> Part:
        """Keep the given rows, and the levels that they meet."""
        levels, codes = np.unique(self.codes[rows], return_inverse=True)
        present = None if self.present is None else self.present[levels]
        return Part(codes, self.values[rows], len(levels), present)


@dataclass(frozen=True, eq=False)
class Term:
    """Independent blocks of random effects that share one covariance matrix.

    A bar term has one part. A MixedLM variance component needs as many scalar parts as a row
    has non-zero entries. The term's blocks are the present levels of its parts, in order.
    """

    parts: tuple[Part, ...]
    structure: Structure = "unstructured"
    equal_variances: bool = False

    @property
    def dim(self) -> int:
        return self.parts[0].dim

    @property
    def n_blocks(self) -> int:
        return sum(p.n_levels if p.present is None else int(p.present.sum()) for p in self.parts)

    @property
    def is_saturated(self) -> bool:
        """Whether it has an effect for each row, so that the residual variance may be zero."""
        return bool(self.dim > 1 and np.bincount(self.parts[0].codes).max(initial=0) <= self.dim)

    def row_blocks(self) -> list[Array]:
        """Return, for each part, the block that each row meets; -1 stands for a placeholder."""
        result, start = [], 0
        for part in self.parts:
            present = np.ones(part.n_levels, bool) if part.present is None else part.present
            blocks = np.where(present, start + np.cumsum(present) - 1, -1)
            result.append(blocks[part.codes])
            start += int(present.sum())
        return result

    def count_rows(self, mask: Array) -> Array:
        """Count the rows of a mask in each block."""
        count = self.n_blocks + 1
        return np.sum([np.bincount(b[mask] + 1, minlength=count)[1:] for b in self.row_blocks()], 0)


@dataclass(frozen=True, eq=False)
class Design:
    """Response, fixed-effect matrix of full column rank and random terms, all finite."""

    endog: Array  # (n,), offset not subtracted
    exog: Array  # (n, p)
    terms: tuple[Term, ...]
    residual: Residual = field(default_factory=Residual)
    offset: Array | None = None  # (n,)

    @property
    def nobs(self) -> int:
        return len(self.endog)

    def take(self, rows: Array) -> Design:
        """Keep the given rows, and the levels that they meet."""
        terms = tuple(replace(t, parts=tuple(p.take(rows) for p in t.parts)) for t in self.terms)
        offset = None if self.offset is None else self.offset[rows]
        return Design(self.endog[rows], self.exog[rows], terms, self.residual.take(rows), offset)
