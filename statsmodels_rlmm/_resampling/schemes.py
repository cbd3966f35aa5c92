"""Ways to draw new responses on the design of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._design import Array, Design
from .._estimator.estimates import Estimates, random_part
from .._problem import Problem
from .._utils.parallel import draw_entropy, generators

_BATCH_ELEMENTS = 1_000_000  # of responses drawn at once, to bound the temporary arrays
_ROOT5 = np.sqrt(5)
# The low value, the high value and the probability of the low one. The mean is 0, the variance 1.
MULTIPLIERS = {
    "mammen": ((1 - _ROOT5) / 2, (1 + _ROOT5) / 2, (1 + _ROOT5) / (2 * _ROOT5)),
    "rademacher": (-1.0, 1.0, 0.5),
}


def population_mean(design: Design, fixed: Array) -> Array:
    """Return ``offset + X beta``."""
    mean = design.exog @ fixed
    return mean if design.offset is None else mean + design.offset


@dataclass(frozen=True, eq=False)
class Parameters:
    """Chosen values in place of `Estimates`. A term's covariance is ``sigma**2 UU'``."""

    fixed: Array
    sigma: float
    factors: Sequence[Array]


@dataclass(frozen=True, eq=False)
class Parametric:
    """Draws new random effects and errors from normal distributions."""

    design: Design
    estimates: Estimates | Parameters

    def draw(self, generators: Sequence[np.random.Generator]) -> Array:
        """Return one response for each generator, as rows."""
        design, estimates = self.design, self.estimates

        def normal(*shape: int) -> Array:
            return np.array([generator.standard_normal(shape) for generator in generators])

        pairs = zip(design.terms, estimates.factors, strict=True)
        effects = [normal(term.n_blocks, term.dim) @ factor.T for term, factor in pairs]
        errors = design.residual.colour(normal(design.nobs))
        noise = estimates.sigma * (random_part(design, effects) + errors)
        return population_mean(design, estimates.fixed) + noise


@dataclass(frozen=True, eq=False)
class Wild:
    """Multiplies all the population-level residuals of a cluster by one random number."""

    mean: Array
    residuals: Array
    clusters: Array
    multipliers: str

    @classmethod
    def of(cls, problem: Problem, fixed: Array, clusters: Array, multipliers: str) -> Wild:
        """Divide the residuals by ``sqrt(1 - h)``, with h the leverage in X alone."""
        exog, mean = problem.layout.exog, population_mean(problem.design, fixed)
        room = 1 - np.einsum("ij,ij->i", exog, exog) / len(exog)
        # A row with a column of its own has h = 1, yet its residual still holds random effects.
        whitened = problem.whiten(problem.design.endog - mean)
        residuals = problem.design.residual.colour(
            whitened / np.sqrt(np.where(room > 1e-8, room, 1))
        )
        return cls(mean, residuals, clusters, multipliers)

    def draw(self, generators: Sequence[np.random.Generator]) -> Array:
        """Return one response for each generator, as rows."""
        low, high, chance = MULTIPLIERS[self.multipliers]
        count = int(self.clusters.max()) + 1
        uniform = np.array([generator.random(count) for generator in generators])
        multipliers = np.where(uniform < chance, low, high)
        return self.mean + self.residuals * multipliers.take(self.clusters, axis=1)


Scheme = Parametric | Wild


def draw_responses(scheme: Scheme, count: int, nobs: int, rng: Any) -> Array:
    """Return (nobs, count) responses, from the seeds that the bootstrap's replicates get."""
    entropy, batch = draw_entropy(rng), max(_BATCH_ELEMENTS // nobs, 1)
    responses = np.empty((count, nobs))
    for first in range(0, count, batch):
        numbers = range(first, min(first + batch, count))
        responses[numbers] = scheme.draw(generators(entropy, numbers))
    return responses.T
