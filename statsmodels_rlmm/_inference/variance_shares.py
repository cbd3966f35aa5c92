"""The variance of the response, split into its fixed, random and residual parts."""

from __future__ import annotations

import numpy as np

from .._common.design import Array, Design
from .solution import Solution


def variance_shares(fit: Solution) -> Array:
    """Return the three shares. The random and residual variances are means over the rows."""
    design, estimates = fit.design, fit.estimates
    random = sum(
        np.square(part.values @ factor).sum() / design.nobs
        for term, factor in zip(design.terms, estimates.factors, strict=True)
        for part in term.parts
    )
    fixed = np.var(design.exog @ estimates.fixed / estimates.sigma, ddof=1)
    parts = np.array([fixed, random, residual_share(design)])
    return parts / parts.sum()


def mean_moments(design: Design) -> list[Array]:
    """Return each term's mean of ``z z'`` over the rows."""
    return [
        np.sum([part.values.T @ part.values for part in term.parts], axis=0) / design.nobs
        for term in design.terms
    ]


def residual_share(design: Design) -> float:
    """Return the mean residual variance, over sigma**2."""
    return 1.0 if design.weights is None else float(np.mean(1 / design.weights))
