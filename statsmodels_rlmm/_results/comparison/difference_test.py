"""The table of `Comparison.difference_test`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..._design import Array
from ..._fit.clusters import cut_terms, find_clusters
from ..._fit.record import Fit
from ..._inference.cluster_sums import effective_counts, totals
from ..._inference.differences import difference_statistics
from ..._utils.messages import listing, warn
from .compared_fits import Column

# If k clusters share a difference equally, t is sqrt(k) however large it is: below 2 up to here.
_FEW_CARRIERS = 4


def difference_table(
    classical: Column, robust: Column, names: Sequence[str], groups: Any
) -> pd.DataFrame:
    """Test the coefficients with these names, each alone and all together."""
    assert classical.fit and robust.fit
    _require_same_model(classical, robust)
    if not (names := [name for name in names if name in robust.names]):
        raise ValueError("drop has left no coefficient to test.")
    if not (classical.fit.estimates.converged and robust.fit.estimates.converged):
        warn("One of the fits did not converge, so the test of their difference is not valid.")
    ways = _clusterings(classical.fit, robust, groups)
    count = min(int(codes.max()) + 1 for codes in ways)

    theirs, ours = ([list(c.names).index(name) for name in names] for c in (classical, robust))
    gap, units = classical.params[theirs] - robust.params[ours], robust.bse[ours]
    influence = _influence(classical.fit)[theirs] - _influence(robust.fit)[ours]
    model_based = np.sqrt(np.diag(robust.fit.estimates.fixed_cov))[ours]
    errors, wald, rank = difference_statistics(gap, influence, ways, model_based)
    statistics = gap / np.where(errors > 0, errors, np.inf)
    table = pd.DataFrame(
        {
            "classical": classical.params[theirs],
            "robust": robust.params[ours],
            "difference": gap,
            "shift": gap / units,
            "std_err": errors,
            "statistic": statistics,
            "df": count - 1.0,
            "pvalue": 2 * stats.t.sf(np.abs(statistics), count - 1),
        },
        names,
    )
    few = np.min([_carriers(influence, codes) for codes in ways], axis=0) < _FEW_CARRIERS
    if hidden := list(table.index[few & (table["shift"].abs() > 1) & (table["pvalue"] > 0.05)]):
        warn(
            f"The estimates of {listing(hidden)} differ by more than a standard error, but through "
            "so few clusters that the test cannot be significant. Outliers do change the result: "
            "get_influence() finds them."
        )
    joint = pd.DataFrame([_hotelling(wald, rank, count, len(names))], ["joint"])
    return pd.concat([table, joint])


def _influence(fit: Fit) -> Array:
    """Return each row's on the fixed effects. With a residual model the variances count as known.

    For symmetric errors that is right to first order, as it is in the cluster sandwich.
    """
    if fit.spec.terms and not fit.residual.size:
        return fit.jacobian.fixed_influence()
    effects = fit.effects_jacobian
    return effects.fixed_units @ effects.row_scores(effects.fixed_rows)


def _carriers(influence: Array, codes: Array) -> Array:
    """Return how many clusters, in effect, make up the variance of each difference."""
    squares = totals(influence, codes) ** 2 + 1e-300
    return effective_counts(squares, np.arange(squares.shape[1]))


def _hotelling(wald: float, rank: int, count: int, size: int) -> dict[str, float]:
    """Refer a Wald statistic from `count` clusters to F, as Hotelling's test does."""
    if size >= count:
        warn(
            f"{count} clusters are too few to test {size} coefficients jointly. Leave some out "
            "with compare(..., drop=[...])."
        )
        return {}
    if rank == 0:
        return {"statistic": 0, "df": count - 1, "pvalue": 1}
    statistic = wald * (count - rank) / (rank * (count - 1))
    pvalue = stats.f.sf(statistic, rank, count - rank)
    return {"statistic": statistic, "df": count - rank, "pvalue": pvalue}


def _clusterings(classical: Fit, robust: Column, groups: Any) -> Sequence[Array]:
    assert robust.fit
    spec, sandwich = robust.fit.spec, robust.sandwich
    if groups is None and sandwich:
        clusterings = list(sandwich.clusterings)
    else:
        clusterings = [way.codes for way in find_clusters(spec, groups)]
    if cut := dict.fromkeys(cut_terms(spec, clusterings) + cut_terms(classical.spec, clusterings)):
        warn(
            f"The clusters cut through the random effects of {listing(cut)}, so the test can "
            "reject too often. Name those factors in groups."
        )
    return clusterings


def _require_same_model(classical: Column, robust: Column) -> None:
    assert classical.fit and robust.fit
    one, other = classical.fit.design, robust.fit.design
    if odd := sorted(set(classical.names) ^ set(robust.names)):
        problem = f"only one of them has {listing(odd)}"
    elif one.nobs != other.nobs:
        problem = f"they have {one.nobs} and {other.nobs} rows"
    else:
        order = [list(classical.names).index(name) for name in robust.names]
        pairs = {
            "responses, or the order of their rows,": (one.endog, other.endog),
            "predictors": (one.exog[:, order], other.exog),
            "offsets": [0 if each.offset is None else each.offset for each in (one, other)],
            "weights": [1 if (w := each.residual.weights) is None else w for each in (one, other)],
        }
        problem = next(
            (f"their {what} differ" for what, (a, b) in pairs.items() if not _equal(a, b)), ""
        )
    if problem:
        raise ValueError(f"difference_test needs two fits of one model and data, but {problem}.")


def _equal(one: Any, other: Any) -> bool:
    """Allow for the rounding by which formula libraries differ."""
    return bool(np.all(np.abs(one - other) <= 1e-10 * np.abs(np.atleast_1d(one)).max(axis=0)))
