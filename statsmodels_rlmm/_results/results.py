"""The results class and its wrapper."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodResultsWrapper

from .._fit.components import residual_intervals
from .._fit.covariance import Covariance, choose_df, choose_sandwich
from .._fit.gross_errors import gross_error_notes
from .._utils.options import check_flag
from .diagnostics.diagnostics import DiagnosticMethods
from .diagnostics.plotting import PlotMethods
from .hypothesis_tests.hypotheses import HypothesisMethods
from .hypothesis_tests.model_tests import ModelTestMethods
from .hypothesis_tests.panels import PanelMethods
from .means.marginal import MarginalMethods
from .prediction.prediction import PredictionMethods
from .render import Summary
from .simulation.resampling import ResamplingMethods
from .summary import summarise, weight_rows
from .variance_intervals import VarianceIntervalMethods

# Cached properties that `remove_data` fills, since they cannot be computed afterwards.
OUTLAST_DATA = ("_reliability", "_variance_shares", "_weight_rows", "_gross_error_notes")


class RobustMixedLMResults(
    HypothesisMethods,
    PredictionMethods,
    MarginalMethods,
    DiagnosticMethods,
    ResamplingMethods,
    PlotMethods,
    ModelTestMethods,
    PanelMethods,
    VarianceIntervalMethods,
):
    """The results of `RobustMixedLM.fit` or `RobustMixedLM.fit_classical`.

    `params`, `bse`, `cov_params` and the tests cover the fixed effects only. The variances are
    in `variance_components`. ``f_test``, ``save`` and ``load`` are statsmodels'.
    Loading a pickle runs code, so load only files that you trust.

    Attributes
    ----------
    model : RobustMixedLM
        The model.
    params : Series or ndarray
        The fixed effects.
    bse, tvalues : Series or ndarray
        Their standard errors, and their ratios to those.
    scale : float
        The residual variance. With a `sigma_formula`, that of rows whose columns there are 0.
    method : str
        The method that was used: "DAStau", "DASscore", "DASvar", "REML" or "ML".
    solver : str
        "exact", or "iterative" for the approximate fit of a large crossed design.
    converged : bool
        Whether the estimates solve their equations.
    singular : bool
        Whether a variance is 0 or a correlation is at its limit. That is a valid answer.
    n_iter : int
        The number of iterations.
    nobs : int
        The number of rows used.
    ngroups : dict
        The number of levels of each grouping factor, and of series.
    cov_type : str
        "nonrobust" or "cluster".
    df_resid : int
        `nobs` minus the fixed effects and any `rejected` rows. The tests use `df_satterthwaite`.
    """

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        xname_fe: Sequence[str] | None = None,
        xname_re: Sequence[str] | None = None,
    ) -> Summary:
        """Tabulate the fixed effects, the variances, the robustness weights and the norms.

        Parameters
        ----------
        yname : str, optional
            Another name for the response.
        xname : list of str, optional
            Other names for the fixed effects.
        title : str, optional
            Another title.
        alpha : float
            One minus the confidence level.
        xname_fe : list of str, optional
            MixedLM's name for `xname`.
        xname_re : list of str, optional
            Other names for the random effects, one for each variance.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            It prints as text, and has ``as_html()``, ``as_latex()`` and ``tables``.
        """
        if xname is not None and xname_fe is not None:
            raise ValueError("xname and xname_fe mean the same; give only one.")
        xname = xname_fe if xname is None else xname
        names = [None if each is None else list(each) for each in (xname, xname_re)]
        return summarise(self, yname, names[0], title, alpha, names[1])

    @cached_property
    def _weight_rows(self) -> list[list[str]]:
        return weight_rows(self._whole)

    @cached_property
    def _gross_error_notes(self) -> list[str]:
        return gross_error_notes(self._whole)

    def get_robustcov_results(
        self,
        cov_type: str = "cluster",
        groups: Any = None,
        correction: str | None = None,
        use_t: bool | None = None,
        df_method: str | None = None,
    ) -> RobustMixedLMResultsWrapper:
        """Return the same fit with another covariance of the fixed effects.

        Parameters
        ----------
        cov_type : {"cluster", "nonrobust"}
            The cluster sandwich, or the model-based covariance.
        groups : str, array_like or list, optional
            Cluster labels, a column or group name, or several of them for multiway clustering.
            The default is the top cluster, or the factors of a crossed design.
        correction : {"G1", "none", "CR2", "CR3"}, optional
            The small-sample correction; "G1" by default, which multiplies by ``N / (N - 1)`` for
            N clusters. With few clusters use "CR2" and ``use_t=True``. "CR2" and "CR3" need one
            set of clusters in which every random factor nests.
        use_t : bool, optional
            Use t and F distributions, with `df_satterthwaite`. The default is unchanged.
        df_method : {"satterthwaite", "kenward-roger", "sandwich"}, optional
            As in `RobustMixedLM.fit`, for ``cov_type="nonrobust"``. The default is unchanged.

        Returns
        -------
        RobustMixedLMResults
            New results; these stay as they are.
        """
        given = {"groups": groups, "correction": correction}
        options = {name: value for name, value in given.items() if value is not None}
        sandwich = choose_sandwich(self._whole.spec, cov_type, options)
        now = self.df_method, self.use_t
        df_method, use_t = choose_df(df_method, use_t, self.method, sandwich is not None, now)
        return wrap_results(self.model, Covariance(self._fit, sandwich, df_method=df_method), use_t)

    def remove_data(self) -> None:
        """Discard everything that has an entry for each row, to save memory or space.

        The estimates, `summary`, tests and `predict` for new data keep working. Anything else
        that needs the rows raises an error.
        """
        fit, covariance = self._fit, self._covariance
        if not fit.spec.has_data:
            return
        kept = {name: getattr(self, name) for name in OUTLAST_DATA}
        residual_intervals(fit, 0.05)  # for the summary, which then finds `residual_cov`
        if self.use_t:
            kept["_coefficient_df"] = self._coefficient_df
        small = fit.without_data()
        model = self.model._from_spec(small.whole.spec)
        model.data.ynames = self.model.endog_names
        fresh = type(self)(model, covariance.without_data(small), self.use_t)
        self.__dict__ = {**vars(fresh), **kept}

    def __reduce__(self) -> tuple[Any, ...]:
        from .._saved import reduce

        return reduce(self)

    def __copy__(self) -> RobustMixedLMResults:
        other = object.__new__(type(self))
        other.__dict__ = {**vars(self), "_cache": dict(self._cache)}
        return other

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class RobustMixedLMResultsWrapper(LikelihoodResultsWrapper):
    """What a fit returns: `RobustMixedLMResults`, with the pandas labels of the data attached.

    As elsewhere in statsmodels, it passes on every attribute but is not a subclass.
    """

    _wrap_attrs = wrapper.union_dicts(
        LikelihoodResultsWrapper._wrap_attrs,
        {"fe_params": "columns", "bse_fe": "columns"},
        {"weights": "rows", "design_weights": "rows", "rejected": "rows"},
        {"residual_sd": "rows", "resid_normalized": "rows"},
    )
    _wrap_methods = {"conf_int": "columns"}  # noqa: RUF012

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the fixed effects, of some columns, or of contrasts."""
        matrix = np.array(self._results.cov_params(r_matrix, column, scale, cov_p, other))
        whole = r_matrix is None and column is None
        return self.model.data.wrap_output(matrix, "cov") if whole else matrix

    def __setattr__(self, name: str, value: Any) -> None:
        # Otherwise the wrapper would show one value while the tests use another.
        if name == "use_t":
            self._results.use_t = check_flag("use_t", value)
        else:
            super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        from .._saved import reduce

        return reduce(self)

    def __copy__(self) -> RobustMixedLMResultsWrapper:
        return type(self)(copy.copy(self._results))

    def _repr_html_(self) -> str:
        return self._results._repr_html_()


wrapper.populate_wrapper(RobustMixedLMResultsWrapper, RobustMixedLMResults)


def wrap_results(model: Any, covariance: Covariance, use_t: bool) -> RobustMixedLMResultsWrapper:
    return RobustMixedLMResultsWrapper(RobustMixedLMResults(model, covariance, use_t))
