"""The clusters that sandwiches, influence, the wild bootstrap and the jackknife work on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._design import Array
from .._inference.cluster_scores import ClusterScores
from .._inference.cluster_sums import design_clusterings, is_nested, outermost
from .._spec.data.labels import encode
from .._spec.specification import Specification
from .._utils.messages import listing, warn
from .record import Fit

_FEW_CLUSTERS = 10


@dataclass(frozen=True, eq=False)
class Clusters:
    """A clustering of the rows."""

    name: str
    codes: Array
    labels: pd.Index

    @property
    def count(self) -> int:
        return len(self.labels)

    def take(self, rows: Array) -> Clusters:
        """Keep the given rows, and the clusters that they meet."""
        met, codes = np.unique(self.codes[rows], return_inverse=True)
        return Clusters(self.name, codes, self.labels[met])


def find_clusters(spec: Specification, groups: Any, what: str = "groups") -> list[Clusters]:
    """Return each way of clustering: the user's, or the top cluster, or the crossed factors."""
    spec.require_data()
    if groups is not None:
        ways = [_one_way(spec, each, what) for each in _separate(groups, spec.nobs)]
    else:
        names = [spec.top_cluster] if spec.top_cluster else spec.groupings
        ways = [_one_way(spec, name, what) for name in names]
        if series := spec.residual.series:
            ways.append(
                Clusters(series.grouping.name, series.grouping.codes, series.grouping.levels)
            )
        if not outermost([way.codes for way in ways]):
            codings = design_clusterings(spec.design)
            ways = [Clusters("cluster", codes, pd.RangeIndex(codes.max() + 1)) for codes in codings]
    if not (chosen := outermost([way.codes for way in ways])):
        raise ValueError(f"{what} ({ways[0].name!r}) has one level only; at least two are needed.")
    return [ways[j] for j in chosen]


def has_top_cluster(spec: Specification) -> bool:
    """Say whether one clustering holds all the dependence. Without terms, it is series or rows."""
    series = spec.residual.series
    return bool(spec.top_cluster) if spec.terms else not series or series.grouping.n_levels > 1


def one_clustering(spec: Specification, groups: Any, what: str, purpose: str) -> Clusters:
    """Return the result of `find_clusters`, for a `purpose` that cannot take several."""
    first, *others = ways = find_clusters(spec, groups, what)
    if others:
        raise ValueError(
            f"{purpose} needs one way of clustering, but there are several: "
            f"{listing(way.name for way in ways)}. Choose one, as in {what}={first.name!r}."
        )
    return first


def _separate(groups: Any, nobs: int) -> list[Any]:
    """Split several clusterings: the columns of a table, or a short list of names or arrays."""
    if isinstance(groups, pd.DataFrame):
        return [column for _, column in groups.items()]
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        return list(groups.T)
    if isinstance(groups, list | tuple) and 0 < len(groups) < nobs and len(groups) <= 5:
        return list(groups)
    return [groups]


def _one_way(spec: Specification, given: Any, what: str) -> Clusters:
    if isinstance(given, str) and given in spec.groupings:
        return Clusters(given, spec.groupings[given].codes, spec.groupings[given].levels)
    aligned = spec.align(given, what)
    return Clusters(str(aligned.name or what), *encode(aligned))


def cut_terms(spec: Specification, clusterings: Sequence[Array]) -> list[str]:
    """Name the random terms and the series that nest in none of the clusterings."""
    cut = [
        labels.group
        for labels, term in zip(spec.terms, spec.design.terms, strict=True)
        for part, rows in ((part, part.values.any(axis=1)) for part in term.parts)
        if not any(is_nested(part.codes[rows], codes[rows]) for codes in clusterings)
    ]
    series, named = spec.design.residual.series, spec.residual.series
    if series and named and not any(is_nested(series.codes, codes) for codes in clusterings):
        cut.append(named.text)
    return list(dict.fromkeys(cut))


def no_clusters(spec: Specification, what: str, instead: str) -> str:
    """Say that `what` cannot do without clusters."""
    groupings = [name for name, count in spec.ngroups.items() if count > 1]
    such = f", such as one of the crossed factors {listing(groupings)}" if groupings else ""
    return (
        f"{what} needs independent clusters, but no factor contains all the random effects. "
        f"Name them with cluster={such}, or use {instead}."
    )


def warn_of_wild_clusters(fit: Fit, clusters: Clusters) -> None:
    """Warn if multiplying by cluster cannot imitate the data."""
    if cut := cut_terms(fit.spec, [clusters.codes]):
        warn(
            f"The levels of {listing(cut)} reach across the clusters of "
            f"{clusters.name!r}, so the wild scheme turns their effects into noise. The intervals "
            "of the variances, and of fixed effects that vary between those levels, are not "
            "valid. kind='parametric' keeps every factor."
        )
    elif clusters.count < _FEW_CLUSTERS:
        warn(
            f"With only {clusters.count} clusters in {clusters.name!r}, the wild scheme gives "
            "intervals that are too short. Use kind='parametric'."
        )
    else:
        counts = ClusterScores(fit.effects_jacobian).effective_counts(clusters.codes)
        warn_of_narrow_base(fit, clusters.codes, counts, "the wild scheme", "kind='parametric'")


def warn_of_narrow_base(fit: Fit, codes: Array, counts: Array, method: str, remedy: str) -> None:
    """Warn of fixed effects that rest on so few clusters that their residuals say nothing."""
    narrow, names = counts < 3, np.array(fit.spec.exog_names, object)
    if not narrow.any():
        return
    is_dummy = constant_within(fit.design.exog, codes)
    if is_dummy.sum() > codes.max() and (narrow & is_dummy).any():
        warn(
            f"The fixed effects give each cluster its own mean, so {method} gives intervals that "
            f"are far too short for {listing(names[is_dummy], 3)}. Do not report those. It holds "
            "for the slopes, so keep it for them."
        )
        narrow &= ~is_dummy
    if narrow.any():
        warn(
            f"In effect, fewer than three clusters determine {listing(names[narrow])}, so {method} "
            f"gives intervals that are far too short there. For those alone, use {remedy}."
        )


def constant_within(exog: Array, codes: Array) -> Array:
    """Mark the columns that do not vary within any cluster: noise about its means misses them."""
    noise = np.random.default_rng(0).normal(size=len(codes))
    deviations = noise - (np.bincount(codes, noise) / np.bincount(codes))[codes]
    return np.abs(deviations @ exog) <= 1e-9 * np.abs(noise @ exog)
