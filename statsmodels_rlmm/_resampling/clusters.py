"""The clusters that the wild bootstrap and the jackknife treat as independent."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._design import Array
from .._fit import Fit
from .._solver.ordering import parents
from .._spec.errors import listing, warn
from .._spec.factors import encode
from .._spec.specification import Specification

_FEW_CLUSTERS = 10


@dataclass(frozen=True, eq=False)
class Clusters:
    """A clustering of the rows."""

    name: str
    codes: Array
    count: int


def read_clusters(spec: Specification, cluster: Any) -> Clusters | None:
    """Return the user's clusters, or else the top cluster if the design has one."""
    cluster = spec.top_cluster if cluster is None else cluster
    if cluster is None:
        return None
    if isinstance(cluster, str) and cluster in spec.factors:
        name, codes = cluster, spec.factors[cluster].codes
    else:
        labels = spec.align(cluster, "cluster")
        name, codes = str(labels.name or "cluster"), encode(labels)[0]
    if not codes.any():
        raise ValueError(f"cluster ({name!r}) has one level only; at least two are needed.")
    return Clusters(name, codes, int(codes.max()) + 1)


def no_clusters(spec: Specification, what: str, instead: str) -> str:
    """Say that `what` cannot do without clusters."""
    factors = [name for name, count in spec.ngroups.items() if count > 1]
    such = f", such as one of the crossed factors {listing(factors)}" if factors else ""
    return (
        f"{what} needs independent clusters, but no factor contains all the random effects. "
        f"Name them with cluster={such}, or use {instead}."
    )


def warn_of_wild_clusters(fit: Fit, clusters: Clusters) -> None:
    """Warn if multiplying by cluster cannot imitate the data."""
    spec, torn = fit.spec, []
    for labels, term in zip(spec.terms, spec.design.terms, strict=True):
        for part in term.parts:
            rows = part.values.any(1)
            if parents(part.codes[rows], part.n_levels, clusters.codes[rows]) is None:
                torn.append(labels.group)
    if torn:
        warn(
            f"The levels of {listing(dict.fromkeys(torn))} reach across the clusters of "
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
        fit.warn_of_narrow_base(clusters.codes, "the wild scheme", "kind='parametric'")
