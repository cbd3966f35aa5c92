"""The quasi-deviance of two nested fits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._design import Array
from .._estimator.estimates import Estimates, as_fitted, fitted
from .._resampling.outcomes import Outcome
from .._resampling.refits import Generators, Refitter, status_of
from .._resampling.schemes import Parametric

_ROUNDING = 0.01


@dataclass(frozen=True, eq=False)
class DevianceTest:
    """Compares ``2 sum(rho(r / sigma))`` of two fits, both under the small fit's errors."""

    small: Refitter
    large: Refitter
    null: Parametric

    def statistic(self, endog: Array, small: Estimates, large: Estimates) -> float:
        totals, residual = [], as_fitted(self.small.problem.design, small).residual
        for refitter, estimates in ((self.small, small), (self.large, large)):
            residuals = residual.whiten(endog - fitted(refitter.problem.design, estimates))
            totals.append(2 * self.small.method.norms.e.rho(residuals / small.sigma).sum())
        difference = float(totals[0] - totals[1])
        return difference if difference >= _ROUNDING else 0.0

    def __call__(self, generators: Generators) -> list[Outcome]:
        """Return the statistic of one null response for each generator."""
        responses = self.null.draw(generators)
        fits = (refitter.estimates(responses, generators) for refitter in (self.small, self.large))
        return [
            (
                status_of(small, large),
                self.statistic(y, small, large) if small and large else np.nan,
            )
            for y, small, large in zip(responses, *fits, strict=True)
        ]
