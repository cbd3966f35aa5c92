"""A weighted least-squares fit, and how far each row and block lies from what the others predict.

With weight w and leverage g, a row's deletion residual has ``t = r / sqrt((1 - wg)(1 - wg + g))``.
A block whose penalty has weight W, and whose part of the inverse is C, has the score
``s = (E + C)^-1 u`` with ``E = I - WC``, and s has the covariance ``P = E (E + C)^-1``. Under the
model t and ``P^-1/2 s`` are standard normal, whether the unit itself has weight or not, and
however weak the signal is.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._covariance.shapes import lower_factor
from ..._design import Array
from ..._problem import Problem, WorkingState, WorkingTerm, ZeroScaleError
from ..._solver import Factorization, blocks, cross_products, selected_inverse
from ...norms._settings import NormSet
from ..starts.reml import clipped_response
from ..weights import block_weight
from .absent import is_finer, is_subgroup, rows_of
from .bulk import quantile

_LEAST_ROW_WEIGHT = 1e-8  # with none, a fixed effect whose rows are all dropped is undetermined
_LEAST_BLOCK_WEIGHT = 1e-10  # far less, so that a block without a penalty follows its rows
_LEAST_VARIANCE = 0.05  # times the sampling variance; at 0 a remote block could not be fitted
# Times the step of a rounded response. With less, a search fits half of the rows exactly and takes
# those that are one step off for outliers.
_LEAST_STEPS = 0.5
_UNINFORMED = 1e-6  # a share of the information below which a distance is rounding error
# Of sigma**2 in the variance of a row's deletion residual, beside that of a typical row. The last
# row left in a short group has less. Such rows fit exactly, and would draw the scale to 0.
_LEAST_SHARE = 0.2
# Times the norm's cut. Subgroups are many: at the cut itself, one in twenty fits with 120 of them
# would reject a good one.
_SUBGROUP_REACH = 1.07


@dataclass(frozen=True, eq=False)
class BlockScores:
    """A term's s, in the units of the response, with P and ``s' P^-1 s``."""

    values: Array
    covariance: Array
    squares: Array
    rank: Array  # of P: the degrees of freedom of `squares`


class Screen:
    """Weights and variances, which a search changes, and the fit that `solve` finds for them.

    Attributes
    ----------
    row_weights, block_weights
        From 0 to 1. A block of weight 0 is fitted to its rows without shrinkage.
    residuals, studentised : ndarray
        r and t, in the units of the response.
    informed : ndarray
        The rows whose t says enough about sigma.
    suspect : ndarray
        The rows with remote predictors, if many of those are outliers.
    least_scale : float
        The floor of the scale by which a search judges the rows of a rounded response.
    """

    def __init__(
        self, problem: Problem, norms: NormSet, factors: list[Array], sigma: float, rows: Array
    ) -> None:
        self.problem, self.norms, self.values = problem, norms, clipped_response(problem).values
        self.row_weights, self.unknowns = rows, np.zeros(problem.layout.size)
        self.block_weights = [np.ones(term.positions.shape[1]) for term in problem.terms]
        self.suspect = np.zeros(len(rows), bool)
        terms = range(len(problem.terms))
        self._reach = [_SUBGROUP_REACH if is_subgroup(problem.design, t) else 1 for t in terms]
        self.least_scale = _LEAST_STEPS * _resolution(problem)
        self.rescale(factors, sigma)

    def rescale(self, factors: list[Array], sigma: float) -> None:
        """Adopt new variances, which count from the next `solve`."""
        if not sigma > self.problem.response.rounding:
            raise ZeroScaleError
        self.factors = list(map(_regular, self.problem.terms, factors))
        self.sigma = sigma

    def solve(self) -> None:
        problem, layout = self.problem, self.problem.layout
        rows = np.maximum(self.row_weights, _LEAST_ROW_WEIGHT)
        penalty = np.ones(layout.size)
        for term, weights in zip(problem.terms, self.block_weights, strict=True):
            penalty[term.positions] = np.maximum(weights, _LEAST_BLOCK_WEIGHT)
        penalties = [blocks.identity(len(place)) * penalty[place[0]] for place in layout.positions]
        gram = cross_products(layout, rows)
        system = Factorization(layout, gram, problem.by_part(self.factors), penalties)
        self.unknowns = system.solve(problem.score(self.factors, rows * self.values))
        scaled = layout.scale(problem.by_part(self.factors), self.unknowns)
        self.residuals = self.values - layout.fitted(scaled)

        inverse = selected_inverse(system)
        leverage = np.abs(inverse.row_forms())
        rest = np.maximum(1 - rows * leverage, _UNINFORMED)
        self.studentised = self.residuals / np.sqrt(rest * (rest + leverage))
        share = np.where(rest > _UNINFORMED, rest / (rest + leverage), 0)
        self.informed = share > _LEAST_SHARE * quantile(share, 0.75)
        self.scores = [
            _block_scores(own, penalty[term.positions[0]], self.unknowns[term.positions])
            for term, own in zip(problem.terms, problem.inverse_blocks(inverse), strict=True)
        ]

    @property
    def state(self) -> WorkingState:
        return WorkingState(self.factors, self.unknowns, self.sigma)

    @property
    def log_deviations(self) -> Array:
        return log_deviations(self.problem, self.state)

    def row_sizes(self) -> Array:
        """Return the lesser of |r| and |t|.

        By t alone, one outlier would condemn the rest of a short group. By r alone, a dropped row
        would stay out for the error of its prediction. A suspect row does: under a random slope
        that error is so large that each one let in would open the door to the next.
        """
        sizes = np.abs(self.residuals)
        return np.minimum(sizes, np.abs(self.studentised), out=sizes, where=~self.suspect)

    def far_rows(self) -> Array:
        return self.norms.e.weight(self.row_sizes() / self.sigma) == 0

    def weigh_blocks(self, term: int) -> Array:
        """Return the weights that the norm gives to the distances of a term's blocks."""
        scores = self.scores[term]
        squares = scores.squares / (self._reach[term] * self.sigma) ** 2
        return self.where_known(
            term, block_weight(self.norms.b[term], squares, len(scores.values))[0]
        )

    def where_known(self, term: int, weights: Array) -> Array:
        """Return new weights for a term's blocks, but 0 still for a free one that has no distance.

        It has none if its rows are dropped, or its subgroups are free too. Bound again while those
        come back, a remote block would drag the fixed effects away. Its subgroups are bound first.
        """
        held = (self.scores[term].rank == 0) & (self.block_weights[term] == 0)
        if held.any():
            design = self.problem.design
            free = [(w == 0) & is_finer(design, term, t) for t, w in enumerate(self.block_weights)]
            held &= design.terms[term].count_rows(rows_of(design, free)) == 0
        return weights * ~held

    def far_blocks(self) -> list[Array]:
        return [self.weigh_blocks(t) == 0 for t in range(len(self.scores))]


