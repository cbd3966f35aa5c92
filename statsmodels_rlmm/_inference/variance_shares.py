"""The variance of the response, split into its fixed, random and residual parts."""

from __future__ import annotations

import numpy as np

from .._common.design import Array
from .solution import Solution


def variance_shares(fit: Solution) -> Array:
    """Return the three shares. The random and residual variances are means over the rows."""
    design, estimates = fit.design, fit.estimates
    random = sum(
        np.square(part.values @ factor).sum() / design.nobs
        for term, factor in zip(design.terms, estimates.factors, strict=True)
        for part in term.parts
    )
    residual = 1 if design.weights is None else np.mean(1 / design.weights)
    fixed = np.var(design.exog @ estimates.fixed / estimates.sigma, ddof=1)
    parts = np.array([fixed, random, residual])
    return parts / parts.sum()
