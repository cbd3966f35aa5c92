"""Predictions, with their uncertainty."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.regression import linear_model

from ..._design import Array
from ..._inference.satterthwaite import ModelDf
from ..._postestimation.row_prediction import Prediction, coefficient_rows
from ..._spec.terms.effect_labels import no_random_effects
from ..._utils.options import check_choice, check_flag, check_fraction
from ..base import BaseResults
from .effects_cov import EffectsCovariances


class PredictionResults(linear_model.PredictionResults):
    """What `RobustMixedLMResults.get_prediction` returns.

    It extends the prediction results of OLS, and has their ``summary_frame(alpha=0.05)``.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        The mean of each row, and its standard error.
    se_obs : ndarray
        The standard error of predicting a new observation.
    df : ndarray
        Under ``use_t=True``, the degrees of freedom of each row's mean.
    df_obs : ndarray or None
        Those of a new observation. With a sandwich it is None, and `df` serves.
    """

    df_obs: Array | None = None

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Compute intervals for the means or, with `obs`, for new observations.

        Parameters
        ----------
        obs : bool
            Give prediction intervals.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ndarray
            The lower and upper limit of each row.
        """
        obs, alpha = check_flag("obs", obs), check_fraction("alpha", alpha)
        if not obs or self.df_obs is None:
            return super().conf_int(obs, alpha)
        reach = stats.t.isf(alpha / 2, self.df_obs) * self.se_obs
        return self.predicted_mean[:, None] + reach[:, None] * [-1, 1]


