"""The covariance of the fixed effects that a results object uses, and its degrees of freedom."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._common.design import Array
from .._common.messages import listing, warn
from .._common.options import check_choice, check_keywords
from .._inference.bell_mccaffrey import Adjustment
from .._inference.cluster_sums import cluster_covariance
from .._inference.deletion import cluster_deletion
from .._spec.specification import Specification
from .clusters import cut_terms, find_clusters
from .record import Fit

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
    ways = find_clusters(spec, options.get("groups"))
    names, counts, clusterings = zip(*((w.name, w.count, w.codes) for w in ways), strict=True)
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
    if options.get("groups") is not None and (cut := cut_terms(spec, clusterings)):
        warn(
            f"The clusters ({listing(names)}) cut through the random effects of {listing(cut)}. "
            "The sandwich takes different clusters as independent, so the standard errors can be "
            "far too small. Add those factors to groups."
        )
    return Sandwich(correction, names, counts, clusterings)


def _obstacle(spec: Specification, names: Sequence[str], clusterings: Sequence[Array]) -> str:
    """Say why the clusters are not independent under the model, if they are not."""
    if len(names) > 1:
        return f"{listing(names)} are crossed"
    cut = cut_terms(spec, clusterings)
    return f"{names[0]!r} cuts through {listing(cut)}" if cut else ""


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
