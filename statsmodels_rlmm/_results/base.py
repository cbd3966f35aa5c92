"""The estimates, under the names that `MixedLMResults` and `RLMResults` use."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from .._covariance.shapes import shape_of
from .._design import Array
from .._fit.components import component_table
from .._fit.covariance import Covariance
from .._solver import NeedsExactSolverError
from .._utils.compat import Refusals
from .._utils.options import check_choice, check_flag
from .diagnostics.ransac_diagnostics import RansacDiagnostics


class BaseResults(Refusals, LikelihoodModelResults):
    """What every subject of the results builds on."""

    _REFUSED = {  # noqa: RUF012
        "bse_re params_object": "Use variance_components(std_err=True).",
        "profile_re": "Use conf_int_variances(), or bootstrap().",
        "ssr mse_resid": "This needs OLS. Use anova(results), or results.plot_diagnostics().",
        "hist": "Use n_iter, or fit(disp=True).",
        "bsejac bsejhj covjac covjhj hessv score_obsv": (
            "Use get_robustcov_results() or, for a classical fit, mixedlm_derivatives(results)."
        ),
        "df_modelwc get_nlfun": "params holds the fixed effects alone; k_fe is their number.",
    }

    def __init__(self, model: Any, covariance: Covariance, use_t: bool) -> None:
        self._fit, self._covariance = covariance.fit, covariance
        self._whole = self._fit.whole  # with the rejected rows, for what reports on single ones
        estimates, sandwich = self._fit.estimates, covariance.sandwich
        scale = estimates.sigma**2
        super().__init__(model, estimates.fixed.copy(), covariance.matrix / scale, scale)
        self._cache: dict[str, Any] = {}
        self.use_t = use_t
        self.cov_params_default = covariance.matrix.copy()
        self.cov_type = "cluster" if sandwich else "nonrobust"
        self.cov_kwds = {"description": sandwich.description} if sandwich else {}
        self.converged, self.singular = estimates.converged, estimates.singular
        self.method, self.n_iter = self._fit.method.name, estimates.n_iter
        self.nobs, self.ngroups = self._whole.spec.nobs, self._whole.spec.ngroups
        self.k_fe, self.k_re, self.k_vc = len(estimates.fixed), model.k_re, model.k_vc
        self.reml = self.method != "ML"
        self.solver = "iterative" if self._fit.method.solver == "iterative" else "exact"
        self.df_model = self.k_fe - model.k_constant
        rejection = self._whole.estimates.rejection
        self.df_resid = self.nobs - (rejection.n_absent if rejection else 0) - self.k_fe

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> None:
        """Refuse other estimates, which the rest of the results would not follow."""
        if "params" in vars(self):
            raise ValueError("Results cannot be given other estimates. Use model.predict(params).")
        super().initialize(model, params, **kwargs)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the fixed effects, of some of them, or of contrasts.

        Parameters
        ----------
        r_matrix : array_like, optional
            Contrasts, one in each row.
        column : int, str or array_like, optional
            The positions or names of some fixed effects.
        scale : float, optional
            A residual variance, to which the covariance is rescaled from the fit's own `scale`.
        cov_p : array_like, optional
            Another covariance of the fixed effects, to use as it is.
        other : array_like, optional
            Contrasts whose covariances with those of `r_matrix` are wanted.

        Returns
        -------
        DataFrame or ndarray
            The covariances.
        """
        if np.asarray(column).dtype.kind == "U":
            names = self._fit.spec.exog_names
            find = np.vectorize(lambda name: names.index(check_choice("column", str(name), names)))
            column = find(column)
        if cov_p is None:
            cov_p = self.cov_params_default * (1 if scale is None else scale / self.scale)
        return super().cov_params(r_matrix, column, None, np.asarray(cov_p), other)

    @property
    def fe_params(self) -> Array:
        """The fixed effects, as in `params`."""
        return self.params

    @property
    def bse_fe(self) -> Array:
        """The standard errors of the fixed effects, as in `bse`."""
        return self.bse

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects of `groups`, in the units of the data.

        With bar terms it covers the terms on the top factor, or else on the first.
        """
        return self._fit.spec.labels.cov_re(self._fit.covariances)

    @property
    def cov_re_unscaled(self) -> pd.DataFrame:
        """`cov_re` over `scale`."""
        return self.cov_re / self.scale

    @property
    def vcomp(self) -> Array:
        """The variances of the random effects that `cov_re` leaves out."""
        return self._fit.spec.labels.vcomp(self._fit.covariances)

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """The predicted random effects, as a Series for each label of the top cluster.

        Crossed bar terms have the single key "all". `ranef` is usually handier.
        """
        return self._whole.spec.labels.random_effects(self._whole.effects)

    @property
    def ranef(self) -> dict[str, pd.DataFrame]:
        """The predicted random effects, as a frame (level by column) for each group name."""
        return self._whole.spec.labels.by_group(self._whole.effects)

    @property
    def re_weights(self) -> dict[str, pd.DataFrame]:
        """The robustness weights of the random effects, laid out like `ranef`."""
        return self._whole.spec.labels.by_group(self._whole.block_weights)

    @property
    def fittedvalues(self) -> Array:
        """The fitted values, with the random effects and the offset."""
        return self._whole.fitted.copy()

    @property
    def resid(self) -> Array:
        """The response minus `fittedvalues`."""
        return self._whole.design.endog - self._whole.fitted

    @property
    def resid_normalized(self) -> Array:
        """`resid` after whitening, with variance near 1. The robustness weights are of these.

        Under a `corr_formula`, a row's is the part that the earlier rows of its series do not
        predict. A robust fit puts an isolated outlier last, so that it predicts no other row.
        """
        return self._whole.standardised.copy()

    @property
    def residual_sd(self) -> Array:
        """The standard deviation of each row's error, by `sigma_formula` and the prior weights."""
        design = self._whole.design
        return np.sqrt(self.scale * design.residual.variances) * np.ones(design.nobs)

    @property
    def sigma_params(self) -> pd.Series:
        """The coefficients of log sigma: the intercept, and the columns of `sigma_formula`.

        Their exponentials are ``sqrt(scale)`` and the ratios of sigma. The coefficient of
        ``np.log(x)`` is the power of x. ``corr_formula="us(...)"`` adds its visits.
        """
        values = np.append(np.log(self._fit.estimates.sigma), self._fit.residual.delta)
        return pd.Series(values, ["Intercept", *self._fit.spec.residual.scale_names])

    @property
    def corr_params(self) -> pd.Series:
        """The correlations of `corr_formula`: "rho", or one for each lag or pair of visits.

        The rho of ``ar1`` is that at a gap of 1. Without a `corr_formula` there are none.
        """
        names = self._fit.spec.residual.correlation_names
        return pd.Series(self._fit.residual.correlations, names, float, copy=True)

    @property
    def weights(self) -> Array:
        """The robustness weight of each row, from 0 to 1."""
        return self._whole.row_weights.copy()

    @property
    def design_weights(self) -> Array:
        """The Mallows weight of each row; 1 unless `design_weights` was passed to `fit`."""
        nobs, weights = self._whole.design.nobs, self._whole.method.design_weights
        return np.ones(nobs) if weights is None else weights.copy()

    @property
    def reliability(self) -> pd.Series:
        """By group name, the share of a random effect's variance that the data reveal.

        It is that of the weakest term and direction. Below 0.6, "DAStau" understates variances.
        """
        return pd.Series(self._reliability, dtype=float, name="reliability")

    @cached_property
    def _reliability(self) -> dict[str, float]:
        return self._fit.reliability

    @property
    def ransac(self) -> RansacDiagnostics | None:
        """The diagnostics of the RANSAC start, or None if there was none."""
        record = self._fit.ransac
        return RansacDiagnostics._from_record(record, self._fit.spec.exog_names) if record else None

    @property
    def llf(self) -> float:
        """The log-likelihood, or restricted log-likelihood, of a classical fit."""
        if self._fit.estimates.llf is None and self._fit.method.classical:
            raise AttributeError(str(NeedsExactSolverError("the likelihood")))
        if self._fit.estimates.llf is None:
            raise AttributeError(
                "A robust fit has no likelihood, so llf, aic and bic are not defined. Compare "
                "models with anova(small, large), or use model.fit_classical(reml=False)."
            )
        return self._fit.estimates.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion of a classical fit; NaN under REML, as in MixedLM."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion of a classical fit; NaN under REML."""
        return self._criterion(np.log(self.nobs))

    def _criterion(self, penalty: float) -> float:
        design = self._fit.spec.design
        count = self.k_fe + 1 + design.residual.size + sum(shape_of(t).size for t in design.terms)
        value = float(penalty * count - 2 * self.llf)
        return value if self.method == "ML" else np.nan

    def variance_components(self, std_err: bool = False, *, compact: bool = False) -> pd.DataFrame:
        """Tabulate the variances and covariances of the random effects and the residuals.

        Parameters
        ----------
        std_err : bool
            Add the standard errors ``cov_se`` and ``sd_corr_se``. They come from a cluster
            sandwich, so they need many groups. An estimate on the boundary has none.
        compact : bool
            Give each parameter of a ``cs`` or ``ar1`` term one row, as `summary` does: "rho" in
            ``name2`` and, with equal variances, "all" in ``name1``.

        Returns
        -------
        DataFrame
            A row for each variance (``name2`` is empty) and each covariance, and then one for the
            group "Residual". ``cov`` holds the variance or covariance, and ``sd_corr`` the
            standard deviation or correlation. A residual model adds its ratios of sigma and its
            correlations, in ``sd_corr`` of the groups "Residual ratio" and "Residual corr", with
            model-based standard errors.
        """
        return component_table(self._fit, std_err, check_flag("compact", compact))