def log_deviations(problem: Problem, state: WorkingState) -> Array:
    """Return the logs of sigma and of the conditional deviations of a block's estimate."""
    logs = [np.zeros(1)]
    for term, factor in zip(problem.terms, state.factors, strict=True):
        covariance = factor @ factor.T + term.sampling_variance * np.eye(term.dim)
        logs.append(np.log(np.diag(np.linalg.cholesky(covariance))))
    return np.log(state.sigma) + np.concatenate(logs)


def _resolution(problem: Problem) -> float:
    """Return the step to which most of the response is rounded, or 0."""
    sample = slice(None, None, max(problem.layout.nobs // 2000, 1))
    values, counts = np.unique(problem.design.endog[sample], return_counts=True)
    repeated = counts > 1
    if repeated.sum() < 3 or counts[repeated].sum() < counts.sum() / 2:
        return 0.0
    deviation = np.median(np.sqrt(problem.design.residual.variances))
    return float(np.diff(values[repeated]).min() / deviation)


def _block_scores(inverse: Array, weights: Array, effects: Array) -> BlockScores:
    identity = blocks.identity(len(effects))
    explained = identity - weights * inverse
    undo = blocks.invert(explained + inverse)[0]
    values, covariance = blocks.apply(undo, effects), blocks.product(explained, undo)
    precision = blocks.invert(covariance + _UNINFORMED * identity)[0]
    squares = np.abs((values * blocks.apply(precision, values)).sum(0))
    rank = np.rint(np.trace(blocks.product(covariance, precision)))
    return BlockScores(values, covariance, squares, rank)


def _regular(term: WorkingTerm, factor: Array) -> Array:
    """Return the nearest factor that has the term's structure and is safely invertible."""
    least = np.sqrt(_LEAST_VARIANCE * term.sampling_variance)
    if term.dim == 1:
        return np.maximum(np.abs(factor), least)
    axes, deviations, _ = np.linalg.svd(factor)
    factor = lower_factor(axes * np.maximum(deviations, least))
    return term.shape.factor(term.shape.parameters(factor))
