"""The robust score test of one further variance on the model's only grouping factor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._design import Array, Design
from .._estimator.estimates import Estimates, as_fitted
from .._inference.cluster_sums import totals
from .._resampling.outcomes import Outcome
from .._resampling.refits import Generators, Refitter, status_of
from .._resampling.schemes import Parametric, population_mean
from .._solver.ordering import parents
from .nesting import RandomPart

# The share of the squares of z that lie between clusters is 1 / rows for a centred random z.
_CENTRED = 0.25


@dataclass(frozen=True, eq=False)
class ScoreTest:
    """Needs fits of the small model only."""

    small: Refitter
    null: Parametric
    clusters: Array
    direction: Array  # z, the column whose random coefficient is tested

    @property
    def is_centred(self) -> bool:
        """Whether the clusters' means of z are small beside its spread within them."""
        counts, sums = totals(
            np.array([np.ones_like(self.direction), self.direction]), self.clusters
        )
        return bool(np.sum(sums**2 / counts) <= _CENTRED * np.sum(self.direction**2))

    def contributions(self, endog: Array, estimates: Estimates) -> Array:
        """Return each cluster's ``(v' psi(r))**2 - E(psi**2) v'v``.

        With V the cluster's covariance, ``r = V^-1/2 (y - X beta)`` and ``v = V^-1/2 z``.
        """
        design, norm = as_fitted(self.small.problem.design, estimates), self.small.method.norms.e
        whiten = design.residual.whiten
        pairs = zip(design.terms, estimates.factors, strict=True)
        loadings = np.vstack([(part.values @ u).T for term, u in pairs for part in term.parts])
        residuals = endog - population_mean(design, estimates.fixed)
        columns = whiten(np.array([residuals, self.direction])) / estimates.sigma
        residuals, direction = _whiten(columns, whiten(loadings), self.clusters)
        products = np.array([direction * norm.psi(residuals), direction**2])
        along, length = totals(products, self.clusters)
        return along**2 - norm.moments(1)[1] * length

    def statistic(self, endog: Array, estimates: Estimates) -> float:
        contributions = self.contributions(endog, estimates)
        return float(contributions.sum() / np.linalg.norm(contributions - contributions.mean()))

    def __call__(self, generators: Generators) -> list[Outcome]:
        """Return the statistic of one null response for each generator."""
        responses = self.null.draw(generators)
        return [
            (status_of(fit), self.statistic(endog, fit) if fit else np.nan)
            for endog, fit in zip(
                responses, self.small.estimates(responses, generators), strict=True
            )
        ]


def has_one_factor(design: Design, clusters: Array) -> bool:
    """Say whether no cluster meets two levels of any part."""
    for part in (part for term in design.terms for part in term.parts):
        rows = part.values.any(1)
        if parents(clusters[rows], int(clusters.max()) + 1, part.codes[rows]) is None:
            return False
    return True


def added_term(small: RandomPart, large: RandomPart, design: Design) -> int | None:
    """Return the scalar term of the large `design` without which its random part is the small."""
    for index, term in enumerate(design.terms):
        is_scalar = term.dim == 1 and len(term.parts) == 1
        if is_scalar and len(design.terms) > 1 and large.without(index).equals(small):
            return index
    return None


def _whiten(columns: Array, loadings: Array, clusters: Array) -> Array:
    """Multiply (m, n) `columns` by each cluster's ``(I + AA')^-1/2``; `loadings` is A'.

    That root is ``I - A f(A'A) A'`` with ``f(x) = 1 / (1 + x + sqrt(1 + x))``.
    """
    grams = np.array([totals(loadings * row, clusters) for row in loadings])
    sizes, axes = np.linalg.eigh(grams.transpose(2, 0, 1))
    sizes = 1 + np.maximum(sizes, 0)
    middle = axes / (sizes + np.sqrt(sizes))[:, None] @ axes.swapaxes(1, 2)
    whitened = []
    for column in columns:
        effects = np.einsum("kij,jk->ik", middle, totals(loadings * column, clusters))
        whitened.append(column - (loadings * effects[:, clusters]).sum(0))
    return np.array(whitened)
