"""Check the model-based standard errors against clustered ones.

For a coefficient, let r be the clustered error over the model-based one, and d Bell and McCaffrey's
degrees of freedom. If the model is right, ``r**2`` is about F on d and the residual
degrees of freedom. Chi-squared would flag 3 to 4% of the robust fits of 24 rows.

Large and crossed designs use the plain sandwich instead of CR2, for one factor at a time, with the
effective number of clusters for d. Residuals are a projection of the errors and effects, so that
sandwich is on average at most the model's variance, and the test errs on the side of silence.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._design import Array
from .._inference.bell_mccaffrey import Adjustment
from .._inference.cluster_scores import ClusterScores
from .._utils.messages import show
from .clusters import cut_terms, find_clusters
from .record import Fit

# Below this ratio a 95% interval still covers 88%. Without it, large data would always be flagged.
LEAST_RATIO = 1.25
LEVEL = 0.01
# Rows times coefficients. With more, CR2 and then the plain sandwich would hold up a summary.
_MOST_FOR_CR2, _MOST_ENTRIES = 200_000, 500_000_000
_MANY_CLUSTERS = 50  # from here on, CR2 and t tests are not worth their cost in large data
_CLUSTERED = 'cov_type="cluster"'


@dataclass(frozen=True, eq=False)
class ClusteredErrors:
    """All that the check needs of the rows. The fields are part of the saved format."""

    names: tuple[str, ...]  # of the ways of clustering
    arguments: str  # of `fit`, which give clustered errors
    variances: Array  # (p,) with all ways at once
    one_way: Array  # (ways, p) variances
    df: Array  # (ways, p)
    df_resid: int


@dataclass(frozen=True)
class Verdict:
    """The check of one results object. `flagged` lists coefficients, the largest ratio first."""

    ratios: Array
    pvalue: float
    flagged: list[int]
    finding: str
    arguments: str
    cluster: str  # the way of clustering that does most for the worst coefficient


def clustered_errors(fit: Fit) -> ClusteredErrors | str:
    """Return them, or the reason why there are none. The whole fit keeps them, once known."""
    if "clustered_errors" not in vars(fit.whole):
        # Earlier releases saved fits without their data and without these.
        found = _compute(fit.without_rejected()) if fit.spec.has_data else ""
        fit.whole.keep(clustered_errors=found)
    return vars(fit.whole)["clustered_errors"]


def judge(fit: Fit, errors: Array, among: Array | None = None) -> Verdict | str:
    """Test the model-based `errors`, or those of a mask. Text says why that cannot be done."""
    clustered = clustered_errors(fit)
    if isinstance(clustered, str):
        return clustered
    ratios, df = np.sqrt(clustered.variances) / errors, clustered.df
    tails = special.fdtrc(df, clustered.df_resid, clustered.one_way / np.square(errors))
    pvalues = np.minimum(tails.min(axis=0) * tails.size, 1)  # Bonferroni's
    order = np.argsort(-ratios, kind="stable")
    is_flagged = (ratios > LEAST_RATIO) & (pvalues < LEVEL) & (True if among is None else among)
    flagged = order[is_flagged[order]].tolist()
    (first, name), *others = (
        (ratios[j], show(fit.spec.exog_names[j])) for j in flagged or order[:1]
    )
    finding = f"clustered by {' and '.join(clustered.names)}, the standard error is {first:.1f} "
    finding += f"times as large for {name}" + "".join(f", {r:.1f} for {n}" for r, n in others[:2])
    finding += f" and over {LEAST_RATIO} for {len(others) - 2} more" * (len(others) > 2)
    cluster = clustered.names[clustered.one_way[:, (flagged or order)[0]].argmax()]
    return Verdict(ratios, float(pvalues.min()), flagged, finding, clustered.arguments, cluster)


def error_notes(fit: Fit, errors: Array, among: Array | None = None, whose: str = "") -> list[str]:
    """Return what a table that rests on these model-based errors must say about them."""
    verdict = judge(fit, errors, among)
    if isinstance(verdict, str):
        return [f"The standard errors{whose} were not checked: {verdict}."] if verdict else []
    if not verdict.flagged:
        return []
    remedy = f"Fit with {verdict.arguments}, or see check_assumptions()"
    return [f"Warning{whose}: {verdict.finding}. {remedy}."]


def _compute(fit: Fit) -> ClusteredErrors | str:
    spec, count = fit.spec, len(fit.estimates.fixed)
    size = spec.nobs * count
    if size > _MOST_ENTRIES:
        return f"that would take long at this size. Compare them with those of {_CLUSTERED}"
    try:
        ways = find_clusters(spec, None)
    except ValueError:
        ways = []
    codings = [way.codes for way in ways]
    if not ways or (len(ways) == 1 and cut_terms(spec, codings)):
        return "the model has no independent clusters"
    allows_cr2 = len(ways) == 1 and fit.method.solver != "iterative"
    uses_cr2, arguments = allows_cr2 and size <= _MOST_FOR_CR2, _CLUSTERED
    if uses_cr2 or (allows_cr2 and ways[0].count < _MANY_CLUSTERS):
        arguments += ', cov_kwds={"correction": "CR2"}, use_t=True'
    try:  # a summary must print even if the fit is degenerate
        with np.errstate(divide="raise", invalid="raise"):
            numbers = _cr2(fit, codings[0]) if uses_cr2 else _g1(fit, codings)
    except (np.linalg.LinAlgError, FloatingPointError):
        return "the clustered ones cannot be computed"
    return ClusteredErrors(tuple(way.name for way in ways), arguments, *numbers, spec.nobs - count)


def _cr2(fit: Fit, codes: Array) -> tuple[Array, Array, Array]:
    adjustment = Adjustment(fit.effects_jacobian, codes, "CR2")
    variances = np.square(adjustment.influence()).sum(axis=1)
    return variances, variances[None], adjustment.df(np.eye(len(variances)))[None]


def _g1(fit: Fit, codings: list[Array]) -> tuple[Array, Array, Array]:
    scores = ClusterScores(fit.effects_jacobian)
    matrices, counts = zip(*(scores.sandwich([codes], True) for codes in codings), strict=True)
    joint = scores.sandwich(codings, True)[0] if len(codings) > 1 else matrices[0]
    one_way = np.array([matrix.diagonal() for matrix in matrices])
    return joint.diagonal().copy(), one_way, np.maximum(np.array(counts) - 1, 1)
