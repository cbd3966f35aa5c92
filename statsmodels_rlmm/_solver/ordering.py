"""Which grouping factors are eliminated block by block, and which join the core."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._design import Array, Part

MAX_CORE = 10_000  # for a dense core, whose time is cubic and memory quadratic in its size
SOLVERS = ("auto", "exact", "iterative")


class CoreTooLargeError(ValueError):
    """The crossed effects and the fixed effects exceed `MAX_CORE`, but must be solved exactly."""

    def __init__(self, size: int, parts: Sequence[int]) -> None:
        super().__init__(size, parts)
        self.size, self.parts = size, parts

    def __str__(self) -> str:
        return (
            f"This needs the exact solver, which takes up to {MAX_CORE:,} fixed and crossed "
            f"effects besides those of the largest factor. The model has {self.size:,}."
        )


class NeedsExactSolverError(ValueError):
    """What was asked for rests on a quantity that the iterative solver does not give."""

    def __str__(self) -> str:
        return (
            f"This needs {self.args[0]}, which the iterative solver of large crossed designs does "
            "not give. Fit with solver='exact', which takes up to "
            f"{MAX_CORE:,} fixed and crossed effects besides those of the largest factor."
        )


def parents(fine: Array, n_fine: int, coarse: Array) -> Array | None:
    """Return the coarse level of each fine level, or None if `fine` is not nested in `coarse`."""
    parent = np.zeros(n_fine, dtype=np.intp)
    for rows in (slice(2000), slice(None)):  # most crossings show in the first rows
        parent[fine[rows]] = coarse[rows]
        if not np.array_equal(parent[fine[rows]], coarse[rows]):
            return None
    return parent


def _nested(fine: Part, coarse: Part) -> bool:
    if fine.codes is coarse.codes:
        return True
    if fine.n_levels < coarse.n_levels:
        return False
    return parents(fine.codes, fine.n_levels, coarse.codes) is not None


def split_parts(parts: Sequence[Part]) -> tuple[list[list[int]], list[int]]:
    """Return a chain of nested factors, finest first, as lists of parts, and the other parts.

    Eliminating a chain causes no fill-in, so the one that holds most effects is chosen.
    """
    factors: list[list[int]] = []
    for j in sorted(range(len(parts)), key=lambda j: -parts[j].n_levels):
        for members in factors:
            first = parts[members[0]]
            if first.n_levels == parts[j].n_levels and _nested(first, parts[j]):
                members.append(j)
                break
        else:
            factors.append([j])

    def effects(chain: list[list[int]]) -> int:
        return sum(parts[j].n_levels * parts[j].dim for members in chain for j in members)

    chains: list[list[list[int]]] = []
    for members in factors:
        below = [c for c in chains if _nested(parts[c[-1][0]], parts[members[0]])]
        chains.append([*max(below, key=effects, default=[]), members])
    chain = max(chains, key=effects, default=[])
    crossed = [j for members in factors if members not in chain for j in members]
    return chain, crossed


def choose_solver(solver: str, parts: Sequence[Part], crossed: Sequence[int], n_fixed: int) -> str:
    """Return "exact" or "iterative". Without crossed parts there is nothing to iterate on."""
    core = sum(parts[j].n_levels * parts[j].dim for j in crossed) + n_fixed
    if crossed and (solver == "iterative" or (solver == "auto" and core > MAX_CORE)):
        return "iterative"
    if core > MAX_CORE:
        raise CoreTooLargeError(core, crossed)
    return "exact"
