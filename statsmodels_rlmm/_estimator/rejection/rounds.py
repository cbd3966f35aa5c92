"""Solves RSEmm: find the bulk, solve without the rest, and repeat until the rest stays the same."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._design import Array
from ..._problem import Problem, WorkingState
from ..consistency.methods import lineariser_of
from ..estimates import Estimates, to_working
from ..iteration.boundary import lift
from ..iteration.solve import Progress, solve_robust
from ..method import Method
from ..starts.subsamples import complete_rank, null_directions
from ..weights import block_weight
from .absent import Rejection, rows_of, without_rows
from .screen import Screen
from .search import find_bulk
from .whole_groups import attribute

_ROUGH_TOL = 1e-3  # of the first round, which only tells what is rejected
_NEGLIGIBLE = 0.05  # a weight that is rejected along with those of 0, or each would cost a round


def solve_rejecting(
    problem: Problem,
    method: Method,
    start: Estimates | np.ndarray | None,
    rng: np.random.Generator,
    progress: Progress | None = None,
) -> Estimates:
    """Fit with the rows and blocks of weight 0 left out; None searches for a start.

    The search has readmitted all it can, so the rounds only reject, and therefore end.
    """
    screen, n_solutions = find_bulk(problem, method.norms, rng, start)
    far = [screen.far_rows(), *screen.far_blocks()]
    rejected = _RejectedSet.of(screen, far)
    # A weakly determined block that starts with less than full weight slides off to weight 0.
    screen.row_weights, *screen.block_weights = (1.0 * ~out for out in far)
    screen.solve()
    state = lift(problem, screen.state)
    tol, n_iter = max(method.tol, _ROUGH_TOL), 0
    while True:
        lineariser = lineariser_of(problem, replace(without_rows(method, rejected.rows), tol=tol))
        fit = solve_robust(lineariser, problem, rejected.adjust(state), progress, resumes=True)
        state, n_iter = to_working(problem, fit), n_iter + fit.n_iter
        weights = list(zip(far, _weigh(screen, state, rejected), strict=True))
        if tol == method.tol and not any((w[~out] == 0).any() for out, w in weights):
            return replace(fit, n_iter=n_iter, rejection=rejected.record(screen, n_solutions))
        far = [out | (w < _NEGLIGIBLE) for out, w in weights]
        rejected, tol = _RejectedSet.of(screen, far), method.tol


def _weigh(screen: Screen, state: WorkingState, rejected: _RejectedSet) -> list[Array]:
    """Bring the screen to a fit, and return the weights of the rows and of each term's blocks.

    A block has the lesser weight of its effects and of its score. With a variance near 0, only the
    score can be remote.
    """
    problem, norms = screen.problem, screen.norms
    rows = norms.e.weight(problem.residuals(state.factors, state.unknowns) / state.sigma)
    blocks = [
        block_weight(norm, np.square(state.unknowns[w.positions] / state.sigma).sum(0), w.dim)[0]
        for norm, w in zip(norms.b, problem.terms, strict=True)
    ]
    # The rows of a rejected block keep their weights, and show where that block lies.
    grouped = rows_of(problem.design, rejected.blocks)
    screen.row_weights = np.where(grouped, screen.row_weights, rows * ~rejected.rows)
    screen.block_weights = [each * ~out for each, out in zip(blocks, rejected.blocks, strict=True)]
    screen.rescale(state.factors, state.sigma)
    screen.solve()
    blocks = [np.minimum(each, screen.weigh_blocks(t)) for t, each in enumerate(blocks)]
    return [np.where(grouped, 1, rows), *blocks]


@dataclass(frozen=True, eq=False)
class _RejectedSet:
    """The masks of the absent rows and of each term's rejected blocks."""

    problem: Problem
    rows: Array
    blocks: list[Array]
    needed: Array  # the rows that stay only because a fixed effect has no others

    @classmethod
    def of(cls, screen: Screen, far: list[Array]) -> _RejectedSet:
        """Judge by the masks of the remote rows and of each term's remote blocks."""
        problem, design = screen.problem, screen.problem.design
        blocks = attribute(design, far[0], far[1:])
        absent = far[0] | rows_of(design, far[1:]) | rows_of(design, blocks)
        # A fixed effect needs some row, so the best fitting ones stay, and their blocks with them.
        tied = 1 + np.linspace(0, 1e-6, len(absent))
        kept = complete_rank(problem.layout.exog, ~absent, screen.row_sizes() * tied)
        if (needed := kept & absent).any():
            for term, chosen in zip(design.terms, blocks, strict=True):
                for block in term.row_blocks():
                    chosen[block[needed & (block >= 0)]] = False
        return cls(problem, ~kept, blocks, needed)

    def adjust(self, state: WorkingState) -> WorkingState:
        """Return the state with the emptied blocks at 0, and the needed rows fitted exactly."""
        problem, unknowns = self.problem, state.unknowns.copy()
        for term, working in zip(problem.design.terms, problem.terms, strict=True):
            unknowns[working.positions[:, term.count_rows(~self.rows) == 0]] = 0
        if self.needed.any():
            free = null_directions(problem.layout.exog, ~(self.rows | self.needed))
            residuals = problem.residuals(state.factors, unknowns)[self.needed]
            step = np.linalg.lstsq(problem.layout.exog[self.needed] @ free, residuals, rcond=None)
            unknowns[problem.layout.fixed] += free @ step[0]
        return replace(state, unknowns=unknowns)

    def record(self, screen: Screen, n_solutions: int) -> Rejection:
        # A block that was rejected for its rows has too few left to say where it lies.
        unplaced = [own & ~far for own, far in zip(self.blocks, screen.far_blocks(), strict=True)]
        if (rows := rows_of(self.problem.design, unplaced)).any():
            screen.row_weights[rows] = 1
            screen.solve()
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
