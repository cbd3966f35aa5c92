"""The Type II and Type III hypotheses of the fixed terms, as SAS and lmerTest define them.

Both start from standard coefficients, which no choice of contrasts changes: each level less the
first in sorted order, averaged over the levels of the other factors, with covariates at 0. The
denominator degrees of freedom depend a little on a hypothesis' rows, so these are standard too.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg

from .._design import Array
from .._spec.data.labels import encode
from .._spec.specification import Specification
from .._spec.terms.basis import Basis, Coding
from .._spec.terms.rank import independent_columns, qr_triangle

_ROUNDING = 1e-9  # what is left of a sum that cancels, beside the size of its summands

# A product of columns: for each expression, a matrix whose rows are its levels or its columns.
Product = Mapping[str, Array]


class TermHypotheses:
    """Rows of contrasts of the kept columns, for each term but the intercept."""

    def __init__(self, spec: Specification) -> None:
        assert spec.fixed.basis is not None
        self._spec, self._basis, fixed = spec, spec.fixed.basis, spec.fixed
        self._factors = _factors(self._basis)
        self._terms: dict[str, tuple[str, ...]] = {}
        self._products: list[Product] = []
        columns: list[int] = []
        owners: list[str] = []
        self._standards: list[Product] = []
        spans, kept = fixed.design_info.term_name_slices.items(), fixed.term_slices
        for (name, span), term, subterms in zip(
            spans, self._basis.terms, self._basis.subterms, strict=True
        ):
            if name not in kept:
                continue
            self._terms[name] = term
            columns += range(span.start, span.stop)
            for subterm in subterms:
                self._products.append({c.code: self._columns(c) for c in subterm})
                for standard in self._standard(subterm):
                    self._standards.append(standard)
                    owners += [name if standard else ""] * _width(standard)
        self._owners = np.array(owners)
        self._kept = np.isin(columns, fixed.kept)
        # The standard coefficients, as functions of those of all columns of the kept terms.
        self._coefficients = self._values(self._products)
        dropped = np.setdiff1d(np.arange(len(fixed.full_names)), fixed.kept)
        self._null_space = fixed.null_space[columns][:, np.isin(dropped, columns)]

    @property
    def names(self) -> list[str]:
        return [name for name, term in self._terms.items() if term]

    @property
    def has_empty_cells(self) -> bool:
        return not self._kept.all()

    def type_2(self, name: str) -> Array:
        """Adjust a term by least squares for all the terms that do not contain it.

        Here a spline counts as a factor, as in lmerTest: its 0 means nothing.
        """
        own = self._owners == name
        above = self._containing(name, self._factors | _several_columns(self._basis))
        if not above.any() and not self.has_empty_cells:
            return self._coefficients[own]
        triangle, columns = self._triangles
        order = np.concatenate([np.flatnonzero(~own & ~above), np.flatnonzero(own)])
        order = order[independent_columns(columns[:, order])[0]]
        axes, upper = np.linalg.qr(columns[:, order])
        return (axes / np.diag(upper)).T[own[order]] @ triangle

    def type_3(self, name: str) -> Array:
        """Average a term's effects over the levels of the factors that it interacts with.

        With empty cells: the estimable functions of the term and of those that contain it, which
        are orthogonal to the functions of the latter alone when every cell has a coefficient.
        """
        own, above = self._owners == name, self._containing(name, self._factors)
        if not self.has_empty_cells:
            return self._coefficients[own]
        wide, narrow = self._estimable(own | above), self._estimable(above)
        rows = _left_null_space(_product(wide @ self._cell_values, (narrow @ self._cell_values).T))
        rows = rows @ wide
        axes, sizes, _ = np.linalg.svd(rows[:, own], full_matrices=False)
        return (axes / sizes).T @ rows @ self._coefficients[:, self._kept]

    def _containing(self, name: str, factors: set[str]) -> Array:
        """Mark the coefficients of the terms that are this one times further factors."""
        term = set(self._terms[name])
        names = [
            other
            for other, codes in self._terms.items()
            if term < set(codes) and set(codes) - term <= factors
        ]
        return np.isin(self._owners, names)

    def _estimable(self, allowed: Array) -> Array:
        """Return a basis of the estimable functions of some standard coefficients."""
        aliases = _product(self._coefficients[allowed], self._null_space)
        return _left_null_space(aliases) @ np.eye(len(allowed))[allowed]

    @cached_property
    def _cell_values(self) -> Array:
        """The standard coefficients as functions of a coefficient for each cell of each term."""
        sizes = {code: len(m) for product in self._products for code, m in product.items()}
        terms = dict.fromkeys([(), *self._terms.values()])
        return self._values([{code: np.eye(sizes[code]) for code in term} for term in terms])

    @cached_property
    def _triangles(self) -> tuple[Array, Array]:
        """R of ``X = QR``, and what stands in its place for the standard coefficients."""
        self._spec.require_data()
        triangle, null = qr_triangle(self._spec.design.exog), self._null_space
        spread = np.empty((len(triangle), len(null)))
        spread[:, self._kept] = np.eye(len(triangle))
        spread[:, ~self._kept] = -null[self._kept] / np.diag(null[~self._kept])
        undo = np.linalg.inv(self._coefficients)
        undo[np.abs(undo) < 1e-12] = 0
        return triangle, triangle @ _product(spread, undo)

    def _columns(self, coding: Coding) -> Array:
        if coding.contrast is not None and coding.code in self._factors:
            return coding.contrast
        return np.eye(len(coding.suffixes))

    def _standard(self, subterm: Sequence[Coding]) -> Iterator[Product]:
        """Yield the contrasts that define a subterm's standard coefficients.

        Dummies for all cells, as in ``0 + a``, are split into differences and the intercept.
        """
        whole, differences = {}, {}
        for coding in subterm:
            code, (count, width) = coding.code, self._columns(coding).shape
            whole[code] = np.eye(count)
            if code in self._factors:
                whole[code] = whole[code][:, _sorted(self._basis.levels[code])]
                differences[code] = whole[code][:, 1:] - whole[code][:, :1]
                if width < count:
                    whole[code] = differences[code]
        if all(code in differences and m.shape[1] == len(m) for code, m in whole.items()):
            for code in list(whole):
                yield {**whole, code: differences[code]}
                del whole[code]
        yield whole

    def _values(self, products: Sequence[Product]) -> Array:
        return np.block([[self._block(s, p) for p in products] for s in self._standards])

    def _block(self, standard: Product, product: Product) -> Array:
        """Apply contrasts to a product's columns, averaging over its other factors."""
        block = np.ones((_width(standard), _width(product)))
        if (standard.keys() ^ product.keys()) - self._factors:
            return 0 * block
        rows, columns = _places(standard), _places(product)
        for code in {**standard, **product}:
            if code not in product:
                block *= standard[code].sum(0)[rows[code], None]
            elif code not in standard:
                block *= product[code].mean(0)[columns[code]]
            else:
                block *= (standard[code].T @ product[code])[np.ix_(rows[code], columns[code])]
        return block


