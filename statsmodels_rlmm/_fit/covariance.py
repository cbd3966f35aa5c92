"""The covariance of the fixed effects that a results object uses, and its degrees of freedom."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._design import Array
from .._estimator.estimates import to_working
from .._inference.bell_mccaffrey import Adjustment, ClusterForms
from .._inference.cluster_scores import ClusterScores
from .._inference.deletion import cluster_deletion
from .._inference.satterthwaite import ContrastDf, Df, bounded_df, matched_df
from .._inference.solution import DF_RECORDS
from .._likelihood.information import Function
from .._spec.specification import Specification
from .._utils.messages import listing, silenced, warn
from .._utils.options import check_choice, check_flag, check_keywords
from .clusters import Clusters, cut_terms, find_clusters, warn_of_narrow_base
from .error_check import clustered_errors, error_notes
from .record import Fit

_PLAIN, _BY_LEVERAGE = ("none", "G1"), ("CR2", "CR3")
CORRECTIONS = (*_PLAIN, *_BY_LEVERAGE)
_FEW_CLUSTERS = 20
# Below this many groups, a normal 95% interval covers under 94.5%.
_FEW_GROUPS = 50
_FEW_SLOPES = 15  # groups; with 10, a 95% interval for a group-level effect covers 92%
DF_LABELS = {
    "satterthwaite": "Satterthwaite",
    "kenward-roger": "Kenward-Roger",
    "sandwich": "sandwich Satterthwaite",
}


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
        warn(
            f"With only {min(counts)} clusters in {names[np.argmin(counts)]!r}, the sandwich gives "
            f"intervals that are too short. {_few_clusters_remedy(spec, ways)}"
        )
    if options.get("groups") is not None and (cut := cut_terms(spec, clusterings)):
        warn(
            f"The clusters ({listing(names)}) cut through the random effects of {listing(cut)}. "
            "The sandwich takes different clusters as independent, so the standard errors can be "
            "far too small. Add those factors to groups."
        )
    return Sandwich(correction, names, counts, clusterings)


def _few_clusters_remedy(spec: Specification, ways: Sequence[Clusters]) -> str:
    """Advise a covariance that assumes no more than it must.

    The model-based one ignores all dependence that the random effects leave out.
    """
    kept = max(ways, key=lambda way: (not cut_terms(spec, [way.codes]), way.count))
    if others := listing(way.name for way in ways if way is not kept):
        return (
            f"Give {others} fixed effects, not random ones, and cluster by {kept.name!r} alone "
            "with correction='CR2' and use_t=True. Only a predictor that those fixed effects "
            "absorb needs random effects and cov_type='nonrobust' instead."
        )
    if cut_terms(spec, [kept.codes]):
        return "Use correction='CR2' with use_t=True, on clusters that hold all random effects."
    return "Use correction='CR2' with use_t=True."


def _obstacle(spec: Specification, names: Sequence[str], clusterings: Sequence[Array]) -> str:
    """Say why the clusters are not independent under the model, if they are not."""
    if len(names) > 1:
        return f"{listing(names)} are crossed"
    cut = cut_terms(spec, clusterings)
    return f"{names[0]!r} cuts through {listing(cut)}" if cut else ""


def _on_kept_rows(fit: Fit, sandwich: Sandwich | None) -> Sandwich | None:
    """Carry a choice for the whole data over to the rows, and so the clusters, that `fit` kept."""
    if not (sandwich and sandwich.clusterings and fit.source):
        return sandwich
    kept = [np.unique(codes[fit.kept_rows], return_inverse=True) for codes in sandwich.clusterings]
    counts = tuple(len(met) for met, _ in kept)
    return replace(sandwich, counts=counts, clusterings=tuple(codes for _, codes in kept))


class Covariance:
    """A covariance matrix, with the degrees of freedom that go with it."""

    df_method = "sandwich"  # that of the instances that release 0.1.0 pickled
    forms: ClusterForms | None = None  # stands in for CR2's or CR3's rows after `without_data`

    def __init__(
        self,
        fit: Fit,
        sandwich: Sandwich | None,
        matrix: Array | None = None,
        df_method: str = df_method,
    ) -> None:
        self.fit, self.df_method = fit, df_method
        self.choice, self.sandwich = sandwich, _on_kept_rows(fit, sandwich)
        self.matrix = self._compute() if matrix is None else matrix

    @cached_property
    def _adjustment(self) -> Adjustment:
        assert self.sandwich is not None
        effects = self.fit.effects_jacobian
        return Adjustment(effects, self.sandwich.clusterings[0], self.sandwich.correction)

    def _compute(self) -> Array:
        sandwich = self.sandwich
        if sandwich is None and self.df_method == "kenward-roger":
            return self.fit.kenward_roger.adjusted_cov
        if sandwich is None:
            return self.fit.estimates.fixed_cov
        effects = self.fit.effects_jacobian
        if sandwich.correction not in _BY_LEVERAGE:
            if self.choice and min(sandwich.counts) < _FEW_CLUSTERS <= min(self.choice.counts):
                warn(
                    f"The fit kept only {min(sandwich.counts)} clusters, so the sandwich gives "
                    "intervals that are too short. Use correction='CR2' with use_t=True."
                )
            adjust = sandwich.correction == "G1"
            matrix, counts = ClusterScores(effects).sandwich(sandwich.clusterings, adjust)
            if counts is not None and sandwich.counts[0] >= _FEW_CLUSTERS:
                remedy = "the model-based covariance, after check_assumptions()"
                warn_of_narrow_base(
                    self.fit, sandwich.clusterings[0], counts, "the sandwich", remedy
                )
            return matrix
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

    @property
    def df(self) -> Df:
        """The degrees of freedom. Call it with contrasts, or hand it to a joint test."""
        if self.sandwich is None and self.df_method != "sandwich":
            adjusted = self.df_method == "kenward-roger"
            return self.fit.kenward_roger if adjusted else self.fit.model_df
        return ContrastDf(self._sandwich_df)

    @property
    def df_label(self) -> str:
        """The name of the degrees of freedom, for titles."""
        if self.sandwich is None:
            return DF_LABELS[self.df_method]
        return "Bell-McCaffrey" if self.sandwich.correction in _BY_LEVERAGE else "clusters - 1"

    def error_notes(self, among: Array | None = None) -> list[str]:
        """Return what to say if the model-based errors, or those of a mask, are too small."""
        return (
            [] if self.sandwich else error_notes(self.fit, np.sqrt(self.matrix.diagonal()), among)
        )

    def few_groups_note(self) -> str | None:
        """Return what to say of normal intervals, if few groups make them too short."""
        counts = dict(self.fit.spec.ngroups)
        if self.sandwich:
            counts = dict(zip(self.sandwich.names, self.sandwich.counts, strict=True))
        few = [(count, name) for name, count in counts.items() if 1 < count < _FEW_GROUPS]
        if not few:
            return None
        count, name = min(few)
        return f"With only {count} groups ({name}), z intervals are too short: pass use_t=True."

    def few_slopes_note(self) -> str | None:
        """Return what to say of Satterthwaite's intervals, if few groups have correlated effects.

        The estimated correlation then adds an error to the fixed effects that they leave out.
        """
        if self.sandwich or self.df_method != "satterthwaite" or self.fit.method.name == "ML":
            return None
        pairs = zip(self.fit.spec.terms, self.fit.spec.design.terms, strict=True)
        counts = [
            (self.fit.spec.ngroups[labels.group], labels.group) for labels, t in pairs if t.dim > 1
        ]
        if not counts or min(counts)[0] >= _FEW_SLOPES:
            return None
        return (
            "With correlated effects in only {} groups ({}), df_method='kenward-roger' is safer."
        ).format(*min(counts))

    def error_df(self, variance: Array, variance_at: Function) -> tuple[Array, Array]:
        """Return the variances of prediction errors, and their model-based degrees of freedom.

        `variance_at` computes them for known variance parameters. Kenward and Roger's adjustment
        for not knowing those is the same as for a fixed effect. It counts in the degrees of freedom
        too: near a zero variance it is the larger part, and the interval would widen twice over.
        """
        fit = self.fit
        if self.df_method == "sandwich":
            slopes = fit.jacobian.derivative(variance_at)
            return variance, matched_df(variance, slopes, fit.variance_cov)
        adjusted = self.df_method == "kenward-roger"
        information = fit.adjusting_information if adjusted else fit.df_information
        slopes, curvature = information.differences(variance_at, curved=adjusted)
        if adjusted:
            state = to_working(fit.problem, fit.estimates)
            variance = variance_at(state.sigma, state.factors) + np.maximum(-curvature, 0)
        return variance, bounded_df(variance, slopes, int(information.sample.dof))

    def of_refit(self, fit: Fit) -> Covariance:
        """Make the same choices for another fit, of the whole data or of the kept rows."""
        is_of_kept = fit.whole.spec.nobs == self.fit.spec.nobs
        return Covariance(
            fit, self.sandwich if is_of_kept else self.choice, df_method=self.df_method
        )

    def without_data(self, small: Fit) -> Covariance:
        """Move to `small`, the same fit without its rows. F tests need the df even without t."""
        if self.sandwich is None:
            # What goes wrong here concerns only the tests, which may never be asked for.
            with silenced(), suppress(ValueError, np.linalg.LinAlgError):
                self.df(np.empty((0, len(self.matrix))))
            small.whole.keep(clustered_errors=clustered_errors(self.fit))
        small.keep(**{name: kept for name, kept in vars(self.fit).items() if name in DF_RECORDS})
        sandwich = self.sandwich and replace(self.sandwich, clusterings=())
        moved = Covariance(small, sandwich, self.matrix, self.df_method)
        if sandwich and sandwich.correction in _BY_LEVERAGE:
            moved.forms = self._adjustment.by_cluster()
        return moved

    def _sandwich_df(self, contrasts: Array) -> Array:
        if self.sandwich is None:
            df, nobs = self.fit.satterthwaite(contrasts), self.fit.spec.nobs
            if len(odd := df[contrasts.any(axis=1) & ((df < 1) | (df > nobs))]):
                warn(
                    f"The sandwich's degrees of freedom are implausible: {odd[0]:.3g} for {nobs} "
                    "rows. They rest on fourth moments, which few groups cannot estimate. Use "
                    "df_method='satterthwaite'."
                )
            return df
        if self.sandwich.correction in _BY_LEVERAGE:
            return (self.forms or self._adjustment).df(contrasts)
        return np.full(len(contrasts), min(self.sandwich.counts) - 1.0)


def choose_df(
    df_method: Any, use_t: Any, method: str, clustered: bool, now: tuple[str, bool] | None = None
) -> tuple[str, bool]:
    """Check the user's `df_method` and `use_t`, and fill in those that are None.

    `method` is as the call names it, and `now` holds the choices of existing results.
    """
    default = now or ("sandwich" if method in ("DAStau", "DASvar") else "satterthwaite", False)
    if df_method is None:
        return default[0], default[1] if use_t is None else check_flag("use_t", use_t)
    check_choice("df_method", df_method, tuple(DF_LABELS))
    if use_t is not None and not check_flag("use_t", use_t):
        raise ValueError("df_method has no effect with use_t=False; leave out one of the two.")
    if df_method == "kenward-roger" and method == "ML":
        raise ValueError(
            "Kenward and Roger's adjustment needs REML estimates of the variances. Use "
            "fit_classical(reml=True), or df_method='satterthwaite'."
        )
    if clustered:
        warn(
            f"A cluster sandwich keeps its own degrees of freedom, so df_method={df_method!r} only "
            "sets use_t=True. It is meant for cov_type='nonrobust'."
        )
    return df_method, True
