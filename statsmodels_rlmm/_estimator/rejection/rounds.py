"""Solves RSEmm: find the bulk, solve without the rest, and repeat until the rest stays the same."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._common.design import Array
from ..consistency.methods import lineariser_of
from ..estimates import Estimates, WorkingState, to_working
from ..iteration.boundary import lift
from ..iteration.solve import Progress, solve_robust
from ..method import Method
from ..problem import Problem
from ..starts.subsamples import complete_rank, null_directions
from ..weights import block_weight
from .absent import Rejection, rows_of, without_rows
from .screen import Screen
from .search import find_bulk
from .whole_groups import attribute

_MOST_ROUNDS = 30
_ROUGH_TOL = 1e-3  # enough to tell what is rejected, so only the last rounds are solved in full


def solve_rejecting(
    problem: Problem,
    method: Method,
    start: Estimates | np.ndarray | None,
    rng: np.random.Generator,
    progress: Progress | None = None,
) -> Estimates:
    """Fit with the rows and blocks of weight 0 left out; None searches for a start."""
    screen, n_solutions = find_bulk(problem, method.norms, rng, start)
    far = _join(screen.far_rows(), screen.far_blocks())
    readmitted, state, n_iter = np.zeros_like(far), lift(problem, screen.state), 0
    verdict, tol = _Verdict.of(screen, far), max(method.tol, _ROUGH_TOL)
    for _ in range(_MOST_ROUNDS):
        solved, rest = verdict, replace(without_rows(method, verdict.rows), tol=tol)
        lineariser = lineariser_of(problem, rest)
        fit = solve_robust(lineariser, problem, solved.adjust(state), progress, resumes=True)
        state, n_iter = to_working(problem, fit), n_iter + fit.n_iter
        dropped, remote = _reassess(screen, state, solved)
        # What comes back and is rejected again stays out, or the rounds could cycle.
        previous, far = far, dropped | remote | (far & readmitted)
        readmitted |= previous & ~far
        verdict = _Verdict.of(screen, far)
        if verdict.equals(solved):
            if tol == method.tol:
                break
            tol = method.tol
    converged = fit.converged and verdict.equals(solved) and rest.tol == method.tol
    rejection = solved.record(screen, n_solutions)
    return replace(fit, converged=converged, n_iter=n_iter, rejection=rejection)


def _join(rows: Array, blocks: list[Array]) -> Array:
    """Put a flag for each row and one for each block into one vector."""
    return np.concatenate([rows, *blocks])


def _reassess(screen: Screen, state: WorkingState, verdict: _Verdict) -> tuple[Array, Array]:
    """Return the units to which a fit gives weight 0, and those that are remote from it."""
    problem, norms = screen.problem, screen.norms
    rows = norms.e.weight(problem.residuals(state.factors, state.unknowns) / state.sigma)
    blocks = [
        block_weight(norm, np.square(state.unknowns[w.positions] / state.sigma).sum(0), w.dim)[0]
        for norm, w in zip(norms.b, problem.terms, strict=True)
    ]
    dropped = _join((rows == 0) & ~verdict.rows, [weights == 0 for weights in blocks])
    # The rows of a rejected block keep their weights, and show where that block lies.
    grouped = rows_of(problem.design, verdict.blocks)
    screen.row_weights = np.where(grouped, screen.row_weights, rows * ~verdict.rows)
    screen.block_weights = [each * ~out for each, out in zip(blocks, verdict.blocks, strict=True)]
    screen.rescale(state.factors, state.sigma)
    screen.solve()
    remote = _join(screen.far_rows() & verdict.rows, screen.far_blocks())
    return dropped, remote


@dataclass(frozen=True, eq=False)
class _Verdict:
    """The masks of the absent rows and of each term's rejected blocks."""

    problem: Problem
    rows: Array
    blocks: list[Array]
    needed: Array  # the rows that stay only because a fixed effect has no others

    @classmethod
    def of(cls, screen: Screen, far: Array) -> _Verdict:
        problem, design = screen.problem, screen.problem.design
        cuts = np.cumsum([design.nobs, *(term.n_blocks for term in design.terms)])
        rows, *blocks = np.split(far, cuts[:-1])
        blocks = attribute(design, rows, blocks)
        absent = rows | rows_of(design, blocks)
        # A fixed effect needs some row, so the best fitting ones stay, and their blocks with them.
        tied = 1 + np.linspace(0, 1e-6, len(absent))
        kept = complete_rank(problem.layout.exog, ~absent, screen.row_sizes() * tied)
        if (needed := kept & absent).any():
            for term, chosen in zip(design.terms, blocks, strict=True):
                for block in term.row_blocks():
                    chosen[block[needed & (block >= 0)]] = False
        return cls(problem, ~kept, blocks, needed)

    def equals(self, other: _Verdict) -> bool:
        return np.array_equal(_join(self.rows, self.blocks), _join(other.rows, other.blocks))

    def adjust(self, state: WorkingState) -> WorkingState:
        """Return the state with the rejected blocks at 0, and the needed rows fitted exactly."""
        problem, unknowns = self.problem, state.unknowns.copy()
        for term, chosen in zip(problem.terms, self.blocks, strict=True):
            unknowns[term.positions[:, chosen]] = 0
        if self.needed.any():
            free = null_directions(problem.layout.exog, ~(self.rows | self.needed))
            residuals = problem.residuals(state.factors, unknowns)[self.needed]
            step = np.linalg.lstsq(problem.layout.exog[self.needed] @ free, residuals, rcond=None)
            unknowns[problem.layout.fixed] += free @ step[0]
        return replace(state, unknowns=unknowns)

    def record(self, screen: Screen, n_solutions: int) -> Rejection:
        effects, distances = [], []
        for t, term in enumerate(self.problem.terms):
            own = term.transform @ screen.factors[t] @ screen.unknowns[term.positions]
            effects.append((own * self.blocks[t]).T)
            sign = np.sign(own[0]) if term.dim == 1 else 1
            distances.append(sign * np.sqrt(screen.scores[t].squares) / screen.sigma)
        single = self.rows & ~rows_of(self.problem.design, self.blocks)
        counts = int(self.rows.sum()), int(single.sum())
        blocks = tuple(self.blocks)
        return Rejection(self.rows, *counts, blocks, tuple(effects), tuple(distances), n_solutions)
