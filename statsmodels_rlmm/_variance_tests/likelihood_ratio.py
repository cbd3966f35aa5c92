"""Likelihood ratios, their null distribution on the boundary, and data that make them robust."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from .._design import Array, Design
from .._estimator.consistency.methods import lineariser_of
from .._estimator.estimate import estimate
from .._estimator.estimates import Estimates, fitted, random_part, to_working
from .._estimator.method import Method
from .._estimator.weights import block_weight
from .._problem import Problem
from .._resampling.schemes import population_mean
from .._solver import Factorization, selected_inverse
from .._solver.columns import orthonormal_columns
from ..norms._settings import least_squares

_LEAST_VARIANCE = 1e-4  # of a residual, over sigma**2: a row with its own dummy has none


@dataclass(frozen=True)
class Maximum:
    """Minus twice a greatest log-likelihood. Under REML it is that of orthonormal columns X."""

    deviance: float
    converged: bool = True

    @classmethod
    def of(cls, design: Design, reml: bool) -> Maximum:
        """Maximise the likelihood of a design, which need not have a random term."""
        problem = Problem(design, "exact")
        method = Method("REML" if reml else "ML", least_squares(len(design.terms)))
        fit = estimate(
            lineariser_of(problem, method), problem, None, np.random.default_rng(0)
        ).estimates
        assert fit.llf is not None
        return cls.known(design, fit.llf, reml, fit.converged)

    @classmethod
    def known(cls, design: Design, llf: float, reml: bool, converged: bool) -> Maximum:
        coding = np.linalg.slogdet(orthonormal_columns(design.exog)[1])[1] if reml else 0
        return cls(float(2 * (coding - llf)), converged)


def mixture_pvalue(statistic: float, df: int, boundary: int) -> float:
    """Refer a likelihood ratio to chi-squared with ``df - j``, j binomial(`boundary`, 1/2).

    Each of the `boundary` parameters is estimated at its limit half of the time. That is the
    limiting distribution for one of them, and for several whose estimates are independent.
    """
    if statistic <= 0:
        return 1.0
    stuck = np.arange(min(boundary, df - 1) + 1)
    return float(stats.binom.pmf(stuck, boundary, 0.5) @ stats.chi2.sf(statistic, df - stuck))


def winsorised(problem: Problem, method: Method, estimates: Estimates) -> Array:
    """Return a response in which each residual and random effect has its robustness weight.

    These are Huber's pseudo-observations. If the model holds they follow it too, to first order,
    but have no outliers. So a classical test of the model is valid for them, and robust.

    Residuals are weighted in units of their own standard deviation. Otherwise rows of high
    leverage would keep more of their variance, which many groups reveal as a random effect.
    """
    problem = problem.with_residual(estimates.phi, estimates.deferred)
    design, sigma, effects = problem.design, estimates.sigma, []
    for t, (norm, own) in enumerate(zip(method.norms.b, estimates.spherical, strict=True)):
        weights = block_weight(norm, np.square(own / sigma).sum(0), len(own))[0]
        effects.append((estimates.factors[t] @ (own * weights)).T)
    factors = problem.by_part(to_working(problem, estimates).factors)
    leverage = selected_inverse(Factorization(problem.layout, problem.gram, factors)).row_forms()
    deviations = sigma * np.sqrt(np.maximum(1 - leverage, _LEAST_VARIANCE))
    innovations = problem.whiten(design.endog - fitted(design, estimates))
    residuals = design.residual.colour(
        innovations * method.norms.e.weight(innovations / deviations)
    )
    return population_mean(design, estimates.fixed) + random_part(design, effects) + residuals


def without_effects(problem: Problem, estimates: Estimates) -> Estimates:
    """Pass the variance of a model's only term to sigma. The fixed effects still hold."""
    (term,), (factor,), (spherical,) = problem.design.terms, estimates.factors, estimates.spherical
    shares = sum(np.square(problem.whiten((part.values @ factor).T)).sum(0) for part in term.parts)
    sigma = estimates.sigma * float(np.sqrt(1 + np.median(shares)))
    return replace(estimates, sigma=sigma, factors=(0 * factor,), spherical=(0 * spherical,))
