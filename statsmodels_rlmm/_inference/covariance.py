"""The covariance of the fixed effects that a results object uses, and its degrees of freedom."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._design import Array
from .._fit import Fit
from .._options import check_choice, check_keywords
from .._spec.errors import warn
from .._spec.specification import Specification
from .clusters import cluster_covariance, design_clusterings, outermost

CORRECTIONS = ("none", "G1", "CR2", "CR3")
_FEW_CLUSTERS = 20


@dataclass(frozen=True, eq=False)
class Sandwich:
    """The choice of a cluster sandwich. Its fields are part of the saved format."""

    correction: str
    names: tuple[str, ...]
    counts: tuple[int, ...]
    clusterings: tuple[Array, ...]  # codes for each row; empty after `remove_data`

    @property
    def description(self) -> str:
        ways = zip(self.names, self.counts, strict=True)
        listed = " and ".join(f"{name} ({count} clusters)" for name, count in ways)
        return f"Standard errors are clustered by {listed}, with correction {self.correction}."


def choose_sandwich(
    spec: Specification, cov_type: str, options: Mapping[str, Any] | None
) -> Sandwich | None:
    """Check the user's choice of covariance; None stands for the model-based one."""
    check_choice("cov_type", cov_type, ("nonrobust", "cluster"))
    options = options or {}
    if cov_type == "nonrobust":
        if options:
            raise ValueError(
                f"The options {list(options)} have no effect unless cov_type='cluster'."
            )
        return None
    check_keywords("cov_kwds", options, ("groups", "correction"))
    correction = check_choice("correction", options.get("correction", "G1"), CORRECTIONS)
    names, clusterings = zip(*find_clusters(spec, options.get("groups")), strict=True)
    counts = tuple(int(codes.max()) + 1 for codes in clusterings)
    if min(counts) < _FEW_CLUSTERS and correction in ("none", "G1"):
        warn(
            f"With only {min(counts)} clusters in {names[np.argmin(counts)]!r}, the sandwich gives "
            "intervals that are too short. Use correction='CR2' with use_t=True."
        )
    return Sandwich(correction, names, counts, clusterings)


def find_clusters(spec: Specification, groups: Any) -> list[tuple[str, Array]]:
    """Return the name and row codes of each way of clustering."""
    spec.require_data()
    if groups is None:
        ways = [(name, factor.codes) for name, factor in spec.factors.items()]
        if spec.top_cluster:
            ways = [(spec.top_cluster, spec.factors[spec.top_cluster].codes)]
        elif not outermost([codes for _, codes in ways]):
            ways = [("cluster", codes) for codes in design_clusterings(spec.design)]
    else:
        ways = [_one_way(spec, each) for each in _separate(groups, spec.nobs)]
    chosen = outermost([codes for _, codes in ways])
    if not chosen:
        raise ValueError(f"groups ({ways[0][0]!r}) has one cluster only; at least two are needed.")
    return [ways[j] for j in chosen]


def _separate(groups: Any, nobs: int) -> list[Any]:
    """Split several clusterings: the columns of a table, or a short list of names or arrays."""
    if isinstance(groups, pd.DataFrame):
        return [column for _, column in groups.items()]
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        return list(groups.T)
    if isinstance(groups, list | tuple) and 0 < len(groups) < nobs and len(groups) <= 5:
        return list(groups)
    return [groups]


def _one_way(spec: Specification, labels: Any) -> tuple[str, Array]:
    if isinstance(labels, str) and labels in spec.factors:
        return labels, spec.factors[labels].codes
    aligned = spec.align(labels, "groups")
    return str(aligned.name or "groups"), pd.factorize(aligned)[0]


class Covariance:
    """A covariance matrix, with the degrees of freedom that go with it."""

    def __init__(self, fit: Fit, sandwich: Sandwich | None, matrix: Array | None = None) -> None:
        self.fit, self.sandwich = fit, sandwich
        self.matrix = self._compute() if matrix is None else matrix

    def _compute(self) -> Array:
        if self.sandwich is None:
            return self.fit.estimates.fixed_cov
        effects = self.fit.effects_jacobian
        influence = effects.fixed_units @ effects.row_scores(effects.fixed_rows)
        adjust = self.sandwich.correction == "G1"
        return cluster_covariance(influence, self.sandwich.clusterings, adjust)

    def df(self, contrasts: Array) -> Array:
        """Return the degrees of freedom of each row of `contrasts`."""
        if self.sandwich is None:
            return self.fit.satterthwaite(contrasts)
        return np.full(len(contrasts), min(self.sandwich.counts) - 1.0)
