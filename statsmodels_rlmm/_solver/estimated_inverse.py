"""An unbiased estimate of an iterative core's inverse, from a few solves.

Write the core as ``K = D - E``, where D holds its diagonal blocks. Then

    C = D^-1 + D^-1 E D^-1 + D^-1 E C E D^-1.

The first term is exact and the largest. The second is zero in the diagonal blocks; elsewhere it is
the mean of ``w (D^-1 E w)'`` over probes w with covariance ``D^-1``. The third is the mean of
``a a'`` with ``a = D^-1 E x``, where x has covariance C: it solves the equations for noise in every
row and penalty. So each variance is positive, and its error is a share of its smallest term,
however ill-conditioned K is. The signs of the noise never change, which makes the estimate
repeatable and smooth in the variances, and lets a complex step pass through.
With negative curvature, the third is the mean of ``a b'``, where b's noise bears its sign.

A few unknowns would not average out the noise: the dense fixed effects and small crossed factors.
Their rows of C are solved for, and the estimate is that of the other unknowns given these.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._design import Array
from . import blocks
from .blocks import block_diagonal
from .factorization import Factorization
from .iterative_core import IterativeCore
from .layout import Layout
from .links import Links
from .ordering import NeedsExactSolverError

_SOLVED_EFFECTS = 128  # of the smallest crossed parts, together
_FEWEST_PROBES, _MOST_PROBES = 8, 64
# The error of one entry falls with the probes and with the links of its level, and that of a part's
# variance with the probes and the part's levels. These products keep them near 1% and 0.1%.
_PROBES_BY_LINKS, _PROBES_BY_LEVELS = 200, 20_000
_PROBE_TOL = 1e-6  # of their solves, whose errors average out over the levels
_PROBES_AT_ONCE = 8  # each needs a number for every row


@dataclass(frozen=True, eq=False)
class EstimatedInverse:
    """``block diagonal + left' right``, a symmetric matrix over the core."""

    layout: Layout
    diagonal: list[Array]  # per place (..., dim, dim, blocks)
    places: list[Array]
    left: Array  # (..., rank, core)
    right: Array

    def with_rows(self, rows: Array, places: Array) -> EstimatedInverse:
        """Add the unknowns at `places`, so far held at zero, by their `rows` of the inverse."""
        gains = np.linalg.solve(rows[..., places], rows)
        left, right = (
            np.concatenate(pair, axis=-2) for pair in ((self.left, rows), (self.right, gains))
        )
        return replace(self, left=left, right=right)

    def part_blocks(self) -> list[Array]:
        """Return the diagonal blocks of each crossed part."""
        count = len(self.layout.crossed)
        return [
            own + _outer_blocks(self.left, self.right, place)
            for own, place in zip(self.diagonal[:count], self.places, strict=False)
        ]

    def scaled(self, system: Factorization) -> EstimatedInverse:
        """Return ``Lambda C Lambda'``."""
        diagonal, left, right = list(self.diagonal), self.left.copy("K"), self.right.copy("K")
        for k, j in enumerate(self.layout.crossed):
            diagonal[k] = blocks.congruence(system.factors[j][..., None], diagonal[k])
        for vectors in (left, right):
            system.scale_core(vectors, transpose=False)
        return replace(self, diagonal=diagonal, left=left, right=right)

    def on_pattern(self) -> tuple[Array, Array]:
        """Return the `core` and the `pairs` of a `Gram`."""
        pairs, k = self.layout.pairs, self.layout.n_linked
        assert pairs is not None
        entries = pairs.sample(self.left[..., None, :, :k], self.right[..., :k])[..., 0, :]
        for own, place in self._linked_blocks():
            entries[..., pairs.find(place[:, None], place[None])] += own
        return self.left.swapaxes(-1, -2) @ self.right[..., k:], entries

    def times(self, links: Links, values: Array) -> Array:
        """Return the entries of ``values @ C`` that lie on the pattern of `links`."""
        k = self.layout.n_linked
        result = np.zeros(values.shape, np.result_type(values, self.left))
        for own, place in self._linked_blocks():
            index, levels = links.in_blocks(place)
            result[..., index] = blocks.product(values[..., index], levels.spread(own))
        for part in blocks.chunks(self.left.shape[-2], links.n_nodes, least=24):
            by_node = links.to_nodes(values, self.left[..., part, :k])
            result += links.sample(by_node, self.right[..., part, :k])
        return result

    def forms(self, a: sparse.csr_array, b: sparse.csr_array) -> Array:
        """Return ``a' C b`` for each pair of rows, which cover the crossed effects; no batch."""
        k, count = self.layout.n_crossed, len(self.layout.crossed)
        diagonal = block_diagonal(list(zip(self.diagonal[:count], self.places, strict=False)), k)
        low_rank = np.einsum("ij,ij->i", a @ self.left[:, :k].T, b @ self.right[:, :k].T)
        return ((a @ diagonal) * b).sum(axis=1) + low_rank

    def _linked_blocks(self) -> list[tuple[Array, Array]]:
        pairs = zip(self.diagonal, self.places, strict=True)
        return [(own, place) for own, place in pairs if place[0, 0] < self.layout.n_linked]


