"""Runs the estimator on a specification, and reports trouble in the user's terms."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._design import Array
from .._estimator.automatic import collapsed_terms, fit_by_rule, suits_dastau
from .._estimator.design_weights import mcd_weights
from .._estimator.estimate import default_start
from .._estimator.estimates import Estimates
from .._estimator.iteration.solve import Progress
from .._estimator.method import Method
from .._estimator.rejection.breakdown import mark_breakdown
from .._estimator.starts.ransac import SUSPECT_CORRELATION, Ransac, has_support
from .._problem import Problem, RemoteScaleError, ZeroScaleError, absorbed_terms
from .._solver import CoreTooLargeError
from .._solver.ordering import MAX_CORE
from .._spec.data.values import numbers
from .._spec.specification import Specification
from .._utils import parallel
from .._utils.messages import listing, warn
from .._utils.threads import one_thread
from .components import residual_names
from .gross_errors import gross_error_warnings
from .record import Fit
from .zero_scale import explain_zero_scale, warn_of_ties

Start = Fit | Ransac | str | np.ndarray | None

# With so many rows and so small a dense core, BLAS's threads would only spin between thin products.
_MANY_ROWS, _SMALL_CORE = 50_000, 300
_SERIES_PER_PARAMETER = 3  # with fewer, that is the likely reason why a fit did not converge


def run(
    spec: Specification,
    method: Method,
    start: Start = None,
    rng: np.random.Generator | None = None,
    disp: bool = False,
) -> Fit:
    """Fit, and warn of anything that makes the estimates doubtful."""
    spec.require_data()
    rng, count = rng or np.random.default_rng(0), len(spec.exog_names)
    if isinstance(start, np.ndarray) and (start.shape != (count,) or not np.isfinite(start).all()):
        raise ValueError(f"start_params needs a finite value for each of {count} fixed effects.")
    given = _earlier_estimates(spec, start) if isinstance(start, Fit) else start
    with explained(spec), _shown_progress(disp) as progress, ExitStack() as stack:
        problem = Problem(spec.design, method.solver)
        method = replace(method, solver=problem.layout.solver)
        if spec.nobs > _MANY_ROWS and problem.layout.n_core < _SMALL_CORE:
            stack.enter_context(one_thread())
        choice = fit_by_rule(problem, method, given, rng, progress)
        method, estimates = choice.method, choice.estimates
        problem = choice.problem or problem
        collapsed = collapsed_terms(problem, method, estimates)
        estimates = mark_breakdown(problem, method, estimates)
    if isinstance(start, Fit | np.ndarray):  # an earlier fit is no start for another response
        start = default_start(method)
    fit = Fit(spec, method, estimates, choice.ransac, start).keep(problem=problem)
    for note in convergence_warnings(fit):
        warn(note, ConvergenceWarning)
    if choice.is_fallback:
        warn(
            f"DASscore did not converge in {method.maxiter} iterations, so this is DAStau's fit, "
            "whose variances and standard errors may be too small. Among few groups, one that can "
            "be read as outlying or as holding outlying rows may leave DASscore no stable "
            "solution. Compare the fit with rho_b=LeastSquares(), which downweights rows only.",
            ConvergenceWarning,
        )
    for note in gross_error_warnings(fit):
        warn(note)
    warn_of_ties(fit)
    if collapsed:
        warn(
            f"{method.name} lost a variance of {listing(_groups(spec, collapsed))}, or drove a "
            "correlation to its limit, although the data support more. It does so when each group "
            "says little about its effect, and the standard errors are then too small. Use "
            "method='DASscore', or the default method='auto'."
        )
    if method.norms.e.redescends and not has_support(problem, method, fit.standardised):
        warn(
            "The rows with positive weight do not determine all the fixed effects, so some keep "
            "their starting values. Check rare levels of the predictors, or use the default norms.",
            ConvergenceWarning,
        )
    if absorbed := _groups(spec, absorbed_terms(problem)):
        warn(
            f"The fixed effects can reproduce random effects of {listing(absorbed)}, whose "
            "variance therefore cannot be estimated. Keep the factor in one of the two parts."
        )
    return fit.without_rejected()


def convergence_warnings(fit: Fit) -> list[str]:
    """Return what a reader of the estimates must know about the iteration."""
    notes, record = [], fit.ransac
    if not fit.estimates.converged:
        notes.append(
            f"The fit did not converge in {fit.estimates.n_iter} iterations, so the estimates do "
            f"not solve their equations. {_remedy(fit)}"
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


def _remedy(fit: Fit) -> str:
    series, residual = fit.spec.residual.series, fit.residual
    if series and series.structure in ("us", "toep"):
        count = series.grouping.n_levels
        if count < _SERIES_PER_PARAMETER * residual.size or not residual.free.all():
            return (
                f"Too few of the {count} series have all the visits for the {residual.size + 1} "
                f"parameters of {series.text}, whose covariance can then tend to a singular one. "
                "Use fewer visits, or ar1."
            )
    return (
        f"Raise maxiter or simplify the {'residual model' if residual.size else 'random effects'}."
    )


def method_notes(fit: Fit) -> list[str]:
    """Return what the summary says about the choice of the method and of the solver."""
    method, notes = fit.method, []
    if method.automatic and method.has_scores and suits_dastau(fit.spec.design, fit.spec.nobs):
        group, least = min(fit.reliability.items(), key=lambda pair: pair[1])
        reason = f"each {group} says little about its effect (reliability {least:.2f})"
        notes = [f"DASscore was chosen: {reason}."]
    elif fit.estimates.singular and not (method.automatic or method.has_scores):
        notes = [f"{method.name} loses small variances; method='DASscore' does not."]
    if method.solver == "iterative":
        notes.append("The fit is approximate: the iterative solver estimates the leverages.")
    return notes


def _groups(spec: Specification, terms: list[int]) -> list[str]:
    return list(dict.fromkeys(spec.terms[t].group for t in terms))


@contextmanager
def explained(spec: Specification) -> Iterator[None]:
    """Restate the errors of the numerical stages with the names of the columns."""
    try:
        yield
    except ZeroScaleError:
        raise ValueError(explain_zero_scale(spec)) from None
    except RemoteScaleError:
        exog = spec.design.residual.scale_exog
        assert exog is not None
        remote = np.compress(exog.min(0) * exog.max(0) > 0, spec.residual.scale_names).tolist()
        raise ValueError(
            f"Sigma refers to rows in which the columns {listing(remote)} of "
            "sigma_formula are 0. That lies so far from the data that it overflows. Centre the "
            "covariates, as in sigma_formula='center(year)'."
        ) from None
    except np.linalg.LinAlgError as error:
        raise np.linalg.LinAlgError(
            f"The fit of {spec.endog_name!r} broke down numerically ({error}). Simplify the "
            "random effects."
        ) from error
    except CoreTooLargeError as error:
        owners = [
            labels for labels, t in zip(spec.terms, spec.design.terms, strict=True) for _ in t.parts
        ]
        names = dict.fromkeys(owners[j].group for j in error.parts)
        raise ValueError(
            f"The crossed factors {listing(names)} and the fixed effects need a dense system of "
            f"{error.size:,} unknowns; the limit is {MAX_CORE:,}. Leave out solver='exact' to "
            "solve it iteratively. If the labels repeat within another factor, write (1 | a/b)."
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


def _earlier_estimates(spec: Specification, earlier: Fit) -> Estimates:
    """Return those of a fit of the same model, without the effects if it has other levels."""
    theirs, ours = ([len(t.columns) for t in each.terms] for each in (earlier.spec, spec))
    if len(earlier.spec.exog_names) != len(spec.exog_names) or theirs != ours:
        raise ValueError(
            f"start_params is a fit of another model: it has the fixed effects "
            f"{earlier.spec.exog_names} and random terms of sizes {theirs}, but this model has "
            f"{spec.exog_names} and {ours}."
        )
    estimates = replace(earlier.estimates, deferred=None)
    if estimates.phi is not None and residual_names(earlier.spec) != residual_names(spec):
        raise ValueError(
            f"start_params is a fit of another residual model: it has "
            f"{listing(residual_names(earlier.spec))}, but this model has "
            f"{listing(residual_names(spec)) or 'none'}."
        )
    pairs = zip(earlier.spec.terms, spec.terms, strict=True)
    same_blocks = all(a.levels.equals(b.levels) for a, b in pairs)
    return estimates if same_blocks else replace(estimates, spherical=())


@contextmanager
def _shown_progress(disp: bool) -> Iterator[Progress]:
    """Print every step if `disp`; otherwise show a passing line once a fit has taken a while."""
    began, bar = time.monotonic(), None

    def hear(name: str, n_iter: int, sigma: float, size: float) -> None:
        nonlocal bar
        state = f"sigma = {sigma:<10.6g} step = {size:.1e}"
        if disp:
            print(f"Iteration {n_iter:3d}: {state}", flush=True)
        elif time.monotonic() - began > parallel.BAR_DELAY and parallel.is_watched():
            from tqdm import tqdm

            if bar is None:
                bar = stack.enter_context(tqdm(bar_format="{desc}", leave=False))
            bar.set_description_str(f"{name}, iteration {n_iter}: {state}")

    with ExitStack() as stack:
        yield hear
