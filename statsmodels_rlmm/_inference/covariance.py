"""The covariance of the fixed effects that a results object uses, and its degrees of freedom."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._design import Array
from .._fit import Fit
from .._options import check_choice, check_keywords
from .._spec.errors import listing, warn
from .._spec.specification import Specification
from .bell_mccaffrey import Adjustment
from .clusters import cluster_covariance, design_clusterings, is_nested, outermost
from .deletion import cluster_deletion

CORRECTIONS = ("none", "G1", "CR2", "CR3")
_BY_LEVERAGE = ("CR2", "CR3")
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
    obstacle = _obstacle(spec, names, clusterings)
    if correction in _BY_LEVERAGE:
        if obstacle:
            raise ValueError(
                f"{correction} needs one set of clusters in which every random factor nests, but "
                f"{obstacle}. Use correction='G1', or coarser clusters."
            )
        return Sandwich(correction, names, counts, clusterings)
    if min(counts) < _FEW_CLUSTERS:
        remedy = "the model-based covariance" if obstacle else "correction='CR2'"
        warn(
            f"With only {min(counts)} clusters in {names[np.argmin(counts)]!r}, the sandwich gives "
            f"intervals that are too short. Use {remedy} with use_t=True."
        )
    if options.get("groups") is not None and (cut := _cut_factors(spec, clusterings)):
        warn(
            f"The clusters ({listing(names)}) cut through the random effects of {listing(cut)}. "
            "The sandwich takes different clusters as independent, so the standard errors can be "
            "far too small. Add those factors to groups."
        )
    return Sandwich(correction, names, counts, clusterings)


def _cut_factors(spec: Specification, clusterings: Sequence[Array]) -> list[str]:
    """Name the random terms that nest in none of the clusterings."""
    cut = [
        labels.group
        for labels, term in zip(spec.terms, spec.design.terms, strict=True)
        for block in term.row_blocks()
        if not any(is_nested(block[block >= 0], codes[block >= 0]) for codes in clusterings)
    ]
    return list(dict.fromkeys(cut))


def _obstacle(spec: Specification, names: Sequence[str], clusterings: Sequence[Array]) -> str:
    """Say why the clusters are not independent under the model, if they are not."""
    if len(names) > 1:
        return f"{listing(names)} are crossed"
    cut = _cut_factors(spec, clusterings)
    return f"{names[0]!r} cuts through {listing(cut)}" if cut else ""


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

    @cached_property
    def _adjustment(self) -> Adjustment:
        assert self.sandwich is not None
        effects = self.fit.effects_jacobian
        return Adjustment(effects, self.sandwich.clusterings[0], self.sandwich.correction)

    def _compute(self) -> Array:
        sandwich = self.sandwich
        if sandwich is None:
            return self.fit.estimates.fixed_cov
        effects = self.fit.effects_jacobian
        if sandwich.correction not in _BY_LEVERAGE:
            if len(sandwich.counts) == 1 and sandwich.counts[0] >= _FEW_CLUSTERS:
                remedy = "the model-based covariance"
                self.fit.warn_of_narrow_base(sandwich.clusterings[0], "the sandwich", remedy)
            influence = effects.fixed_units @ effects.row_scores(effects.fixed_rows)
            return cluster_covariance(influence, sandwich.clusterings, sandwich.correction == "G1")
        if count := int(self._adjustment.saturated.sum()):
            warn(
                f"{count} of the clusters in {sandwich.names[0]!r} alone determine a fixed effect, "
                "as with a dummy for one cluster. The sandwich understates the standard errors of "
                "such effects; the others are not affected."
            )
        if sandwich.correction == "CR2":
            influence = self._adjustment.influence()
        else:
            influence = cluster_deletion(effects, sandwich.clusterings[0])
        return influence @ influence.T

    def df(self, contrasts: Array) -> Array:
        """Return the degrees of freedom of each row of `contrasts`."""
        if self.sandwich is None:
            return self.fit.satterthwaite(contrasts)
        if self.sandwich.correction in _BY_LEVERAGE:
            return self._adjustment.df(contrasts)
        return np.full(len(contrasts), min(self.sandwich.counts) - 1.0)