def held_values(basis: Basis, kind: int | None) -> list[tuple[str, str, bool]]:
    """List where a term is tested at one value of an expression that it interacts with.

    Each entry has the term, the expression, and whether the value is a reference level, not 0.
    Factors count only in a table of no `kind`, and only if their contrasts are not centred.
    """
    found = []
    averaged = _several_columns(basis) if kind == 2 else set()
    for term in filter(None, basis.terms):
        for subterm in itertools.chain(*basis.subterms):
            if not set(term) < {coding.code for coding in subterm}:
                continue
            for coding in (c for c in subterm if c.code not in {*term, *averaged}):
                if coding.contrast is None:
                    found.append((":".join(term), coding.code, False))
                elif not kind and np.abs(coding.contrast.sum(0)).max(initial=0) > _ROUNDING:
                    found.append((":".join(term), coding.code, True))
    return list(dict.fromkeys(found))


def _factors(basis: Basis) -> set[str]:
    """Return the categorical expressions, less those whose few contrasts act as covariates."""
    codings = [c for subterm in itertools.chain(*basis.subterms) for c in subterm]
    short = {
        c.code
        for c in codings
        if c.contrast is not None and c.contrast.shape[1] < len(c.contrast) - 1
    }
    return set(basis.levels) - short


def _several_columns(basis: Basis) -> set[str]:
    subterms = itertools.chain(*basis.subterms)
    return {c.code for subterm in subterms for c in subterm if len(c.suffixes) > 1}


def _sorted(levels: pd.Index) -> Array:
    return np.argsort(encode(pd.Series(levels.tolist()))[0])


def _width(product: Product) -> int:
    return math.prod(matrix.shape[1] for matrix in product.values())


def _places(product: Product) -> dict[str, Array]:
    """Say which column of each expression each column holds; the first varies fastest."""
    shape = [matrix.shape[1] for matrix in product.values()][::-1]
    places = np.indices(shape).reshape(len(shape), math.prod(shape))[::-1]
    return dict(zip(product, places, strict=True))


def _product(left: Array, right: Array) -> Array:
    """Multiply matrices, with exact zeros where sums cancel."""
    result = left @ right
    sizes = np.abs(left) @ np.abs(right)
    return np.where(np.abs(result) > _ROUNDING * sizes, result, 0)


def _left_null_space(matrix: Array) -> Array:
    sizes = np.linalg.norm(matrix, axis=0)
    if not sizes.any():
        return np.eye(len(matrix))
    used = sizes > _ROUNDING * sizes.max()
    return linalg.null_space((matrix[:, used] / sizes[used]).T, rcond=_ROUNDING).T
