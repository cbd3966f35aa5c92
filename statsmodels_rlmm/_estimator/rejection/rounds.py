"""Solves RSEmm: find the bulk, solve without the rest, and repeat until the rest stays the same."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..._design import Array
from ..._problem import Problem, WorkingState
from ..consistency.methods import lineariser_of
from ..estimates import Estimates, to_working
from ..iteration.boundary import lift
from ..iteration.solve import Progress, solve_robust
from ..method import Method
from ..starts.reml import reml_start
from ..starts.subsamples import complete_rank, null_directions
from ..weights import block_weight
from .absent import Rejection, rows_of, without_rows
from .isolated import isolated_blocks
from .screen import Screen
from .search import COLLAPSES, find_bulk, screen_at, setting_norms
from .whole_groups import attribute, place

_ROUGH_TOL = 1e-3  # of the first round, which only tells what is rejected
# Among so many rows or blocks, those with a negligible weight go with those that have none. They
# lie within 4% of the cut, and each would cost a round.
_MANY, _NEGLIGIBLE = 2000, 0.05
_MOST_ABSENT = 2 / 3  # of the rows; a search that keeps fewer has found some that fit by chance


def solve_rejecting(
    problem: Problem,
    method: Method,
    start: Estimates | np.ndarray | None,
    rng: np.random.Generator,
    progress: Progress | None = None,
) -> Estimates:
    """Fit with the rows and blocks of weight 0 left out; None searches for a start.

    Where effects can reproduce many rows, the bulk that a search finds may have no scale. Then the
    next start is tried, and last the fit with the default norms.
    """
    screens, n_solutions = find_bulk(problem, method.norms, rng, start)
    doubtful = None
    for screen in screens:
        with suppress(*COLLAPSES):
            if _is_sound(fit := _rounds(screen, method, n_solutions, progress), problem):
                return fit
            doubtful = doubtful or fit
        n_solutions = 1  # the next one is no longer the better of two
    try:
        fit = _rounds(_unsearched(problem, method), method, 0, progress)
    except COLLAPSES:
        if doubtful is None:
            raise
        return doubtful
    return fit if _is_sound(fit, problem) else doubtful or fit


def _is_sound(fit: Estimates, problem: Problem) -> bool:
    assert fit.rejection is not None
    return fit.converged and fit.rejection.n_absent <= _MOST_ABSENT * problem.layout.nobs


def _unsearched(problem: Problem, method: Method) -> Screen:
    """Return the solved screen of a fit with the default norms, which never lose the scale."""
    monotone = replace(method, norms=setting_norms("RSEn", problem), tol=_ROUGH_TOL)
    start = reml_start(problem, monotone)
    fit = solve_robust(lineariser_of(problem, monotone), problem, start)
    screen = screen_at(problem, method.norms, fit)
    # Remote blocks at full weight would drag the fixed effects, and make all the others remote.
    screen.block_weights = _effect_weights(screen, to_working(problem, fit))
    screen.solve()
    return screen


def _rounds(
    screen: Screen, method: Method, n_solutions: int, progress: Progress | None
) -> Estimates:
    """Solve without what is remote, until that is all that the solution finds remote.

    The search judged by rougher variances, so what it rejected may come back. It may do so once,
    which ends the rounds.
    """
    problem, far = screen.problem, [screen.far_rows(), *screen.far_blocks()]
    rejected, readmitted = _RejectedSet.of(screen, far), [np.zeros_like(out) for out in far]
    tol, n_iter, state = max(method.tol, _ROUGH_TOL), 0, _restart(screen, far)
    while True:
        lineariser = lineariser_of(problem, replace(without_rows(method, rejected.rows), tol=tol))
        fit = solve_robust(lineariser, problem, rejected.adjust(state), progress, resumes=True)
        state, n_iter = to_working(problem, fit), n_iter + fit.n_iter
        weights = _weigh(screen, state, rejected, readmitted[1:])
        # A block within a rejected one is judged once that one is back.
        judged = [
            ~readmitted[0],
            *(a & ~b for a, b in zip(rejected.blocks, readmitted[1:], strict=True)),
        ]
        now = [_remote(*each, tol == method.tol) for each in zip(weights, far, judged, strict=True)]
        following = rejected
        if not all(map(np.array_equal, far, now)):
            following = _RejectedSet.of(screen, now)
        if tol == method.tol and following.equals(rejected):
            return replace(fit, n_iter=n_iter, rejection=rejected.record(screen, n_solutions))
        if any((a & ~b).any() for a, b in zip(rejected.blocks, following.blocks, strict=True)):
            state = _restart(screen, now)
        readmitted = [back | (a & ~b) for back, a, b in zip(readmitted, far, now, strict=True)]
        far, rejected, tol = now, following, method.tol


def _restart(screen: Screen, far: list[Array]) -> WorkingState:
    """Start with full weights, since a weakly determined block that has less slides off to 0."""
    screen.row_weights, *screen.block_weights = (1.0 * ~out for out in far)
    screen.solve()
    return lift(screen.problem, screen.state)


def _remote(weights: Array, before: Array, judged: Array, may_end: bool) -> Array:
    """Return the mask of the remote rows or blocks. Of those `before`, the `judged` may return."""
    if len(weights) <= _MANY:
        return (weights == 0) | (before & ~judged)
    if may_end and weights[~before].all():
        return before
    return (weights < _NEGLIGIBLE) | (before & ~judged)


def _effect_weights(screen: Screen, state: WorkingState) -> list[Array]:
    return [
        block_weight(norm, np.square(state.unknowns[w.positions] / state.sigma).sum(0), w.dim)[0]
        for norm, w in zip(screen.norms.b, screen.problem.terms, strict=True)
    ]


def _weigh(
    screen: Screen, state: WorkingState, rejected: _RejectedSet, readmitted: list[Array]
) -> list[Array]:
    """Bring the screen to a fit, and return the weights of the rows and of each term's blocks.

    The rows of a rejected block are weighed by their distance from that block's own effects.

    A block has the lesser weight of its effects and of its score. With a variance near 0, only the
    score can be remote. That of a `readmitted` block was not while the block was out, so it is
    remote only beside another, as two subgroups of one group may be.
    """
    problem, norms = screen.problem, screen.norms
    rows = norms.e.weight(problem.residuals(state.factors, state.unknowns) / state.sigma)
    blocks = _effect_weights(screen, state)
    grouped = rows_of(problem.design, rejected.blocks)
    screen.row_weights = np.where(grouped, screen.row_weights, rows * ~rejected.rows)
    screen.block_weights = [each * ~out for each, out in zip(blocks, rejected.blocks, strict=True)]
    screen.rescale(state.factors, state.sigma)
    place(screen, rejected.blocks)
    for t, back in enumerate(readmitted):
        blocks[t] = np.minimum(blocks[t], np.maximum(screen.weigh_blocks(t), back))
    rows[grouped] = norms.e.weight(screen.residuals[grouped] / screen.sigma)
    return [rows * ~(grouped & (screen.row_weights == 0)), *blocks]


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

    def equals(self, other: _RejectedSet) -> bool:
        return all(map(np.array_equal, (self.rows, *self.blocks), (other.rows, *other.blocks)))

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
        design = self.problem.design
        isolated = isolated_blocks(screen, [t.count_rows(~self.rows) > 0 for t in design.terms])
        grouped = rows_of(design, self.blocks)
        counts = int(self.rows.sum()), int((self.rows & ~grouped).sum())
        effects, distances = self._locate(screen, grouped & (screen.row_weights > 0))
        blocks = tuple(self.blocks)
        return Rejection(self.rows, *counts, blocks, effects, distances, n_solutions, isolated)

    def _locate(self, screen: Screen, rows: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """Return the effects of the rejected blocks, from these rows, and all blocks' distances."""
        problem, effects = self.problem, np.zeros(self.problem.layout.size)
        own = np.zeros(len(effects), bool)
        for term, chosen in zip(problem.terms, self.blocks, strict=True):
            own[term.positions[:, chosen]] = True
        # The search clipped remote responses. Unclipped, they leak into the other effects through
        # the least penalty, which solving again for what is left of them undoes.
        is_clipped = bool((screen.values != problem.values)[rows].any())
        if is_clipped:
            screen.values = np.where(rows, problem.values, screen.values)
            screen.solve()
        sizes = [np.sqrt(scores.squares) / screen.sigma for scores in screen.scores]
        if is_clipped:
            effects = own * screen.unknowns
            screen.values = np.where(
                rows, problem.residuals(screen.factors, effects), screen.values
            )
            screen.solve()
        effects += own * screen.unknowns
        by_term, distances = [], []
        for term, factor, size in zip(problem.terms, screen.factors, sizes, strict=True):
            by_term.append((term.transform @ factor @ effects[term.positions]).T)
            spherical = (effects + screen.unknowns)[term.positions[0]]
            distances.append(size * np.sign(spherical) if term.dim == 1 else size)
        return tuple(by_term), tuple(distances)
