"""A core too large to be dense: kept as sparse products, and solved by conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._design import Array
from . import blocks
from .blocks import block_diagonal
from .gram import Gram
from .layout import Layout
from .links import Links
from .ordering import NeedsExactSolverError

# Of the residual's length. With more error the equations are too rough for the outer iteration,
# which differences them.
_TOLERANCE = 1e-10
_MOST_STEPS = 10_000
_SIGN_TOLERANCE = 1e-4  # by then a direction of negative curvature has shown itself
_THIN = 4  # pairs of links for each link; up to this, multiplying a coupling out saves time

# The links of one stage, and the (..., dim, links) values L and G of the ``L'G`` that it subtracts.
Coupling = tuple[Links, Array, Array]


class IterativeCore:
    """The core ``Lambda' (gram - sum of L'G) Lambda + penalty``, perhaps batched or complex.

    Attributes
    ----------
    places : list of ndarray
        The (dim, blocks) places of the diagonal blocks: those of each crossed part, each sparse
        column of X alone, and the dense columns together.
    pivots : list of ndarray
        The (..., dim, dim, blocks) entries there. They precondition the solves.
    """

    def __init__(
        self,
        layout: Layout,
        gram: Gram,
        couplings: Sequence[Coupling],
        factors: Sequence[Array],
        penalties: Sequence[Array],
    ) -> None:
        assert gram.pairs is not None
        self.layout, self.batch = layout, gram.core.shape[:-2]
        self.places = [layout.positions[j] - layout.n_nested for j in layout.crossed]
        scaling = [factors[j][..., None] for j in layout.crossed]
        penalty = [penalties[j] for j in layout.crossed]
        for place in (
            np.arange(layout.n_crossed, layout.n_linked)[None],
            np.arange(layout.n_linked, layout.n_core)[:, None],
        ):
            if place.size:
                self.places.append(place)
                scaling.append(blocks.identity(len(place)))
                penalty.append(0 * scaling[-1])
        self._members = []
        for index in np.ndindex(self.batch):

            def own(array: Array, ndim: int, index: tuple[int, ...] = index) -> Array:
                return np.broadcast_to(array, (*self.batch, *array.shape[-ndim:]))[index]

            self._members.append(
                _Operator.of(
                    _direct_part(layout, own(gram.pairs, 1), gram.core[index]),
                    [(links, own(left, 2), own(right, 2)) for links, left, right in couplings],
                    [own(each, 3) for each in scaling],
                    [own(each, 3) for each in penalty],
                    self.places,
                )
            )
        self.pivots = [
            np.stack(each).reshape(*self.batch, *each[0].shape)
            for each in zip(*(member.pivots for member in self._members), strict=True)
        ]

    def solve(self, rhs: Array, free: Array | None = None, tol: float = _TOLERANCE) -> Array:
        """Solve for the unknowns in the mask `free`, with the others held at zero."""
        return self._by_member(lambda member, columns: member.solve(columns, free, tol), rhs)

    def times(self, vectors: Array) -> Array:
        return self._by_member(_Operator.times, vectors)

    def inverse_rows(self, places: Array, free: Array | None = None) -> Array:
        """Return the (..., places, core) rows of the inverse of the `free` unknowns' corner."""
        units = np.zeros((len(places), self.layout.n_core))
        units[np.arange(len(places)), places] = 1
        units = units.reshape(len(places), *(1 for _ in self.batch), self.layout.n_core)
        return np.moveaxis(self.solve(units, free), 0, -2)

    @cached_property
    def fixed_rows(self) -> Array:
        """The (..., p, core) rows of the inverse that belong to the fixed effects."""
        return self.inverse_rows(np.arange(self.layout.n_crossed, self.layout.n_core))

    @property
    def positive(self) -> bool:
        if any(blocks.invert(each.real)[1].min() <= 0 for each in self.pivots):
            return False
        probe = np.random.default_rng(0).standard_normal((self.layout.n_core, 1))
        return all(
            _conjugate_gradients(member.real, probe, None, _SIGN_TOLERANCE, definite=True)[1]
            for member in self._members
        )

    @property
    def inverse(self) -> Array:
        raise NeedsExactSolverError("the whole inverse of the crossed effects' equations")

    def logdet(self) -> Array:
        raise NeedsExactSolverError("the determinant of the crossed effects' equations")

    def _by_member(self, function: Callable[[_Operator, Array], Array], vectors: Array) -> Array:
        shape = (*np.broadcast_shapes(self.batch, vectors.shape[:-1]), vectors.shape[-1])
        flat = np.broadcast_to(vectors, shape).reshape(-1, len(self._members), shape[-1])
        results = [function(member, flat[:, k].T).T for k, member in enumerate(self._members)]
        return np.stack(results, axis=1).reshape(shape)


