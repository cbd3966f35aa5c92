"""Influence and outliers."""

from __future__ import annotations

from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..._design import Array
from ..._estimator.rejection.absent import rows_of
from ..._fit.clusters import one_clustering
from ..._fit.record import Fit
from ..._inference.cluster_sums import is_nested
from ..._inference.deletion_measures import ClusterDeletion, RowDeletion
from ..._postestimation.assumptions import check_assumptions
from ..._postestimation.timeline import find_timeline
from ..._spec.terms.block_terms import BlockLabels
from ..base import BaseResults
from .assumption_table import AssumptionTable
from .influence import RobustMixedLMInfluence


class DiagnosticMethods(BaseResults):
    """Influence and outliers."""

    def check_assumptions(self, time: Any = None) -> pd.DataFrame:
        """Check the model-based standard errors, and the two usual causes of wrong ones.

        With a `sigma_formula` or a `corr_formula`, it checks what those have left.

        Parameters
        ----------
        time : str or array_like, optional
            A column name, or a value for each row, that orders the rows of a group. The default is
            the time of `corr_formula`; else dates, or a column with a name such as "year" or
            "visit"; else a numeric predictor that takes the same values once in most groups.

        Returns
        -------
        DataFrame
            The rows "standard errors", "serial correlation" and "unequal variances". Their
            ``estimate`` is the largest ratio of a clustered to a model-based error, a rough
            correlation of the errors, and a rough ratio of high to low standard deviations.
            ``flagged`` means that ``pvalue`` is below 0.01, or 0.015 for the variances, and that
            the fault is large enough to matter. ``finding`` describes it, and ``advice`` holds the
            code to try. A check that cannot be made has no p-value, and its finding says why.

        See Also
        --------
        plot_assumptions : The same as pictures.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> from statsmodels_rlmm import rlmm
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> results = rlmm("invest ~ value + capital + (1 | firm)", data).fit()
        >>> results.check_assumptions().loc["serial correlation", "advice"]
        'Add corr_formula="ar1(year | firm)".'
        """
        self._fit.spec.require_data()
        return AssumptionTable.of(
            check_assumptions(self._covariance, find_timeline(self._fit, time))
        )

    def get_influence(self, groups: Any = None) -> RobustMixedLMInfluence:
        """Measure the influence of each row, or of each cluster, without refitting.

        Parameters
        ----------
        groups : bool, str or array_like, optional
            True for the top cluster, the name of a grouping factor or a column, or cluster
            labels. The default is to measure rows. With `corr_formula`, the clusters must hold
            whole series.

        Returns
        -------
        RobustMixedLMInfluence
            It has the measures, ``summary_frame()`` and plots of `OLSInfluence`, and also
            ``sensitivity`` and ``joint_distance``.

        See Also
        --------
        outliers : What the fit downweights.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> from statsmodels_rlmm import rlmm
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> results = rlmm("invest ~ value + capital + (1 | firm)", data).fit()
        >>> results.get_influence(groups=True).summary_frame()["cooks_d"].idxmax()
        'General Motors'
        """
        spec = self._whole.spec
        series = spec.residual.series
        if groups is None or groups is False or groups is np.False_:
            if series:
                raise ValueError(
                    f"With corr_formula={series.text!r}, deleting a row also changes what its "
                    "neighbours are predicted from, which these measures cannot follow. Pass "
                    "groups=True to delete whole series, or see outliers() for single rows."
                )
            return RobustMixedLMInfluence(self._whole, self._row_deletion, spec.row_labels)
        top = groups is True or groups is np.True_
        clusters = one_clustering(spec, None if top else groups, "groups", "Influence")
        if series and not is_nested(series.grouping.codes, clusters.codes):
            raise ValueError(
                f"groups ({clusters.name!r}) cuts through the series of {series.text!r}, which can "
                "only be deleted whole. Pass groups=True."
            )
        deletion = ClusterDeletion(self._row_deletion, clusters.codes)
        return RobustMixedLMInfluence(self._whole, deletion, clusters.labels.rename(clusters.name))

    @cached_property
    def _row_deletion(self) -> RowDeletion:
        return RowDeletion(self._whole)

    @property
    def rejected(self) -> Array:
        """Whether the fit leaves each row out, alone or with its group. Only "RSEmm" does so."""
        return ~self._fit.kept_rows

    def outliers(self, threshold: float = 0.7) -> pd.DataFrame:
        """List the rows and groups that the fit downweights, the lowest weight first.

        Under ``setting="RSEmm"``, weight 0 means rejected. A rejected group is listed once, and its
        rows are not.

        Parameters
        ----------
        threshold : float
            List weights below this. With the default norm, 0.7 goes with a residual of about two
            standard deviations and 0.5 with 2.7. Use 1 for everything that is downweighted.

        Returns
        -------
        DataFrame
            ``kind`` is "row", "group" or, for a design weight, "leverage". ``group`` and
            ``effects`` name the random term; ``group`` is "Residual" for a row and "Design" for a
            design weight. ``label`` is the row's or the level's own, and ``weight`` its weight.
            ``standardized`` is the residual or effect over its standard deviation in the model,
            or the Mahalanobis length of several correlated effects. A row's is its
            `resid_normalized`.
        """
        if isinstance(threshold, bool) or not isinstance(threshold, Real) or not 0 < threshold <= 1:
            raise ValueError(f"threshold must be above 0 and at most 1, not {threshold!r}.")
        return outlier_table(self._whole, threshold)


def outlier_table(fit: Fit, threshold: float) -> pd.DataFrame:
    def low(
        kind: str, group: str, effects: Any, labels: pd.Index, weights: Array, sizes: Array
    ) -> dict[str, Array]:
        at = np.flatnonzero(weights < threshold)
        columns = {"kind": kind, "group": group, "effects": effects}
        texts = {k: np.broadcast_to(np.array(v, object), len(weights)) for k, v in columns.items()}
        return {
            **{name: values[at] for name, values in texts.items()},
            "label": labels[at].to_flat_index().to_numpy(object),
            "weight": weights[at],
            "standardized": sizes[at],
        }

    spec, estimates = fit.spec, fit.estimates
    rows, rejection = fit.row_weights, estimates.rejection
    if rejection:  # a rejected group stands for its rows
        rows = np.where(rows_of(fit.design, rejection.blocks), 1, rows)
    pieces = [low("row", "Residual", "", spec.row_labels, rows, fit.standardised)]
    for t, term in enumerate(spec.terms):
        weights, own = fit.block_weights[t], estimates.spherical[t]
        effects: Any = ", ".join(term.columns)
        if isinstance(term, BlockLabels) and term.pooled:
            effects = np.repeat(term.effects, term.grouping.n_levels)
        sizes = (own[0] if len(own) == 1 else np.linalg.norm(own, axis=0)) / estimates.sigma
        if rejection:
            sizes = np.where(rejection.blocks[t], rejection.distances[t], sizes)
        pieces.append(low("group", term.group, effects, term.levels, weights, sizes))
    if (eta := fit.method.design_weights) is not None:
        pieces.append(low("leverage", "Design", "", spec.row_labels, eta, fit.standardised))
    table = pd.DataFrame({name: np.concatenate([p[name] for p in pieces]) for name in pieces[0]})
    return table.sort_values("weight", kind="stable", ignore_index=True)
