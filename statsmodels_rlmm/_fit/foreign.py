"""Reads any supported results, ours or MixedLM's, as a `Fit`."""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.regression.mixed_linear_model import MixedLMResults

from .._covariance.shapes import drop_small_pivots, lower_factor
from .._design import Array
from .._estimator.estimates import to_estimates
from .._estimator.method import Method
from .._problem import Problem, WorkingState
from .._solver import Factorization
from .._spec.sources.from_mixedlm import from_mixedlm, warn_of_constraints
from .._spec.terms.block_terms import BlockLabels
from ..norms._settings import least_squares
from .record import Fit


def as_fit(results: Any, what: str = "results", estimates_only: bool = False) -> Fit:
    """Return the `Fit` behind our results, or one that holds a MixedLM's estimates.

    A caller that needs the `estimates_only` does not mind how MixedLM constrained them.
    """
    inner = getattr(results, "_results", results)
    if isinstance(getattr(inner, "_fit", None), Fit):
        return inner._fit
    if not isinstance(inner, MixedLMResults):
        raise TypeError(
            f"{what} must be the results of RobustMixedLM or MixedLM, not {type(results).__name__}."
        )
    if not estimates_only:
        warn_of_constraints(inner)
    spec = from_mixedlm(inner, {"np": np})
    problem = Problem(spec.design)
    components = dict(zip(inner.model.exog_vc.names, np.asarray(inner.vcomp), strict=True))
    factors = []
    for labels, term in zip(spec.terms, problem.terms, strict=True):
        if isinstance(labels, BlockLabels):
            covariance = _kept_covariance(inner, labels.picks)
        else:
            covariance = np.array([[components[labels.name]]])
        undo = np.linalg.inv(term.transform)
        sizes, axes = np.linalg.eigh(undo @ covariance @ undo.T / inner.scale)
        factor = lower_factor(axes * np.sqrt(np.maximum(sizes, 0)))
        factors.append(drop_small_pivots(factor, 1e-4 * np.sqrt(term.sampling_variance)))
    system = Factorization(problem.layout, problem.gram, problem.by_part(factors))
    unknowns = system.solve(problem.score(factors, problem.response.values))
    state = WorkingState(factors, unknowns, float(np.sqrt(inner.scale)))
    converged, llf = bool(inner.converged), float(inner.llf)
    estimates = to_estimates(problem, state, system.fixed_inverse(), converged, 0, llf)
    method = Method("REML" if inner.reml else "ML", least_squares(len(factors)))
    return Fit(spec, method, estimates).keep(problem=problem)


def _kept_covariance(results: Any, kept: Array) -> Array:
    """Return `cov_re`, with the effects of aliased columns moved to the kept ones."""
    covariance, columns = np.asarray(results.cov_re), np.asarray(results.model.exog_re)
    if len(kept) == len(covariance):
        return covariance
    moved = np.linalg.lstsq(columns[:, kept], columns, rcond=None)[0]
    return moved @ covariance @ moved.T