@dataclass(frozen=True, eq=False)
class _Operator:
    """One matrix of the batch, ``direct - scaling' (sum of left right) scaling``."""

    direct: sparse.csr_array
    scaling: sparse.csr_array
    products: list[tuple[sparse.csc_array, sparse.csr_array]]
    pivots: list[Array]
    preconditioner: sparse.csr_array

    @classmethod
    def of(
        cls,
        gram: sparse.csr_array,
        couplings: Sequence[Coupling],
        factors: Sequence[Array],
        penalties: Sequence[Array],
        places: Sequence[Array],
    ) -> _Operator:
        size, products, implicit = gram.shape[0], [], []
        for links, left, right in couplings:
            pairs = [
                (links.matrix(a, size).T, links.matrix(b, size))
                for a, b in zip(left, right, strict=True)
            ]
            if links.n_pairs > _THIN * links.size:
                products += pairs
                implicit.append((links, left, right))
                continue
            for a, b in pairs:
                gram = gram - a @ b

        def matrix(stacks: Sequence[Array]) -> sparse.csr_array:
            return block_diagonal(list(zip(stacks, places, strict=True)), size)

        scaling, pivots = matrix(factors), []
        direct = sparse.csr_array(scaling.T @ gram @ scaling + matrix(penalties))
        for place, factor in zip(places, factors, strict=True):
            rows, columns = np.broadcast_arrays(place[:, None], place[None])
            own = direct[rows.ravel(), columns.ravel()].reshape(rows.shape)
            for links, left, right in implicit:
                if place[0, 0] < links.n_columns:
                    taken = links.cross_blocks(left, right, place)
                    own = own - blocks.congruence(blocks.transpose(factor), taken)
            pivots.append(own)
        inverses = [blocks.invert(each.real)[0] for each in pivots]
        return cls(direct, scaling, products, pivots, matrix(inverses))

    @property
    def is_complex(self) -> bool:
        return any(map(np.iscomplexobj, self.pivots))

    @cached_property
    def real(self) -> _Operator:
        def real(matrix: Any) -> Any:
            data = np.ascontiguousarray(matrix.data.real)
            return type(matrix)((data, matrix.indices, matrix.indptr), matrix.shape)

        products = [(real(left), real(right)) for left, right in self.products]
        return _Operator(real(self.direct), real(self.scaling), products, [], self.preconditioner)

    def times(self, columns: Array) -> Array:
        result = self.direct @ columns
        if self.products:
            scaled = self.scaling @ columns
            taken = sum(left @ (right @ scaled) for left, right in self.products)
            result = result - self.scaling.T @ taken
        return result

    def solve(self, columns: Array, free: Array | None, tol: float) -> Array:
        """Solve for the real part, and then for a complex step's derivative."""
        solution = self._solve_real(columns.real, free, tol)
        if self.is_complex or np.iscomplexobj(columns):
            rest = (columns - self.times(solution)).imag
            return solution + 1j * self._solve_real(rest, free, tol)
        return solution

    def _solve_real(self, columns: Array, free: Array | None, tol: float) -> Array:
        solution = np.empty(columns.shape)
        for part in blocks.chunks(columns.shape[1], len(columns), least=8):
            solution[:, part], done = _conjugate_gradients(self.real, columns[:, part], free, tol)
            if not done:
                raise np.linalg.LinAlgError(
                    f"conjugate gradients did not converge in {_MOST_STEPS:,} steps, as when the "
                    "crossed factors are barely connected and the residual variance is tiny"
                )
        return solution


def _direct_part(layout: Layout, pairs: Array, border: Array) -> sparse.csr_array:
    """Join the sparse corner of the linked columns and the dense columns beside it."""
    assert layout.pairs is not None
    corner, k = layout.pairs.matrix(pairs, layout.n_linked), layout.n_linked
    upper = sparse.hstack([corner, sparse.csr_array(border[:k])], format="csr")
    return sparse.csr_array(sparse.vstack([upper, sparse.csr_array(border.T)], format="csr"))


def _conjugate_gradients(
    operator: _Operator,
    rhs: Array,
    free: Array | None,
    tol: float,
    definite: bool = False,
) -> tuple[Array, bool]:
    """Return the solution for each column of `rhs`, and whether all were found.

    SciPy's solver takes one column at a time, which passes over the matrix once for each. With
    `definite`, negative curvature ends the search.
    """
    preconditioner = operator.preconditioner
    if free is not None:
        preconditioner = preconditioner.copy()
        preconditioner.data *= free[preconditioner.indices]
    residual, solution = np.array(rhs, order="C"), np.zeros(rhs.shape)
    direction = preconditioner @ residual
    size = np.einsum("ij,ij->j", residual, direction)
    goal = tol**2 * np.abs(size)
    for _ in range(_MOST_STEPS):
        active = np.abs(size) > goal
        if not active.any():
            return solution, bool(np.isfinite(size).all())
        image = operator.times(direction)
        curvature = np.einsum("ij,ij->j", direction, image)
        if definite and (curvature[active] <= 0).any():
            break
        step = size / np.where(active, curvature, np.inf)
        solution += step * direction
        image *= step
        residual -= image
        improved = preconditioner @ residual
        before, size = size, np.einsum("ij,ij->j", residual, improved)
        direction *= size / np.where(active, before, np.inf)
        direction += improved
    return solution, False
