"""Influence and outliers."""

from __future__ import annotations

from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._common.design import Array
from .._fit.clusters import one_clustering
from .._inference.deletion_measures import ClusterDeletion, RowDeletion
from .base import BaseResults
from .influence import RobustMixedLMInfluence
from .outliers import outlier_table


class DiagnosticMethods(BaseResults):
    """Influence and outliers."""

    def get_influence(self, groups: Any = None) -> RobustMixedLMInfluence:
        """Measure the influence of each row, or of each cluster, without refitting.

        Parameters
        ----------
        groups : bool, str or array_like, optional
            True for the top cluster, the name of a grouping factor or a column, or cluster
            labels. The default is to measure rows.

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
        spec = self._fit.spec
        if groups is None or groups is False or groups is np.False_:
            return RobustMixedLMInfluence(self._fit, self._row_deletion, spec.row_labels)
        top = groups is True or groups is np.True_
        clusters = one_clustering(spec, None if top else groups, "groups", "Influence")
        deletion = ClusterDeletion(self._row_deletion, clusters.codes)
        return RobustMixedLMInfluence(self._fit, deletion, clusters.labels.rename(clusters.name))

    @cached_property
    def _row_deletion(self) -> RowDeletion:
        return RowDeletion(self._fit)

    @property
    def rejected(self) -> Array:
        """Whether the fit leaves each row out, alone or with its group. Only "RSEmm" does so."""
        nobs, absent = self._fit.design.nobs, self._fit.absent
        return np.zeros(nobs, bool) if absent is None else absent.copy()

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
            or the Mahalanobis length of several correlated effects.
        """
        if isinstance(threshold, bool) or not isinstance(threshold, Real) or not 0 < threshold <= 1:
            raise ValueError(f"threshold must be above 0 and at most 1, not {threshold!r}.")
        return outlier_table(self._fit, threshold)
