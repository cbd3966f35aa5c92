"""Random sample consensus: start from a classical fit to a typical half of the clusters."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..._covariance.shapes import correlations
from ..._design import Array
from ..._problem import Problem, WorkingState, ZeroScaleError
from ..._utils.options import check_count
from ..consistency.linearisation import Lineariser
from ..estimates import Estimates, fitted
from ..iteration.boundary import lift
from ..iteration.solve import Progress, solve_robust
from ..method import Method
from .reml import predict_effects, rough_reml
from .s_estimate import m_scale
from .subsamples import cluster_subsamples, null_directions

SUSPECT_CORRELATION = 0.99
_GAIN = 1e-3
_BATCH = 25


@dataclass(frozen=True)
class Ransac:
    """Options of the RANSAC start, to be passed as ``start_params``.

    Each draw fits REML to about half of the clusters and is scored by a robust scale, about
    zero, of its population-level residuals on all rows. The best draw only seeds the robust
    fit, which uses every row.

    Parameters
    ----------
    max_draws : int
        The most subsamples to draw.
    patience : int
        Stop after this many draws without a gain of 0.1%.
    n_starts : int
        Fit from this many of the best draws. Of the fits whose correlations stay clear of
        +1 and -1, the one with the least residual scale is kept.
    max_tries : int
        Search afresh, up to this many times in all, while the rows with positive weight
        cannot determine the fixed effects.

    Examples
    --------
    >>> from statsmodels_rlmm import Ransac
    >>> Ransac(n_starts=3)
    Ransac(max_draws=200, patience=50, n_starts=3, max_tries=5)
    """

    max_draws: int = 200
    patience: int = 50
    n_starts: int = 1
    max_tries: int = 5

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            check_count(name, value)
        if self.n_starts > self.max_draws:
            raise ValueError(f"n_starts={self.n_starts} exceeds max_draws={self.max_draws}.")


@dataclass(frozen=True, eq=False)
class RansacRecord:
    """What the search found. The arrays have an entry for each start of the last try."""

    n_draws: int
    n_tries: int
    start_scale: Array
    resid_scale: Array
    max_abs_corr: Array
    converged: Array
    full_rank: Array
    chosen: int
    start_params: Array
    basin_radius: float
    basin_distance: float
    left_basin: bool


def fit_by_ransac(
    lineariser: Lineariser,
    problem: Problem,
    options: Ransac,
    rng: np.random.Generator,
    progress: Progress | None = None,
) -> tuple[Estimates, RansacRecord]:
    method, n_tries = lineariser.method, 0
    while True:
        n_tries += 1
        scores, starts, n_draws = search(problem, options, rng)
        fits = [solve_robust(lineariser, problem, start, progress) for start in starts]
        residuals = [problem.whiten(problem.design.endog - fitted(problem.design, f)) for f in fits]
        pairs = zip(residuals, fits, strict=True)
        full_rank = np.array([has_support(problem, method, r / fit.sigma) for r, fit in pairs])
        if full_rank.any() or n_tries == options.max_tries:
            break
    scales = np.array([m_scale(r) for r in residuals])
    correlations = np.array([largest_correlation(fit) for fit in fits])
    converged = np.array([fit.converged for fit in fits])
    chosen = int(
        np.lexsort([scales, correlations > SUSPECT_CORRELATION, ~converged, ~full_rank])[0]
    )

    start, fit = starts[chosen], fits[chosen]
    seed = problem.fixed_transform @ (
        problem.response.centre + start.unknowns[problem.layout.fixed]
    )
    exog = problem.whiten(problem.design.exog.T)
    reach = method.norms.e.rejection_point * start.sigma / 2
    radius = reach / np.linalg.norm(exog, axis=0).max() if len(seed) else np.inf
    # The radius bounds how far a fitted value can move, in a way that depends on the units of X.
    # The movement itself does not.
    close = np.abs(problem.residuals(start.factors, start.unknowns)) < reach
    marginal = problem.values - problem.layout.exog @ start.unknowns[problem.layout.fixed]
    close &= np.abs(marginal) < 3 * scores[chosen]
    left = bool(np.abs((fit.fixed - seed) @ exog).max(where=close, initial=0) > reach)
    distance = float(np.linalg.norm(fit.fixed - seed))
    record = RansacRecord(
        *(n_draws, n_tries, scores, scales, correlations, converged, full_rank),
        *(chosen, seed, float(radius), distance, left),
    )
    return fit, record


def search(
    problem: Problem, options: Ransac, rng: np.random.Generator
) -> tuple[Array, list[WorkingState], int]:
    """Return the scores and states of the best distinct draws, and the number of draws."""
    layout, draws = problem.layout, cluster_subsamples(problem, rng)
    weight = layout.nobs + (layout.n_crossed + layout.n_fixed) ** 2
    batch = int(np.clip(2_000_000 // weight, 1, _BATCH))
    best: list[tuple[float, WorkingState]] = []
    n_draws = idle = 0
    while n_draws < options.max_draws and idle < options.patience:
        count = min(batch, options.max_draws - n_draws, options.patience - idle)
        fit = rough_reml(problem, np.array(list(islice(draws, count))))
        residuals = problem.response.values - fit.unknowns[:, layout.fixed] @ layout.exog.T
        for member, score in enumerate(m_scale(residuals, 10)):
            n_draws, idle = n_draws + 1, idle + 1
            if fit.zero_scale[member] or any(np.isclose(score, s, 1e-12, 0) for s, _ in best):
                continue
            if not best or score < (1 - _GAIN) * best[0][0]:
                idle = 0
            best = sorted([*best, (score, fit.state(member))], key=lambda pair: pair[0])
            del best[options.n_starts :]
    if not best:
        raise ZeroScaleError
    starts = [predict_effects(problem, lift(problem, state)) for _, state in best]
    return np.array([score for score, _ in best]), starts, n_draws


def has_support(problem: Problem, method: Method, standardised: Array) -> bool:
    """Say whether the rows with positive weight determine the fixed effects."""
    if not method.norms.e.redescends:
        return True
    kept = method.norms.e.weight(standardised) > 1e-8
    return null_directions(problem.layout.exog, kept).size == 0


def largest_correlation(estimates: Estimates) -> float:
    return float(np.abs(np.hstack([0, *map(correlations, estimates.factors)])).max())