def estimate_inverse(system: Factorization, known_fixed: bool) -> EstimatedInverse:
    """Estimate the inverse of the core; with `known_fixed`, that of its crossed effects alone."""
    layout, core = system.layout, system.core
    assert isinstance(core, IterativeCore)
    free = np.arange(layout.n_core) < (layout.n_crossed if known_fixed else layout.n_core)
    sampled = free & (np.arange(layout.n_core) < layout.n_linked)
    parts = sorted(core.places[: len(layout.crossed)], key=np.size)
    count = int(np.sum(np.cumsum([place.size for place in parts]) <= _SOLVED_EFFECTS))
    for place in parts[:count]:
        sampled[place] = False
    n_probes = _count_probes(layout, parts[count:])

    inverses = [
        blocks.invert(own)[0] * sampled[place[0, 0]]
        for own, place in zip(core.pivots, core.places, strict=True)
    ]

    def multiply(stacks: list[Array], vectors: Array) -> Array:
        result = np.empty(vectors.shape, system.dtype)
        for stack, place in zip(stacks, core.places, strict=True):
            span = slice(place[0, 0], place[-1, -1] + 1)
            own = vectors[..., span].reshape(*vectors.shape[:-1], *place.shape)
            result[..., span] = blocks.apply(stack, own).reshape(*vectors.shape[:-1], -1)
        return result

    noises = [_core_noise(system, n_probes, *each) for each in _curvature_roots(system)]
    thirds = [core.solve(each, sampled, _PROBE_TOL) - multiply(inverses, each) for each in noises]
    thirds = [np.moveaxis(each, 0, -2) / np.sqrt(n_probes * len(thirds)) for each in thirds]
    noise = noises[0]
    signs = np.broadcast_to(_signs(noise.shape[:1] + noise.shape[-1:], system, 0), noise.shape)
    probes = multiply([blocks.cholesky(each, 0) for each in inverses], signs)
    halves = (probes - multiply(inverses, core.times(probes))) / 2
    probes, halves = (np.moveaxis(each, 0, -2) / np.sqrt(n_probes) for each in (probes, halves))
    diagonal = []
    for inverse, place in zip(inverses, core.places, strict=True):
        spurious = _outer_blocks(probes, halves, place)
        diagonal.append(inverse - spurious - blocks.transpose(spurious))
    left = np.concatenate([*thirds, probes, halves], axis=-2)
    right = np.concatenate([*thirds[::-1], halves, probes], axis=-2)
    solved = np.flatnonzero(free & ~sampled)
    estimate = EstimatedInverse(layout, diagonal, core.places, left, right)
    if not known_fixed and len(solved) == layout.n_fixed == layout.n_dense:
        return estimate.with_rows(core.fixed_rows, solved)
    return estimate.with_rows(core.inverse_rows(solved, free), solved)


def _count_probes(layout: Layout, places: list[Array]) -> int:
    links = layout.stages[0].links
    assert links is not None
    wanted = [
        max(
            _PROBES_BY_LINKS / np.median(links.columns.counts[place[0]]),
            _PROBES_BY_LEVELS / place.shape[1],
        )
        for place in places
    ]
    count = np.clip(max(wanted, default=0), _FEWEST_PROBES, _MOST_PROBES)
    return _PROBES_AT_ONCE * int(np.ceil(count / _PROBES_AT_ONCE))


def _curvature_roots(system: Factorization) -> list[tuple[Array, list[Array]]]:
    """Return roots of the weights and penalties: a second set, with signs, if any is negative."""
    weights = system.gram.weights
    assert weights is not None
    least = min(
        blocks.invert(penalty.real + 1e-12 * blocks.identity(penalty.shape[-2]))[1].min()
        for penalty in system.penalties
    )
    if min(weights.real.min(), least) >= 0:
        return [(np.sqrt(weights), [blocks.cholesky(penalty) for penalty in system.penalties])]
    if np.issubdtype(system.dtype, np.complexfloating):
        raise NeedsExactSolverError("the inverse of equations in which some curvature is negative")
    spectra = [np.linalg.eigh(np.moveaxis(penalty, -1, -3)) for penalty in system.penalties]

    def roots(sign: Callable[[Array], Array]) -> tuple[Array, list[Array]]:
        own = (
            axes * (sign(sizes) * np.sqrt(np.abs(sizes)))[..., None, :] for sizes, axes in spectra
        )
        return sign(weights) * np.sqrt(np.abs(weights)), [np.moveaxis(e, -3, -1) for e in own]

    return [roots(np.ones_like), roots(np.sign)]


def _core_noise(
    system: Factorization, count: int, root_weights: Array, roots: list[Array]
) -> Array:
    """Return (count, ..., core) right-hand sides whose covariance is the core."""
    layout, reduced = system.layout, []
    for seed in range(1, 1 + count // _PROBES_AT_ONCE):
        signs = _signs((_PROBES_AT_ONCE, layout.nobs + layout.size), system, seed)
        noise = layout.project_sparse(root_weights, signs[..., : layout.nobs])
        noise = np.broadcast_to(noise, (_PROBES_AT_ONCE, *system.batch, layout.size))
        noise = layout.scale(system.factors, noise.astype(system.dtype), transpose=True)
        for root, place in zip(roots, layout.positions, strict=True):
            noise[..., place] += blocks.apply(root, signs[..., layout.nobs + place])
        reduced.append(system.reduce(noise))
    return np.concatenate(reduced)


def _signs(shape: tuple[int, ...], system: Factorization, seed: int) -> Array:
    """Return (probes, length) random signs, with an axis of 1 for each one of the batch."""
    count, length = shape
    drawn = np.frombuffer(np.random.default_rng(seed).bytes(count * length // 8), np.uint8)
    signs = (2 * np.unpackbits(drawn).view(np.int8) - 1).reshape(length, count).T
    return np.expand_dims(signs, tuple(range(1, 1 + len(system.batch))))


def _outer_blocks(left: Array, right: Array, place: Array) -> Array:
    """Return the diagonal blocks of ``left' right`` at `place`."""
    span = slice(place[0, 0], place[-1, -1] + 1)
    left, right = (
        each[..., span].reshape(*each.shape[:-1], *place.shape) for each in (left, right)
    )
    return np.einsum("...rik,...rjk->...ijk", left, right)
