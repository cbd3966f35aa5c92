"""Runs the estimator on a specification, and reports trouble in the user's terms."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ._design import Array
from ._estimator.design_weights import mcd_weights
from ._estimator.estimates import WorkingState, to_working
from ._estimator.fit import estimate
from ._estimator.method import Method
from ._estimator.problem import Problem, ZeroScaleError
from ._estimator.ransac import SUSPECT_CORRELATION, Ransac, fit_by_ransac, has_support
from ._estimator.s_estimate import high_breakdown_start
from ._estimator.starts import absorbed_terms, lift, predict_effects, reml_start
from ._fit import Fit
from ._solver import CoreTooLargeError
from ._solver.ordering import MAX_CORE
from ._spec.errors import listing, warn
from ._spec.specification import Specification
from ._spec.values import numbers

Start = Fit | Ransac | str | np.ndarray | None


def run(
    spec: Specification,
    method: Method,
    start: Start = None,
    rng: np.random.Generator | None = None,
    disp: bool = False,
) -> Fit:
    """Fit, and warn of anything that makes the estimates doubtful."""
    spec.require_data()
    progress, record = _report if disp else None, None
    rng = rng or np.random.default_rng(0)
    with explained(spec):
        problem = Problem(spec.design)
        if isinstance(start, Ransac):
            estimates, record = fit_by_ransac(problem, method, start, rng, progress)
        elif isinstance(start, Fit):
            estimates = estimate(problem, method, _resume(problem, spec, start), progress)
        elif isinstance(start, np.ndarray):
            given = _from_fixed(problem, method, start, rng)
            estimates = estimate(problem, method, given, progress)
        else:
            state = high_breakdown_start(problem, rng) if start else None
            estimates = estimate(problem, method, state, progress)
    if isinstance(start, Fit | np.ndarray):  # an earlier fit is no start for another response
        start = "robust" if method.norms.e.redescends else None
    fit = Fit(spec, method, estimates, record, start).keep(problem=problem)
    for note in doubts(fit):
        warn(note, ConvergenceWarning)
    if method.norms.e.redescends and not has_support(problem, method, fit.standardised):
        warn(
            "The rows with positive weight do not determine all the fixed effects, so some keep "
            "their starting values. Check rare levels of the predictors, or use the default norms.",
            ConvergenceWarning,
        )
    if absorbed := dict.fromkeys(spec.terms[t].group for t in absorbed_terms(problem)):
        warn(
            f"The fixed effects can reproduce random effects of {listing(absorbed)}, whose "
            "variance therefore cannot be estimated. Keep the factor in one of the two parts."
        )
    return fit


def doubts(fit: Fit) -> list[str]:
    """Return what a reader of the estimates must know about the iteration."""
    notes, record = [], fit.ransac
    if not fit.estimates.converged:
        notes.append(
            f"The fit did not converge in {fit.estimates.n_iter} iterations, so the estimates do "
            "not solve their equations. Raise maxiter or simplify the random effects."
        )
    if record and record.left_basin:
        notes.append(
            f"The fixed effects moved {record.basin_distance:.3g} from the RANSAC start, beyond "
            f"its basin radius of {record.basin_radius:.3g}, so the fit may reject other rows "
            "than the start did. Compare several starts with Ransac(n_starts=5)."
        )
    if record and record.max_abs_corr[record.chosen] > SUSPECT_CORRELATION:
        notes.append(
            "A correlation of the random effects was driven to +1 or -1, which a poor start can "
            "cause. Compare several starts with Ransac(n_starts=5)."
        )
    return notes


@contextmanager
def explained(spec: Specification) -> Iterator[None]:
    """Restate the errors of the numerical stages with the names of the columns."""
    try:
        yield
    except ZeroScaleError as error:
        raise ValueError(
            f"The residual scale of {spec.endog_name!r} is zero: {error}. The model needs a "
            "response with continuous noise in most rows."
        ) from None
    except np.linalg.LinAlgError as error:
        raise np.linalg.LinAlgError(
            f"The fit of {spec.endog_name!r} broke down numerically ({error}). Simplify the "
            "random effects, or try method='DASvar'."
        ) from error
    except CoreTooLargeError as error:
        owners = [
            labels for labels, t in zip(spec.terms, spec.design.terms, strict=True) for _ in t.parts
        ]
        names = dict.fromkeys(owners[j].group for j in error.parts)
        raise ValueError(
            f"The crossed factors {listing(names)} and the fixed effects need a dense system of "
            f"{error.size:,} unknowns; the limit is {MAX_CORE:,}. Only the largest factor and "
            "those nested with it may be larger. If the labels repeat within another factor, write "
            "(1 | a/b); otherwise drop the term, merge its levels or fit a subset."
        ) from None


def read_design_weights(spec: Specification, given: Any, rng: np.random.Generator) -> Array | None:
    if given is None:
        return None
    if isinstance(given, str) and given == "mcd":
        weights, columns = mcd_weights(spec.design.exog, rng)
        if not columns:
            warn("design_weights='mcd' has no effect, because no fixed effect is continuous.")
        return weights
    what = f"design_weights (column {given!r})" if isinstance(given, str) else "design_weights"
    weights = np.array(numbers(spec.align(given, "design_weights"), what))
    outside = ~((weights > 0) & (weights <= 1))
    if outside.any():
        raise ValueError(f"{what} must lie in (0, 1], but holds {weights[outside][0]:g}.")
    return weights


def _from_fixed(
    problem: Problem, method: Method, fixed: Array, rng: np.random.Generator
) -> WorkingState:
    """Put the given fixed effects into the start that suits the norms."""
    count = problem.layout.n_fixed
    if fixed.shape != (count,) or not np.isfinite(fixed).all():
        raise ValueError(f"start_params needs a finite value for each of {count} fixed effects.")
    redescends = method.norms.e.redescends
    state = high_breakdown_start(problem, rng) if redescends else reml_start(problem, method)
    working = np.linalg.solve(problem.fixed_transform, fixed) - problem.response.centre
    state.unknowns[problem.layout.fixed] = working
    return state


def _resume(problem: Problem, spec: Specification, earlier: Fit) -> WorkingState:
    """Start from an earlier fit of the same model, perhaps to other rows."""
    theirs, ours = ([len(t.columns) for t in each.terms] for each in (earlier.spec, spec))
    if len(earlier.spec.exog_names) != len(spec.exog_names) or theirs != ours:
        raise ValueError(
            f"start_params is a fit of another model: it has the fixed effects "
            f"{earlier.spec.exog_names} and random terms of sizes {theirs}, but this model has "
            f"{spec.exog_names} and {ours}."
        )
    pairs = zip(earlier.spec.terms, spec.terms, strict=True)
    same_blocks = all(a.levels.equals(b.levels) for a, b in pairs)
    state = lift(problem, to_working(problem, earlier.estimates, same_blocks))
    return state if same_blocks else predict_effects(problem, state)


def _report(iteration: int, sigma: float, step: float) -> None:
    print(f"Iteration {iteration:3d}: sigma = {sigma:<10.6g} step = {step:.1e}", flush=True)