class PredictionMethods(BaseResults):
    """Predictions, with their uncertainty."""

    def predict(
        self,
        exog: Any = None,
        include_re: bool | str | Sequence[str] = False,
        *,
        transform: bool = True,
        groups: Any = None,
        exog_re: Any = None,
        forecast: bool = False,
    ) -> Array | pd.Series:
        """Predict the mean response.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New data, or rows of the fixed-effect matrix. The default is the model's own rows.
        include_re : bool or list of str
            Add the predicted effects of each row's groups. An unseen group has effect 0.
            A list of keys of `ranef` adds only those, as ``["school"]`` does for pupils in
            classes in schools.
        transform : bool
            As in statsmodels: False says that `exog` holds rows of the fixed-effect matrix.
            A frame's columns are matched by name if they have the coefficients' names.
        groups, exog_re : array_like, optional
            The new rows' groups and random-effect columns, where the model got those as arrays.
        forecast : bool
            Under a `corr_formula`: include all random effects, and the part of each row's error
            that the residuals of its series predict, at the other times that were observed.

        Returns
        -------
        Series or ndarray
            The means, labelled like `exog`. A row with a missing value gets NaN. The offset is
            included for the model's own rows, and for new data if it is a named column.

        See Also
        --------
        get_prediction : Standard errors and intervals.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> from statsmodels_rlmm import rlmm
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> results = rlmm("invest ~ value + (1 | firm)", data).fit()
        >>> new = {"value": [500, 500], "firm": ["IBM", "a new firm"]}
        >>> (results.predict(new, include_re=True) == results.predict(new)).tolist()
        [False, True]
        """
        include_re = _with_forecast(include_re, forecast)
        prediction = Prediction.of(self._fit, exog, include_re, transform, groups, exog_re)
        if exog_re is not None and not prediction.include_re:
            raise ValueError("exog_re has no effect unless include_re=True.")
        prediction = prediction.forecast(None) if forecast else prediction
        index = prediction.rows.index
        return prediction.mean if index is None else pd.Series(prediction.mean, index)

    def get_prediction(
        self,
        exog: Any = None,
        include_re: bool | str | Sequence[str] = False,
        *,
        weights: Any = None,
        method: str = "calibrated",
        transform: bool = True,
        groups: Any = None,
        exog_re: Any = None,
        forecast: bool = False,
    ) -> PredictionResults:
        """Predict the mean response, with confidence and prediction intervals.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New data, or rows of the fixed-effect matrix. The default is the model's own rows.
        include_re : bool or list of str
            Predict the mean of each row's own groups, seen or not, instead of the population's.
            A list of keys of `ranef` uses only those groups.
        weights : float, str or array_like, optional
            The prior weights of the new observations, or their column. The default is 1 for new
            data, and the model's weights for its own rows.
        method : {"calibrated", "robustlmm"}
            "robustlmm" gives that package's standard errors: the cluster sandwich for the fixed
            part, plus the variance of the predicted effects themselves. They are wider, and do
            not shrink as a group gains data.
        transform : bool
            As in statsmodels: False says that `exog` holds rows of the fixed-effect matrix.
            A frame's columns are matched by name if they have the coefficients' names.
        groups, exog_re : array_like, optional
            The new rows' groups and random-effect columns, where the model got those as arrays.
        forecast : bool
            Under a `corr_formula`: include all random effects, and the part of each row's error
            that the residuals of its series predict, at the other times that were observed.

        Returns
        -------
        PredictionResults
            Its ``summary_frame(alpha)`` has the columns ``mean``, ``mean_se``, ``mean_ci_lower``,
            ``mean_ci_upper``, ``obs_ci_lower`` and ``obs_ci_upper``.

        Notes
        -----
        At the population level the mean is ``x'beta``. The prediction interval is for an
        observation from a new group, so it adds the variance ``z' Sigma z`` of the random effects
        to the residual's. Where the new data do not determine z, the average of that variance
        over the model's rows stands in, with a warning.

        With `include_re` the mean is ``x'beta + z'b``, and ``mean_se`` is the standard deviation
        of its prediction error. An unseen group adds its ``z' Sigma z`` to that. The groups that a
        list leaves out add theirs to the prediction interval only.

        A new observation has the sigma of its own row of `sigma_formula`. Without `forecast`, its
        error counts as independent of those in the data. Close to the observed times of a series
        with positive correlations, the interval is then wider than it need be.

        The covariance of the fixed effects is the results' own, and under `use_t` each row has
        its own degrees of freedom. Prediction intervals describe observations that follow the
        model, not outliers.
        """
        check_choice("method", method, ("calibrated", "robustlmm"))
        include_re = _with_forecast(include_re, forecast)
        prediction = Prediction.of(self._fit, exog, include_re, transform, groups, exog_re)
        prediction = prediction.forecast(weights) if forecast else prediction
        noise_of, by_delta = prediction.noise_function(weights)
        noise = noise_of(self.scale, self._fit.covariances)
        variance, df = prediction.mean_variance(self._covariance, self.use_t, method)
        distribution = "t" if self.use_t else "norm"
        results = PredictionResults(
            prediction.mean, variance, noise, df, distribution, prediction.rows.index
        )
        rule = self._covariance.df if method == "calibrated" and self.use_t else None
        if df is not None and isinstance(rule, ModelDf):
            results.df_obs = rule.with_residual(variance, df, noise, noise_of, by_delta)
        return results

    def group_coefficients(self, group: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate each level's own intercept and slopes: the fixed plus the random coefficient.

        Parameters
        ----------
        group : str, optional
            A key of `ranef`. The default is the first.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for each level and random effect, with the columns ``estimate``, ``std_err``,
            ``df``, ``ci_lower`` and ``ci_upper``. ``df`` is infinite unless the results have
            `use_t`. ``table["estimate"].unstack()`` has a column for each effect.

        Notes
        -----
        The standard error is that of the prediction error, as in `get_prediction`. It counts the
        errors of both parts, which are negatively correlated.

        As with lme4's ``coef``, other predictors are held at 0, those of the group included, and
        the effects of other grouping factors are left out.
        """
        alpha, groups = check_fraction("alpha", alpha), [t.group for t in self._fit.spec.terms]
        if not groups:
            raise ValueError(no_random_effects("group_coefficients"))
        group = groups[0] if group is None else check_choice("group", group, list(self.ranef))
        rows = coefficient_rows(self._whole, group)
        prediction = Prediction(self._fit, rows, [name == group for name in groups])
        variance, df = prediction.mean_variance(self._covariance, self.use_t, "calibrated")
        table = pd.DataFrame(
            {"estimate": prediction.mean, "std_err": np.sqrt(variance)}, rows.index
        )
        table["df"] = np.inf if df is None else df
        margin = stats.t.isf(alpha / 2, table["df"]) * table["std_err"]
        return table.assign(
            ci_lower=table["estimate"] - margin, ci_upper=table["estimate"] + margin
        )

    @cached_property
    def random_effects_cov(self) -> Mapping[Any, pd.DataFrame]:
        """The covariance of each group's prediction errors, with the keys of `random_effects`.

        As in MixedLM, the fixed effects and the variances count as known. For a classical fit
        this is the conditional covariance of the random effects given the data.
        """
        return EffectsCovariances(self._whole) if self._fit.spec.terms else {}


def _with_forecast(include_re: Any, forecast: Any) -> Any:
    if not check_flag("forecast", forecast):
        return include_re
    if not isinstance(include_re, bool | np.bool_):
        raise ValueError("forecast=True uses all the random effects, so leave out include_re.")
    return True
