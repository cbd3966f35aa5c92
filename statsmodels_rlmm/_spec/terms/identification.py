"""Check that the design can tell the covariance parameters apart.

The covariance of the response changes along Z A Z' when a term's covariance changes along A, and
along the identity with the residual variance. The parameters are identified when these matrices
are linearly independent. Their inner products need only each level's Z'Z.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from ..._design import Array, Term
from ..._solver.ordering import parents
from ..._utils.messages import warn
from .. import limits
from .block_terms import BlockLabels
from .groupings import Grouping
from .rank import qr_triangle

_TOLERANCE = 1e-11
# Levels that are tried first: what they identify, all the levels do.
_FEW_LEVELS = 200
# A singular value of unit columns above which rounding cannot be what parts them.
_CLEARLY_INDEPENDENT = 1e-4
_CHUNK = 2_000
GENERIC_CORRELATION = 0.6


def check_identified(terms: Sequence[tuple[Term, BlockLabels]]) -> None:
    """Refuse structures and residuals that are confounded; warn about other redundancy."""
    by_grouping: dict[Grouping, list[tuple[Term, BlockLabels]]] = {}
    for term, labels in terms:
        by_grouping.setdefault(labels.grouping, []).append((term, labels))
    for a, b in itertools.combinations(by_grouping, 2):
        if a.n_levels == b.n_levels and parents(a.codes, a.n_levels, b.codes) is not None:
            effects = [{e for _, labels in by_grouping[f] for e in labels.effects} for f in (a, b)]
            if effects[0] & effects[1]:
                warn(
                    f"{a.name!r} and {b.name!r} divide the rows in the same way, so the data "
                    "identify only the sum of their variances."
                )
    for grouping, members in by_grouping.items():
        _check_grouping(grouping, members)


def _check_grouping(grouping: Grouping, members: list[tuple[Term, BlockLabels]]) -> None:
    effects = [effect for _, labels in members for effect in labels.effects]
    if not 1 < len(effects) <= limits.MAX_BLOCK_DIM:
        return
    terms = [term for term, _ in members]
    if _largest_level_suffices(terms, grouping.codes):
        return
    if grouping.n_levels > _FEW_LEVELS:
        rows = np.flatnonzero(grouping.codes < _FEW_LEVELS)
        if _diagnose(terms, grouping.codes, rows) == (False, False):
            return
    confounded, redundant = _diagnose(terms, grouping.codes, slice(None))
    subject = f"the random effects {', '.join(effects)} of {grouping.name!r}"
    if confounded:
        raise ValueError(
            f"The data cannot identify the covariance of {subject}: without replication within "
            "groups it is confounded with the residual variance. Use fewer random effects, such "
            "as an intercept alone, or data with repeated rows for each effect."
            + next(filter(None, (labels.residual_advice for _, labels in members)), "")
        )
    if redundant:
        problem = (
            f"The data cannot identify every variance and correlation of {subject}: effects "
            "repeat each other, or never vary together within a group."
        )
        if any(labels.structure in ("cs", "ar1") for _, labels in members):
            raise ValueError(problem)
        warn(f"{problem} Other values would fit equally well.")


def _largest_level_suffices(terms: list[Term], codes: Array) -> bool:
    """Say whether it has independent columns and a row to spare, which identifies everything."""
    rows = np.flatnonzero(codes == np.bincount(codes).argmax())
    z = np.hstack([part.values[rows] for term in terms for part in term.parts])
    sizes = np.linalg.norm(z, axis=0)
    if len(z) <= z.shape[1] or not sizes.all():
        return False
    return bool(np.linalg.svd(z / sizes, compute_uv=False)[-1] > _CLEARLY_INDEPENDENT)


def _diagnose(terms: list[Term], codes: Array, rows: Array | slice) -> tuple[bool, bool]:
    """Say whether the terms are confounded with the residual, and with themselves."""
    columns = [np.hstack([part.values[rows] for part in term.parts]) for term in terms]
    for j, term in enumerate(terms):
        # An unstructured covariance means the same in any basis, so take a well-conditioned one.
        if term.structure == "unstructured" and 1 < term.dim <= len(columns[j]):
            columns[j] = np.linalg.qr(columns[j])[0]
    z = np.hstack(columns)
    sizes = np.linalg.norm(z, axis=0)
    sizes[sizes == 0] = 1
    _, spread, axes = np.linalg.svd(qr_triangle(z) / sizes, full_matrices=False)
    real = spread > _TOLERANCE
    if not real.any():
        return False, True
    to_white = spread[real, None] * axes[real] * sizes
    products, trace = _inner_products(
        z @ (axes[real].T / spread[real] / sizes[:, None]), codes[rows]
    )

    def seen(relaxed: bool) -> tuple[Array, Array, int]:
        """Return an orthogonal basis of the directions that the data see, with their sizes."""
        directions = np.array(
            [(to_white @ a @ to_white.T).ravel() for a in _all_directions(terms, relaxed)]
        )
        directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
        _, lengths, span = np.linalg.svd(directions, full_matrices=False)
        span = span[lengths > _TOLERANCE]
        values, vectors = np.linalg.eigh(span @ products @ span.T)
        visible = values > _TOLERANCE * values.max()
        return vectors[:, visible].T @ span, values[visible], len(directions)

    # Only differences between its variances could tell cs from the residual, so the wider,
    # unstructured family must leave room. The decay of ar1 tells it apart from three occasions on.
    span, values, n_parameters = seen(relaxed=True)
    confounded = np.sum((span @ trace) ** 2 / values) > len(z) * (1 - 1e-9)
    if any(term.structure == "cs" for term in terms):
        _, values, n_parameters = seen(relaxed=False)
    return bool(confounded), len(values) < n_parameters


def _inner_products(z: Array, codes: Array) -> tuple[Array, Array]:
    """Return the sums over levels of kron(S, S) and of vec(S), where S is a level's Z'Z."""
    s = z.shape[1]
    products, order = np.zeros((s * s, s * s)), np.argsort(codes, kind="stable")
    starts = np.append(np.flatnonzero(np.diff(codes[order], prepend=-1)), len(codes))
    for first in range(0, len(starts) - 1, _CHUNK):
        bounds = starts[first : first + _CHUNK + 1]
        chunk = z[order[bounds[0] : bounds[-1]]]
        grams = np.hstack(
            [np.add.reduceat(chunk * chunk[:, [j]], bounds[:-1] - bounds[0]) for j in range(s)]
        )
        products += grams.T @ grams
    products = products.reshape(s, s, s, s).transpose(0, 2, 1, 3).reshape(s * s, s * s)
    return products, (z.T @ z).ravel()


def _all_directions(terms: list[Term], relaxed: bool) -> list[Array]:
    places = np.eye(sum(term.dim * len(term.parts) for term in terms))
    placed = []
    for term in terms:
        own, places = np.split(places, [term.dim * len(term.parts)])
        placed += [own.T @ direction @ own for direction in directions(term, relaxed)]
    return placed


def directions(term: Term, relaxed: bool) -> list[Array]:
    """Differentiate a term's covariance by each of its parameters, at a generic point."""
    if term.dim == 1:
        return [np.eye(len(term.parts))]
    unit = np.eye(term.dim)
    if term.structure == "unstructured" or (relaxed and term.structure == "cs"):
        pairs = itertools.combinations_with_replacement(unit, 2)
        return [np.outer(a, b) + np.outer(b, a) for a, b in pairs]
    lag = np.abs(np.subtract.outer(np.arange(term.dim), np.arange(term.dim)))
    power = lag if term.structure == "ar1" else np.minimum(lag, 1)
    correlation = GENERIC_CORRELATION**power
    scales = (
        [correlation] if term.equal_variances else [correlation * np.add.outer(e, e) for e in unit]
    )
    return [*scales, power * correlation]
