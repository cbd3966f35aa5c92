"""The three rows of `check_assumptions`: what is tested, what was found, and what to try."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from .._design import Array
from .._fit.clusters import constant_within
from .._fit.covariance import Covariance
from .._fit.error_check import LEVEL, Verdict, judge
from .._fit.record import Fit
from .._inference.within_residuals import WithinResiduals, autoregression
from .._spec.data.labels import encode
from .._spec.formula.expression import Expression
from .._spec.specification import Specification
from .._spec.terms.block_terms import BlockLabels
from .._spec.terms.groupings import Grouping
from .._spec.terms.rank import independent_columns
from .._utils.messages import listing
from .timeline import Timeline, cut_series, written

# Smaller faults move a standard error by a sixth at most. Without these floors, large data would
# always be flagged, and so would heavy tails in short groups.
_LEAST_RHO, _LEAST_LOG_SD = 0.15, 0.13
_LAGS_LEFT = (1, 2, 3)  # after a corr_formula, which has fitted the first
# The level of the test of variances, and how it is shared. Groups have many levels and so the least
# power: with less for them, a tenth of twofold sigmas in 40 groups of 8 would be missed.
_VARIANCE_LEVEL, _SHARES = 0.015, {"group": 0.75, "fitted": 0.05, "predictor": 0.2}
_FEWEST_DF = 5  # of the residuals within groups
_FEW_VISITS = 12  # so many can each have a variance, and each pair a correlation
_MOST_COLUMNS = 50  # of a model without a formula; more are dummies, and each costs a pass
# A factor is advised for sigma up to so many levels, if they have so many rows. Otherwise the noise
# of their estimates would cost more than equal weights do.
_MOST_STRATA, _FEWEST_ROWS, _FEWEST_MEAN_ROWS = 100, 4, 7
_SKEWED = 1.0  # with more skewness, sigma would explode at the largest values
_CLUSTER = 'Cluster the standard errors, with cov_type="cluster".'


@dataclass(frozen=True)
class Check:
    """One row. It has no p-value if the check could not be made."""

    finding: str
    estimate: float = np.nan
    pvalue: float = np.nan
    flagged: bool = False
    advice: str = ""


@dataclass(frozen=True, eq=False)
class _Variable:
    """What sigma may depend on."""

    kind: str  # a key of `_SHARES`
    name: str
    code: str | None  # for sigma_formula
    values: Array  # a factor's integer codes, or numbers

    @property
    def is_advisable(self) -> bool:
        if self.code is None or self.values.dtype.kind == "f":
            return self.code is not None
        rows = np.unique(self.values, return_counts=True)[1]
        is_filled = rows.min() >= _FEWEST_ROWS and rows.mean() >= _FEWEST_MEAN_ROWS
        return bool(is_filled and len(rows) <= _MOST_STRATA)


def check_assumptions(covariance: Covariance, timeline: Timeline | None) -> dict[str, Check]:
    fit = covariance.fit
    residuals = WithinResiduals(fit)
    if residuals.df < _FEWEST_DF:
        serial = variances = _not_made("the effects leave too little of the rows within the groups")
    else:
        serial = _serial_correlation(fit.spec, residuals, timeline)
        variances = _unequal_variances(fit, residuals, timeline, serial)
    if covariance.sandwich:
        serial, variances = (
            replace(check, advice=check.advice.replace(_CLUSTER, "The sandwich allows for that."))
            for check in (serial, variances)
        )
    return {
        "standard errors": _standard_errors(covariance),
        "serial correlation": serial,
        "unequal variances": variances,
    }


def _not_made(reason: str, advice: str = "") -> Check:
    return Check(f"Not checked: {reason}.", advice=advice)


def _standard_errors(covariance: Covariance) -> Check:
    fit = covariance.fit
    matrix = fit.estimates.fixed_cov if covariance.sandwich else covariance.matrix
    verdict = judge(fit, np.sqrt(matrix.diagonal()))
    if isinstance(verdict, str):
        return _not_made(verdict)
    finding = f"C{verdict.finding[1:]}."
    check = Check(finding, verdict.ratios.max(), verdict.pvalue)
    if covariance.sandwich:
        return replace(check, finding=f"{finding} These results use a sandwich already.")
    if not verdict.flagged:
        return check
    advice = f"Fit with {verdict.arguments}."
    return replace(check, flagged=True, advice=advice + _slope_advice(fit.spec, verdict))


def _slope_advice(spec: Specification, verdict: Verdict) -> str:
    """Advise a random slope for the worst coefficient that can have one."""
    grouping, series = spec.units.get(verdict.cluster), spec.residual.series
    if not (grouping and spec.fixed.basis) or (series and series.structure == "us"):
        return ""
    own = [t for t in spec.terms if isinstance(t, BlockLabels) and t.group == grouping.name]
    effects = [effect for labels in own for effect in labels.effects]
    terms = [
        ":".join(term) for labels in own if labels.basis for term in labels.basis.terms if term
    ]
    if spec.nobs <= (max(len(effects), 1) + 2) * grouping.n_levels:
        return ""
    names = {s.start: name for name, s in spec.fixed.term_slices.items() if s.stop == s.start + 1}
    is_constant = constant_within(spec.design.exog, grouping.codes)
    for j in verdict.flagged:
        if names.get(j) in spec.fixed.basis.expressions and not (
            is_constant[j] or names[j] in terms
        ):
            slopes = " + ".join([*terms, names[j]])
            if spec.labels.groups:
                return f' Or try a random slope: re_formula="{slopes}".'
            return f" Or try a random slope: ({slopes} | {_code(grouping)})."
    return ""


def _serial_correlation(
    spec: Specification, residuals: WithinResiduals, timeline: Timeline | None
) -> Check:
    if timeline is None:
        return _not_made("no column seems to be time", "If the rows have an order, pass time=.")
    name, series = timeline.column.name, timeline.series
    if series is None:
        return _not_made(f"{name!r} repeats within the groups")
    if timeline.ranks is None:
        return _not_made(f"{name!r} is text", "Give its order with pandas.Categorical.")
    lags = _LAGS_LEFT if spec.residual.series else (1,)
    tests = zip(lags, residuals.autocorrelations(series.codes, timeline.ranks, lags), strict=True)
    if not (made := {lag: test for lag, test in tests if test}):
        return _not_made("the series are too short beside their random effects")
    lag, test = min(made.items(), key=lambda pair: pair[1].pvalue)
    pvalue = min(test.pvalue * len(made), 1)
    finding = (
        f"Along {name}, the residuals have correlation {test.observed:.2f} at lag {lag}, where the "
        f"model expects {test.expected:.2f}."
    )
    flagged = pvalue < LEVEL and abs(test.rho) > _LEAST_RHO
    advice = _correlation_advice(spec, timeline, series) if flagged else ""
    return Check(finding, np.clip(test.rho, -1, 1), pvalue, flagged, advice)


def _correlation_advice(spec: Specification, timeline: Timeline, series: Grouping) -> str:
    def argument(structure: str) -> str:
        unit = f" | {_code(series)}" if series.name else ""
        return _argument("corr_formula", f"{structure}({timeline.code}{unit})")

    now, visits = spec.residual.series, timeline.column.nunique()
    if now is None:
        unnamed = [series.name] * bool(series.name and None in series.sources)
        advice = f"Add {argument('ar1')}{_proviso(spec, timeline.column.name, *unnamed)}."
        if cut := cut_series(spec, series.codes):
            fixed = " + ".join(f"C({name})" for name in cut)
            return f"{advice} For that, replace the random effects of {listing(cut)} by {fixed}."
        return advice
    is_random = series.name in (labels.group for labels in spec.terms)
    if now.structure != "us" and visits <= min(_FEW_VISITS, series.n_levels / 5):
        without = f", without random effects of {series.name}" * is_random
        return f"Try {argument('us')}{without}."
    if now.structure == "cs":
        return f"Try {argument('ar1')}, with the random intercept (1 | {_code(series)})."
    return _CLUSTER if series.name else "Add lags of the response or the predictors."


def _unequal_variances(
    fit: Fit, residuals: WithinResiduals, timeline: Timeline | None, serial: Check
) -> Check:
    variables, errors = list({v.name: v for v in _variables(fit, timeline)}.values()), None
    if serial.flagged and timeline and timeline.series and timeline.ranks is not None:
        errors = autoregression(timeline.series.codes, timeline.ranks, serial.estimate)
    spreads = residuals.spreads([variable.values for variable in variables], errors)
    made = {v: spread for v, spread in zip(variables, spreads, strict=True) if spread}
    if not made:
        return _not_made("nothing varies that sigma could depend on")
    kinds = [variable.kind for variable in made]
    pvalues = {v: min(s.pvalue * kinds.count(v.kind) / _SHARES[v.kind], 1) for v, s in made.items()}
    large = (v for v, spread in made.items() if spread.log_sd_of_ranks > _LEAST_LOG_SD)
    found = [variable for variable in large if pvalues[variable] < _VARIANCE_LEVEL]
    found.sort(key=lambda variable: -made[variable].evidence)
    best = found[0] if found else min(pvalues, key=pvalues.__getitem__)
    ratio, pvalue = np.exp(2 * made[best].log_sd), min(pvalues.values())
    if not found:
        return Check(f"The residuals' spread varies little, most with {best.name}.", ratio, pvalue)
    finding = f"The residuals' spread varies with {', and with '.join(v.name for v in found[:3])}."
    return Check(finding, ratio, pvalue, True, _variance_advice(fit, residuals, found))


def _variance_advice(fit: Fit, residuals: WithinResiduals, found: list[_Variable]) -> str:
    """Offer the best sigma_formula and the logarithm, in the order of their evidence."""
    spec, options = fit.spec, dict[str, str]()
    now = (spec.residual.sigma_formula or "").strip().removeprefix("~").strip()
    for variable in found:
        if variable.kind == "fitted" and _suits_logarithm(fit, residuals):
            options["log"] = f"take the logarithm of the response, np.log({spec.endog_name})"
        elif variable.is_advisable and (terms := _with_term(spec, now, variable)):
            unnamed = [variable.name] * (variable.code == f"C({variable.name})")
            text = f"{'use' if now else 'add'} {_argument('sigma_formula', terms)}"
            options.setdefault("sigma", text + _proviso(spec, *unnamed))
    advice = ". Or ".join(options.values())
    return f"{advice[0].upper()}{advice[1:]}." if advice else _CLUSTER


def _with_term(spec: Specification, now: str, variable: _Variable) -> str | None:
    """Add a term to sigma_formula, unless that has it. A factor replaces terms that it aliases."""
    present = spec.design.residual.scale_exog
    if present is None or now in ("", "1"):
        return variable.code
    if variable.code in [term.strip() for term in now.split("+")]:
        return None
    if variable.values.dtype.kind == "f":
        columns = np.column_stack([np.ones(len(present)), present, variable.values])
        is_new = columns.shape[1] - 1 in independent_columns(columns)[0]
        return f"{now} + {variable.code}" if is_new else None
    is_aliased = constant_within(present, np.unique(variable.values, return_inverse=True)[1])
    return variable.code if is_aliased.any() else f"{now} + {variable.code}"


def _suits_logarithm(fit: Fit, residuals: WithinResiduals) -> bool:
    design, fitted = fit.design, fit.fitted[residuals.rows]
    if (
        "log" in fit.spec.endog_name
        or design.offset is not None
        or fit.whole.design.endog.min() <= 0
    ):
        return False
    sizes, is_high = np.abs(residuals.studentised), fitted > np.median(fitted)
    return bool(is_high.any() and sizes[is_high].mean() > sizes.mean())


def _variables(fit: Fit, timeline: Timeline | None) -> Iterator[_Variable]:
    """Yield each variable; of two with one name, the later counts."""
    spec, basis = fit.spec, fit.spec.fixed.basis
    yield _Variable("fitted", "the fitted value", None, fit.fitted)
    for expression in basis.expressions.values() if basis else ():
        value = expression.evaluate(spec.variables or {}, spec.nobs)
        if value.categorical and not value.data.hasnans:
            yield _Variable("predictor", expression.name, expression.code, encode(value.data)[0])
        elif not value.categorical and value.data.shape[1] == 1 and np.isfinite(value.data).all():
            yield _number(expression.name, expression.code, value.data[:, 0])
    if basis is None and len(spec.exog_names) <= _MOST_COLUMNS:
        for name, values in zip(spec.exog_names, np.asarray(spec.design.exog).T, strict=True):
            yield _number(name, written(name), values)
    if timeline and timeline.ranks is not None:
        name, code = str(timeline.column.name), timeline.code
        if timeline.column.dtype.kind in "iuf":
            yield _number(name, code, timeline.column.to_numpy(float))
            name = f"the levels of {name}"
        if timeline.ranks.max() < _FEW_VISITS or name == timeline.column.name:
            factor = code if code.startswith("C(") else f"C({code})"
            # Random lines can pass through the rows of one time, whose own sigma then ends at 0.
            has_slopes = any(term.dim > 1 for term in spec.design.terms)
            yield _Variable("predictor", name, None if has_slopes else factor, timeline.ranks)
    groupings = [*spec.units.values(), *([timeline.series] if timeline and timeline.series else [])]
    for grouping in (each for each in groupings if each.n_levels > 1):
        strata = f"C({_code(grouping)})" if len(grouping.sources) == 1 else None
        yield _Variable("group", grouping.name, strata, grouping.codes)


def _number(name: str, code: str, values: Array) -> _Variable:
    """Take a dummy as a factor. Sigma is exponential in a number, so advise a skewed one's log."""
    codes, levels = pd.factorize(values)
    if len(levels) <= 2:
        return _Variable("predictor", name, code, codes)
    if values.min() > 0 and stats.skew(values) > _SKEWED:
        code, values = f"np.log({code})", np.log(values)
    return _Variable("predictor", name, code, values.astype(float))


def _code(grouping: Grouping) -> str:
    def code(source: Expression | None) -> str:
        if source is None:
            return written(grouping.name)
        return written(source.name) if source.name in source.variables else source.code

    return ":".join(map(code, grouping.sources))


def _argument(name: str, text: str) -> str:
    return f"{name}={text!r}" if '"' in text else f'{name}="{text}"'


def _proviso(spec: Specification, *names: object) -> str:
    """Say what advice needs first, if the model or these variables were given as values."""
    if spec.formula is None or spec.frame is None:
        return ", in a model built from a formula"
    absent = [name for name in names if name not in (*spec.frame, *spec.row_labels.names)]
    return f", with {listing(absent)} in the data" if absent else ""
