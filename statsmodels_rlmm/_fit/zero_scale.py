"""Why a residual scale is zero or nearly so: tied values, or too many effects for the rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._design import Array, Term
from .._likelihood.maximum import maximise_likelihood
from .._problem import Problem, ZeroScaleError
from .._spec.limits import MIN_STRATUM_ROWS
from .._spec.specification import Specification
from .._spec.terms.block_terms import BlockLabels
from .._spec.terms.effect_labels import TermLabels
from .._utils.messages import listing, show, warn
from .record import Fit

# A robust scale follows the majority, so ties in fewer rows than this cannot take it over.
_MAJORITY = 0.5
# Ties have taken it over if this share of the other rows lies beyond so many sigma. On simulated
# ratings and counts, sigma and the effects were then at most about 0.6 of REML's. With less,
# ordinary ratings would be warned of.
_REJECTED, _OUTLYING = 1 / 3, 2.5
# Rows this many times further out than the typical untied row are outliers on any scale, such as
# a code of 99 on a scale to 5. Counting them would blame the ties for a fit that is right.
_WILD = 5
# The rows that are looked at to rule out ties, so that a continuous response costs nothing.
_SAMPLE = 1000


@dataclass(frozen=True, eq=False)
class _Ties:
    """The rows that hold the commonest value, overall or in their group."""

    rows: Array
    description: str


def explain_zero_scale(spec: Specification) -> str:
    """Name the cause of a `ZeroScaleError`, and a remedy that works on these data."""
    start = f"The residual scale of {spec.endog_name!r} is zero"
    classical = _has_classical_fit(spec)
    if ties := next(_ties(spec), None):
        remedy = (
            "A robust fit takes the rest for outliers. Use fit_classical, or a model for ordinal, "
            "censored or count data."
            if classical
            else "The model needs a response that varies within groups."
        )
        return f"{start}, because most of its values are tied: {ties.description}. {remedy}"
    if spec.residual.scale_names:
        return _explain_lost_stratum(spec)
    count = sum(term.dim * term.n_blocks for term in spec.design.terms)
    groups, fixed = listing(dict.fromkeys(t.group for t in spec.terms)), len(spec.exog_names)
    sizes = f"{count} random effects of {groups} and {fixed} fixed effects for {spec.nobs} rows"
    other = ", or use fit_classical" if classical else ""
    advice = next(filter(None, map(_advice, spec.terms, spec.design.terms)), "")
    if count + fixed >= spec.nobs:
        return (
            f"{start}, because it cannot be told apart from the random effects: the model has too "
            f"many effects for the rows, {sizes}. Simplify the random terms{other}.{advice}"
        )
    if classical and count + fixed > _MAJORITY * spec.nobs:
        return (
            f"{start}, because the model has enough effects to reproduce most rows exactly: "
            f"{sizes}. Simplify the random terms{other}.{advice}"
        )
    return (
        f"{start}, because the model reproduces {'most of its values' if classical else 'it'} "
        f"exactly. Check whether it was computed or filled in from the predictors{other}."
    )


def _advice(labels: TermLabels, term: Term) -> str:
    is_saturated = term.dim * term.n_blocks >= len(term.parts[0].codes)
    return labels.residual_advice if is_saturated and isinstance(labels, BlockLabels) else ""


def _explain_lost_stratum(spec: Specification) -> str:
    """Explain why the sigma of only some rows is zero."""
    basis, endog = spec.residual.basis, spec.design.endog
    assert basis is not None
    start = f"The residual scale of {spec.endog_name!r} is zero in some rows"
    for code, expression in basis.expressions.items():
        value = expression.evaluate(spec.variables or {}, spec.nobs, code in basis.levels).data
        strata = value.to_numpy() if code in basis.levels else value[:, 0]
        rows = pd.Series(endog).groupby(strata)
        counts, sizes = rows.value_counts(), rows.size()
        shares = counts.div(sizes.where(sizes >= MIN_STRATUM_ROWS), level=0)
        if shares.max() > _MAJORITY:
            level, tied = shares.idxmax()
            return (
                f"{start}: where {expression.name} is {show(level)}, {shares.max():.0%} of its "
                f"values are {tied:g}. Leave those rows out, as one does the baseline of a change "
                "from baseline, or pool that level with another."
            )
    return (
        f"{start}, because the model reproduces most of the rows that share a sigma. That happens "
        "when they have fixed or random effects of their own, and few rows to spare. Pool levels "
        "in sigma_formula, or simplify the model."
    )


def warn_of_ties(fit: Fit) -> None:
    """Warn if tied values have shrunk the scale so far that ordinary rows count as outliers."""
    endog = fit.design.endog
    sample = endog[:: max(len(endog) // _SAMPLE, 1)]
    if fit.method.norms.e.is_linear or len(pd.unique(sample)) > _MAJORITY * len(sample):
        return
    for ties in _ties(fit.spec):
        others = np.abs(fit.standardised[~ties.rows])
        if len(others):
            rejected = np.mean(others[others <= _WILD * np.median(others)] > _OUTLYING)
            if rejected > _REJECTED:
                warn(
                    f"Most values of {fit.spec.endog_name!r} are tied: {ties.description}. The "
                    f"robust fit takes {np.mean(others > _OUTLYING):.0%} of the other rows for "
                    "outliers, so its scale, effects and standard errors are far too small. Use "
                    "fit_classical, or a model for ordinal, censored or count data."
                )
                return


def _ties(spec: Specification) -> Iterator[_Ties]:
    """Yield each way in which most rows are tied."""
    codes, values = pd.factorize(spec.design.endog)
    counts, n = np.bincount(codes), len(codes)
    if (share := counts.max() / n) > _MAJORITY:
        commonest = counts.argmax()
        yield _Ties(codes == commonest, f"{share:.0%} of the rows are {values[commonest]:g}")
    for name, grouping in spec.groupings.items():
        if not 1 < grouping.n_levels < n:
            continue
        cells = pd.factorize(grouping.codes.astype(np.int64) * len(values) + codes)[0]
        sizes, most = np.bincount(cells)[cells], np.zeros(grouping.n_levels, np.intp)
        np.maximum.at(most, grouping.codes, sizes)
        # A group's first row repeats nothing, so it counts on neither side.
        share = (most.sum() - len(most)) / (n - len(most))
        if share > _MAJORITY:
            rows = (sizes == most[grouping.codes]) & (sizes > 1)
            # A group of one row says nothing about the scale.
            rows |= np.bincount(grouping.codes)[grouping.codes] == 1
            yield _Ties(rows, f"{share:.0%} of the rows repeat the usual value of their {name!r}")


def _has_classical_fit(spec: Specification) -> bool:
    try:
        problem = Problem(spec.design)
        maximise_likelihood(problem, problem.response, True).state()
    except (ZeroScaleError, np.linalg.LinAlgError):
        return False
    return True
