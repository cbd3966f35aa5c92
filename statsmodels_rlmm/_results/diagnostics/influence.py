"""Influence measures under the names of `OLSInfluence`."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from ..._design import Array
from ..._fit.components import component_names
from ..._fit.record import Fit
from ..._inference.deletion_measures import (
    ClusterDeletion,
    RowDeletion,
    component_changes,
    cooks_distances,
    joint_distances,
)
from ..._utils.options import check_choice, check_fraction

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The attribute and title of each measure, by the start of its name; the longest match counts.
_MEASURES = {
    "cook": ("_cooks", "Cook's distance"),
    **dict.fromkeys(("lever", "hat"), ("hat_matrix_diag", "Leverage")),
    **dict.fromkeys(
        ("resid", "resid_studentized", "standard_resid"),
        ("resid_studentized", "Studentized residual"),
    ),
    **dict.fromkeys(
        ("resid_student", "resid_studentized_external", "student_resid"),
        ("resid_studentized_external", "Studentized residual"),
    ),
    "resid_press": ("resid_press", "PRESS residual"),
    "dffits": ("dffits", "DFFITS"),
    "dffits_internal": ("dffits_internal", "DFFITS (internal)"),
    "cov_ratio": ("cov_ratio", "Covariance ratio"),
    "sigma2_not_obsi": ("sigma2_not_obsi", "Residual variance without it"),
    "joint": ("joint_distance", "Joint distance"),
}


class RobustMixedLMInfluence:
    """The influence of each row, or of each cluster, on a fit. `get_influence` makes it.

    Deletion is approximated by one Newton step with the variances held fixed, and measured
    against the model-based covariance. A row that determines a coefficient on its own gets NaN.
    Each measure is computed when it is first used.

    Attributes
    ----------
    labels : Index
        The labels of the rows or clusters, in the order of every array.
    """

    def __init__(self, fit: Fit, deletion: RowDeletion | ClusterDeletion, labels: pd.Index) -> None:
        self._deletion, self._fit, self.labels = deletion, fit, labels

    @property
    def hat_matrix_diag(self) -> Array:
        """The leverage, random effects included; for a cluster, the sum over its rows.

        It has the mean of psi' in its denominator, so a robust fit's can exceed 1.
        """
        return self._deletion.leverage.copy()

    @property
    def resid(self) -> Array:
        """The results' residuals. For rows only."""
        self._rows("resid")
        return self._fit.design.endog - self._fit.fitted

    @property
    def resid_studentized(self) -> Array:
        """The residual over its standard deviation; for a cluster, its mean of ``y - X beta``."""
        return self._deletion.studentised.copy()

    @property
    def resid_studentized_internal(self) -> Array:
        """The same as `resid_studentized`."""
        return self.resid_studentized

    @property
    def resid_studentized_external(self) -> Array:
        """`resid_studentized`, with the residual scale of the other rows."""
        return self._deletion.studentised / self._sigma_ratio

    @property
    def resid_press(self) -> Array:
        """The response minus its prediction from the other rows. For rows only."""
        change = self._fit.design.residual.colour(self._rows("resid_press").fitted_change)
        return self.resid + self._fit.estimates.sigma * change

    @property
    def sigma2_not_obsi(self) -> Array:
        """The residual variance without each row or cluster."""
        return np.square(self._fit.estimates.sigma * self._sigma_ratio)

    @property
    def params_not_obsi(self) -> Array:
        """The fixed effects without each row or cluster."""
        return self._fit.estimates.fixed - self._deletion.fixed_change.T

    @property
    def dfbeta(self) -> Array:
        """The fixed effects minus `params_not_obsi`."""
        return self._deletion.fixed_change.T.copy()

    @property
    def dfbetas(self) -> Array:
        """`dfbeta` over the standard errors, with the residual scale of the other rows."""
        scaled = self._deletion.fixed_change / self._sigma_ratio
        scaled /= np.sqrt(np.diag(self._fit.estimates.fixed_cov))[:, None]
        return scaled.T

    @property
    def dffits_internal(self) -> tuple[Array, float]:
        """The change in the own fitted value over its standard error, and the usual threshold.

        For a cluster the fitted value is its mean of ``X beta``.
        """
        by_row = isinstance(self._deletion, RowDeletion)
        size = self._deletion.trace if by_row else len(self._fit.estimates.fixed)
        return self._deletion.scaled_fitted_change, 2 * float(np.sqrt(size / len(self.labels)))

    @property
    def dffits(self) -> tuple[Array, float]:
        """`dffits_internal`, with the residual scale of the other rows."""
        values, threshold = self.dffits_internal
        return values / self._sigma_ratio, threshold

    @property
    def cooks_distance(self) -> tuple[Array, Array]:
        """Cook's distance for the fixed effects, and its upper tail in the F distribution."""
        count = len(self._fit.estimates.fixed)
        return self._cooks.copy(), stats.f.sf(self._cooks, count, self._fit.spec.nobs - count)

    @property
    def cov_ratio(self) -> Array:
        """The growth in the determinant of the fixed effects' covariance. For rows only."""
        power = 2 * len(self._fit.estimates.fixed)
        return self._rows("cov_ratio").determinant_ratio() * self._sigma_ratio**power

    @cached_property
    def sensitivity(self) -> pd.DataFrame:
        """The derivative of each estimate in each row's response.

        The columns are the fixed effects, then the standard deviations and correlations of
        `variance_components()`. For a cluster the derivative is in a weight on its share of the
        estimating equations. Estimates on the boundary are held there.
        """
        fixed, variance = self._sensitivity
        values = np.vstack([fixed, component_changes(self._fit, variance)])
        names = [*self._fit.spec.exog_names, *component_names(self._fit.spec)]
        return pd.DataFrame(values.T, self.labels, names, copy=False)

    @cached_property
    def joint_distance(self) -> pd.Series:
        """The Mahalanobis length of each row of `sensitivity`: robustlmm's Cook's distance."""
        distances = joint_distances(self._fit, *self._sensitivity)
        return pd.Series(distances, self.labels, name="joint_distance")

    def summary_frame(self) -> pd.DataFrame:
        """Tabulate the deletion measures.

        Returns
        -------
        DataFrame
            ``dfb_<name>`` for each fixed effect, ``cooks_d``, ``standard_resid``, ``hat_diag``,
            ``dffits_internal``, ``student_resid`` and ``dffits``.
        """
        dffits, errors = self.dffits_internal[0], np.sqrt(np.diag(self._fit.estimates.fixed_cov))
        changes = zip(self._fit.spec.exog_names, self._deletion.fixed_change, errors, strict=True)
        # Column by column: with many rows, getting one large block of memory takes the most time.
        columns = {
            **{f"dfb_{name}": change / self._sigma_ratio / se for name, change, se in changes},
            "cooks_d": self._cooks.copy(),
            "standard_resid": self.resid_studentized,
            "hat_diag": self.hat_matrix_diag,
            "dffits_internal": dffits,
            "student_resid": self.resid_studentized_external,
            "dffits": dffits / self._sigma_ratio,
        }
        return pd.DataFrame(columns, self.labels, copy=False)

    def plot_influence(
        self,
        external: bool | None = None,
        alpha: float = 0.05,
        criterion: str = "cooks",
        size: float | None = None,
        plot_alpha: float = 0.75,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot studentized residuals against leverage, with the influence as the markers' area.

        Parameters
        ----------
        external : bool, optional
            False plots `resid_studentized`; the default is `resid_studentized_external`.
        alpha : float
            The level of the two-sided normal limits that are drawn for the residuals.
        criterion : {"cooks", "dffits"}
            The measure of influence. The most influential points are labelled, and the largest
            residuals beyond the limits.
        size : float, optional
            The diameter of the largest marker, in points. The default shrinks with their number.
        plot_alpha : float
            The opacity of the markers.
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        Figure
            The figure that holds the plot.
        """
        from ..._plots.influence_plots import bubble_plot

        limit = stats.norm.isf(check_fraction("alpha", alpha) / 2)
        criterion = check_choice("criterion", str(criterion).lower(), ("cooks", "dffits"))
        residuals, _ = self._measure("resid" if external is False else "resid_student")
        influence, name = self._measure(criterion)
        points = self.hat_matrix_diag, residuals, np.abs(influence)
        return bubble_plot(ax, *points, self.labels, name, limit, size, plot_alpha)

    def plot_index(
        self,
        y_var: str = "cooks",
        threshold: float | None = None,
        title: str | None = None,
        ax: Axes | None = None,
        idx: int | str | None = None,
        **kwds: Any,
    ) -> Figure:
        """Plot a measure against the position of the row or cluster.

        Parameters
        ----------
        y_var : {"cooks", "leverage", "resid", "resid_student", "dffits", "dfbeta", "joint"}
            The measure; "resid" is studentized internally and "resid_student" externally. The name
            of an attribute, or of a column of `summary_frame`, works too.
        threshold : float, optional
            Label only points beyond it in absolute value. At most 20 are labelled; by default
            the 5 largest.
        title : str, optional
            The title.
        ax : Axes, optional
            Where to draw. The default is a new figure.
        idx : int or str, optional
            The fixed effect, for "dfbeta".
        **kwds
            Passed to ``Axes.scatter``.

        Returns
        -------
        Figure
            The figure that holds the plot.
        """
        from ..._plots.influence_plots import index_plot

        values, name = self._measure(y_var, idx)
        unit = "Row" if isinstance(self._deletion, RowDeletion) else self.labels.name or "Cluster"
        return index_plot(ax, values, self.labels, name, str(unit), threshold, title, kwds)

    @cached_property
    def _sigma_ratio(self) -> Array:
        return np.sqrt(self._deletion.scale_ratio)

    @cached_property
    def _cooks(self) -> Array:
        return cooks_distances(self._fit, self._deletion.fixed_change)

    @cached_property
    def _sensitivity(self) -> tuple[Array, Array]:
        return self._deletion.sensitivity()

    def _rows(self, name: str) -> RowDeletion:
        if not isinstance(self._deletion, RowDeletion):
            raise AttributeError(f"{name} is defined for rows only; use get_influence().")
        return self._deletion

    def _measure(self, name: str, idx: int | str | None = None) -> tuple[Array, str]:
        """Return a measure and its title."""
        name = str(name)
        if name.startswith("dfb_") and idx is None:
            name, idx = "dfbeta", name.removeprefix("dfb_")
        if name.startswith("dfbeta"):
            names = self._fit.spec.exog_names
            if isinstance(idx, int | np.integer) and -len(names) <= idx < len(names):
                idx = names[idx]
            idx = check_choice("idx", idx, names)
            return self.dfbetas[:, names.index(idx)], f"DFBETAS of {idx}"
        if idx is not None:
            raise ValueError("idx has no effect unless y_var='dfbeta'.")
        # "resid" alone is a measure, but OLS's resid_std and resid_var are not.
        matches = [s for s in _MEASURES if (name == s if s == "resid" else name.startswith(s))]
        if not matches:
            raise ValueError(
                "y_var must be one of 'cooks', 'leverage', 'resid', 'resid_student', 'dffits', "
                f"'dfbeta', 'joint', or name another measure with a value a row, not {name!r}."
            )
        attribute, title = _MEASURES[max(matches, key=len)]
        values = getattr(self, attribute)
        return np.asarray(values[0] if isinstance(values, tuple) else values), title
