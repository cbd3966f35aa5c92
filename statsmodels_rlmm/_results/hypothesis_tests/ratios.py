"""Likelihood-ratio tests: of two classical fits, and of each random effect of any fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._covariance.shapes import shape_of
from ..._design import Array, Design, Term
from ..._estimator.consistency.methods import lineariser_of
from ..._estimator.estimate import estimate
from ..._fit.record import Fit
from ..._fit.running import explained
from ..._problem import Problem, absorbed_terms
from ..._solver import NeedsExactSolverError
from ..._spec.terms.block_terms import BlockLabels
from ..._utils.messages import warn
from ..._variance_tests.likelihood_ratio import Maximum, mixture_pvalue, winsorised, without_effects
from ..._variance_tests.nesting import RandomPart
from .anova_table import AnovaTable

_ROUNDING = 1e-6  # a smaller statistic is 0, and gets the p-value 1 rather than 1/2
_LOCAL_MAXIMUM = 0.01  # the most by which rounding or ar1's limit lets a larger model fit worse
_COLUMNS = ["statistic", "df", "pvalue"]


def nested_ratio(
    small: Fit,
    large: Fit,
    parts: tuple[RandomPart, RandomPart],
    name: str,
    df: int,
    family: Sequence[Fit],
) -> AnovaTable:
    """Test two of a `family` of fits. All its tests use one likelihood, so that they add up."""
    if not all(fit.method.classical for fit in family):
        raise ValueError(
            "A robust fit has no likelihood, so test='lr' needs two fits by fit_classical(). For "
            "robust fits, use test='wald' for fixed effects, and results.test_random_effects() or "
            "test='bootstrap' for random ones."
        )
    names, notes = {fit.method.name for fit in family}, []
    same_fixed = len({len(fit.estimates.fixed) for fit in family}) == 1
    reml = same_fixed and names == {"REML"}
    if "REML" in names and not reml:
        reason = "one fit is by ML" if same_fixed else "the fixed effects differ"
        notes.append(f"REML fits were refitted by ML, because {reason}.")
    statistic = _ratio(_maximum(small, reml), _maximum(large, reml), name)
    boundary = parts[0].boundary_size(parts[1])
    if (series := large.design.residual.series) and not small.design.residual.series:
        boundary += series.correlation.bounds[0] == 0  # rho cannot be negative at uneven times
    if boundary:
        notes.append(f"On the boundary, the null distribution is {_mixture(df, boundary)}.")
    table = AnovaTable([[statistic, df, mixture_pvalue(statistic, df, boundary)]], [name], _COLUMNS)
    title = f"Likelihood-ratio test ({'REML' if reml else 'ML'}), chi-squared statistic"
    return table._described("chi2 mixture" if boundary else "chi2", title, *notes)


def by_random_effect(fit: Fit) -> AnovaTable:
    if fit.method.solver == "iterative":
        raise NeedsExactSolverError("the likelihood")
    design, reml = fit.design, fit.method.name != "ML"
    rows, absorbed = {}, absorbed_terms(fit.problem)
    for name, t, rest in _reductions(fit):
        terms = (*design.terms[:t], *([rest] if rest else []), *design.terms[t + 1 :])
        small = replace(design, terms=terms)
        with explained(fit.spec):
            if fit.method.classical:
                large = _maximum(fit, reml)
            else:
                small = replace(small, endog=_null_response(fit, small, t, name))
                large = Maximum.of(replace(design, endog=small.endog), reml)
            statistic = _ratio(Maximum.of(small, reml), large, name)
        df = shape_of(design.terms[t]).size - (shape_of(rest).size if rest else 0)
        lost = design.terms[t].dim - (rest.dim if rest else 0)
        boundary = lost * (lost + 1) // 2 if rest else df
        rows[name] = [statistic, df, mixture_pvalue(statistic, df, boundary)]
        if t in absorbed and not statistic:
            rows[name] = [np.nan, df, np.nan]
    table = AnovaTable(list(rows.values()), list(rows), _COLUMNS)
    kind = f"Likelihood-ratio tests ({fit.method.name})"
    notes = ["A variance of 0 is on the boundary, so p-values are from mixtures of chi-squared."]
    if not fit.method.classical:
        kind = "Robust likelihood-ratio tests"
        notes.append("Outliers are first pulled in by a robust fit without the tested effect.")
    if table["pvalue"].hasnans:
        notes.append("A term that the fixed effects reproduce cannot be tested.")
    title = f"{kind} of the random effects, chi-squared statistics"
    return table._described("chi2 mixture", title, *notes)


def _maximum(fit: Fit, reml: bool) -> Maximum:
    llf, converged = fit.estimates.llf, fit.estimates.converged
    # A MixedLM fit, which counts no iterations here, often stops short of its maximum.
    if llf is None or not fit.estimates.n_iter or reml != (fit.method.name == "REML"):
        return Maximum.of(fit.design, reml)
    return Maximum.known(fit.design, llf, reml, converged)


def _ratio(small: Maximum, large: Maximum, name: str) -> float:
    statistic = small.deviance - large.deviance
    if not (small.converged and large.converged) or statistic < -_LOCAL_MAXIMUM:
        warn(
            f"A fit for the test of {name!r} did not reach its maximum, so the p-value is not "
            "reliable. Raise maxiter or simplify the random effects.",
            ConvergenceWarning,
        )
    return statistic if statistic > _ROUNDING else 0.0


def _mixture(df: int, boundary: int) -> str:
    if boundary == 1:
        return f"an equal mixture of chi-squared with {df - 1} and {df} df"
    return f"taken as a binomial mixture of chi-squared with {df - boundary} to {df} df"


def _reductions(fit: Fit) -> Iterator[tuple[str, int, Term | None]]:
    """Yield the name of each effect that can be dropped, its term, and what is left of that."""
    for t, (term, labels) in enumerate(zip(fit.design.terms, fit.spec.terms, strict=True)):
        if not isinstance(labels, BlockLabels) or term.dim == 1:
            yield f"{labels.columns[0]} | {labels.group}", t, None
        elif term.structure != "unstructured":
            names = labels.basis.design_info.term_names if labels.basis else labels.effects
            yield f"{term.structure}({' + '.join(names)} | {labels.group})", t, None
        else:
            (part,) = term.parts
            for name, dropped in _slopes(labels, part.values).items():
                values, sums = part.values[:, ~dropped], part.values[:, dropped].sum(1)
                if dropped.sum() > 1 and (sums == 1).all():  # (0 + f | g) is (f | g)
                    values = np.column_stack([sums, values])
                rest = Term((replace(part, values=values),)) if values.size else None
                yield f"{name} | {labels.group}", t, rest


def _slopes(labels: BlockLabels, values: Array) -> dict[str, Array]:
    """Mark the columns of each slope that is part of no interaction within the block."""
    basis = labels.basis
    if basis is None:
        marks = np.eye(len(labels.effects), dtype=bool)
        return {labels.effects[j]: marks[j] for j in np.flatnonzero(np.ptp(values, axis=0))}
    spans = zip(basis.terms, basis.design_info.term_name_slices.items(), strict=True)
    columns = {
        name: (span.start <= labels.picks) & (labels.picks < span.stop)
        for term, (name, span) in spans
        if not any(set(term) < set(other) for other in basis.terms)
    }
    return {name: marks for name, marks in columns.items() if marks.any()}


def _null_response(fit: Fit, small: Design, t: int, name: str) -> Array:
    """Pull in the outliers by a robust fit of the model in which term `t` is reduced or absent."""
    if not (small.terms or small.residual.size):
        return winsorised(fit.problem, fit.method, without_effects(fit.problem, fit.estimates))
    norms = fit.method.norms
    b, sigma_b = list(norms.b), list(norms.sigma_b)
    if len(small.terms) < len(b):
        del b[t], sigma_b[t]
    elif small.terms[t].dim == 1:  # A block's norms act on squared lengths, a scalar's do not.
        b[t], sigma_b[t] = norms.e, norms.sigma_e
    method = replace(fit.method, norms=replace(norms, b=tuple(b), sigma_b=tuple(sigma_b)))
    problem = Problem(small)
    rng = np.random.default_rng(0)
    estimates = estimate(lineariser_of(problem, method), problem, fit.start, rng).estimates
    if not estimates.converged:
        warn(f"The fit without {name!r} did not converge. Raise maxiter.", ConvergenceWarning)
    return winsorised(problem, method, estimates)
