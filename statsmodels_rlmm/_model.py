"""The robust linear mixed model."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import Model
from statsmodels.robust.norms import RobustNorm

from ._design import Array
from ._estimator.method import Method
from ._estimator.ransac import Ransac
from ._fitting import Start, read_design_weights, run
from ._foreign import as_fit
from ._inference.covariance import Covariance, choose_sandwich
from ._options import (
    check_choice,
    check_count,
    check_flag,
    check_fraction,
    check_keywords,
    check_rng,
)
from ._results.results import RobustMixedLMResultsWrapper, wrap_results
from ._spec.from_arrays import from_arrays
from ._spec.from_formula import from_formula
from ._spec.from_mixedlm import from_mixedlm, warn_of_constraints
from ._spec.model_data import model_data
from ._spec.namespace import capture
from ._spec.specification import Specification
from .norms._settings import PerGroup, least_squares, resolve_norms


class RobustMixedLM(Model):
    """Linear mixed model that resists outlying rows and outlying groups.

    The arguments mean what they do in `statsmodels.regression.mixed_linear_model.MixedLM`.
    Most models are easier to write with `from_formula`.

    Parameters
    ----------
    endog : array_like
        The response, one value per row.
    exog : array_like
        The fixed-effect columns. No intercept is added. Columns that are combinations of
        earlier ones are dropped with a warning.
    groups : array_like
        The group label of each row.
    exog_re : array_like, optional
        Columns with correlated random effects in each group. The default is a random
        intercept, unless `exog_vc` is given.
    exog_vc : VCSpec, optional
        Variance components, each with one matrix per group in the sorted order of the labels.
    weights : array_like, optional
        Prior weights: a row's error variance is ``scale / weight``. Rows with weight zero are
        left out.
    offset : array_like, optional
        A known part of the mean.
    missing : {"none", "drop", "raise"}
        With "drop", rows with a missing value in any input are left out. Otherwise a missing
        value is an error.

    Attributes
    ----------
    endog, exog : ndarray
        The response and the fixed-effect columns, on the rows that the model uses.
    weights, offset : ndarray or None
        The prior weights and the offset on those rows.
    nobs : int
        The number of those rows.
    formula : str
        The formula without its bar terms. Only models built from a formula have it.

    See Also
    --------
    rlmm : Build the model from a formula.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        exog_re: Any = None,
        exog_vc: Any = None,
        *,
        weights: Any = None,
        offset: Any = None,
        missing: str = "none",
    ) -> None:
        self._attach(
            from_arrays(
                endog,
                exog,
                groups,
                exog_re,
                exog_vc,
                weights=weights,
                offset=offset,
                missing=missing,
            )
        )

    def _attach(self, spec: Specification) -> None:
        self._spec = spec
        super().__init__(spec.design.endog, spec.design.exog)
        self.nobs = spec.nobs
        self.k_fe = len(spec.exog_names)
        self.weights = spec.design.weights if spec.has_data else None
        self.offset = spec.design.offset if spec.has_data else None
        if spec.fixed_formula is not None:
            self.formula = spec.fixed_formula

    def _handle_data(self, *args: Any, **kwargs: Any) -> Any:
        return model_data(self._spec)

    @classmethod
    def _from_spec(cls, spec: Specification) -> RobustMixedLM:
        model = cls.__new__(cls)
        model._attach(spec)
        return model

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        re_formula: str | None = None,
        vc_formula: Mapping[str, str] | None = None,
        subset: Any = None,
        *,
        groups: Any = None,
        weights: Any = None,
        offset: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> RobustMixedLM:
        """Build a model from a formula, in lme4's spelling or in MixedLM's.

        Parameters
        ----------
        formula : str
            A patsy formula, to which random effects may be added as bar terms: ``(1 | g)``,
            ``(x | g)``, uncorrelated ``(x || g)``, nested ``(1 | a/b)``, combined ``(1 | a:b)``,
            or structured ``diag(...)``, ``cs(...)`` and ``ar1(...)``. The structures take
            ``hom=True`` for equal variances, which is the default only for ``ar1``.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns.
        re_formula : str, optional
            Instead of bar terms: the correlated random effects of `groups`. The default is an
            intercept, unless `vc_formula` is given.
        vc_formula : dict of str, optional
            Instead of bar terms: variance components by name, evaluated within each group.
        subset : array_like or str, optional
            The rows to use, as a boolean mask, a boolean column's name or index labels.
        groups : str or array_like, optional
            Instead of bar terms: the group labels, or the name of their column.
        weights : str or array_like, optional
            Prior weights: a row's error variance is ``scale / weight``. Rows with weight zero
            are left out.
        offset : str or array_like, optional
            A known part of the mean. A named column is also read from new data in predictions.
        missing : {"drop", "raise", "none"}
            With "drop", rows with a missing value in any input are left out. Otherwise a
            missing value is an error.
        eval_env : int, dict or patsy.EvalEnvironment
            Where to find names that are not columns: that many frames above the caller, or in
            the given namespace. With -1, only NumPy (as ``np``) and patsy's functions are known.

        Returns
        -------
        RobustMixedLM
            The model, ready to fit.

        Notes
        -----
        A formula runs Python code, so use only formulas that you trust. A Series given for
        `groups`, `weights`, `offset` or `subset` is matched to the data by its index.
        """
        spec = from_formula(
            formula,
            data,
            capture(eval_env),
            re_formula=re_formula,
            vc_formula=vc_formula,
            subset=subset,
            groups=groups,
            weights=weights,
            offset=offset,
            missing=missing,
        )
        return cls._from_spec(spec)

    @classmethod
    def from_mixedlm(cls, model_or_results: Any) -> RobustMixedLM:
        """Build the robust counterpart of a `MixedLM`, on the same rows and with its names.

        Parameters
        ----------
        model_or_results : MixedLM or MixedLMResults
            Built from a formula or from arrays.

        Returns
        -------
        RobustMixedLM
            The model, ready to fit.
        """
        warn_of_constraints(model_or_results)
        return cls._from_spec(from_mixedlm(model_or_results, capture(0)))

    def fit(
        self,
        method: str = "DAStau",
        *,
        setting: str = "RSEn",
        rho_e: RobustNorm | None = None,
        rho_b: PerGroup = None,
        rho_sigma_e: RobustNorm | None = None,
        rho_sigma_b: PerGroup = None,
        design_weights: Any = None,
        size_obr: bool = False,
        integration: str = "hermite",
        start_params: Any = None,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
        maxiter: int = 300,
        tol: float = 1e-7,
        rng: Any = None,
        disp: bool = False,
        **unknown: Any,
    ) -> RobustMixedLMResultsWrapper:
        """Fit the model by the Robust Scoring Equations.

        Parameters
        ----------
        method : {"DAStau", "DASvar"}
            How the variance equations are made consistent: by numerical integration, or by a
            cheaper approximation.
        setting : {"RSEn", "RSEa", "RSEhb"}
            The default norms. "RSEn" is smoothed Huber throughout. "RSEa" gives up some
            robustness of the variances for efficiency. "RSEhb" redescends and resists heavy
            contamination; it starts from "robust".
        rho_e, rho_sigma_e : RobustNorm, optional
            The norms of the residuals, in the equations of the effects and of the scale.
        rho_b, rho_sigma_b : RobustNorm or dict, optional
            The norms of the random effects, in the equations of the effects and of their
            covariances. A dict gives them by group name.
        design_weights : str or array_like, optional
            Mallows weights in (0, 1] against leverage points, a column that holds them, or "mcd"
            to derive them from robust distances of the continuous predictors.
        size_obr : bool
            Use the optimal bias-robust weight for the size of covariance blocks.
        integration : {"hermite", "accurate"}
            DAStau's quadrature. "hermite" reproduces robustlmm, and inflates the residual
            standard deviation by up to 2% when groups are long. "accurate" does not.
        start_params : results, array_like, "ransac", Ransac or "robust", optional
            An earlier fit of this model (by MixedLM too), values of the fixed effects, the RANSAC
            search, or an S-estimate of the fixed part. The default is REML. The start matters for
            redescending norms.
        cov_type : {"nonrobust", "cluster"}
            The covariance of the fixed effects: model-based, or the cluster sandwich.
        cov_kwds : dict, optional
            ``groups`` and ``correction``, as in `RobustMixedLMResults.get_robustcov_results`.
        use_t : bool
            Use t and F distributions, with Satterthwaite's degrees of freedom.
        maxiter : int
            The most iterations.
        tol : float
            The relative accuracy of the standard deviations. It is free of the data's units.
        rng : int or numpy.random.Generator, optional
            Seeds the random starts and "mcd". The default is a fixed seed.
        disp : bool
            Print a line for each iteration.
        **unknown
            Any other option is an error that lists the choices.

        Returns
        -------
        RobustMixedLMResults
            The fit. If it did not converge, a `ConvergenceWarning` is issued too.

        See Also
        --------
        fit_classical : REML or maximum likelihood.
        statsmodels_rlmm.norms : The norms, and how to tune them.
        """
        _refuse_unknown(self.fit, unknown)
        spec = self._spec
        check_choice("method", method, ("DAStau", "DASvar"))
        check_choice("integration", integration, ("hermite", "accurate"))
        groups, dims = [t.group for t in spec.terms], [len(t.columns) for t in spec.terms]
        norms = resolve_norms(setting, rho_e, rho_b, rho_sigma_e, rho_sigma_b, groups, dims)
        if integration == "accurate" and method == "DASvar":
            raise ValueError("integration has no effect with 'DASvar'; use method='DAStau'.")
        if (size_obr := check_flag("size_obr", size_obr)) and max(dims) == 1:
            raise ValueError("size_obr has no effect without correlated effects, such as (x | g).")
        limits = check_count("maxiter", maxiter), check_fraction("tol", tol)
        use_t, disp = check_flag("use_t", use_t), check_flag("disp", disp)
        start = _read_start(
            "robust" if start_params is None and setting == "RSEhb" else start_params
        )
        sandwich = choose_sandwich(spec, cov_type, cov_kwds)
        rng = check_rng(0 if rng is None else rng)
        weights = read_design_weights(spec, design_weights, rng)
        fit = run(
            spec, Method(method, norms, weights, size_obr, integration, *limits), start, rng, disp
        )
        return wrap_results(self, Covariance(fit, sandwich), use_t)

    def fit_classical(
        self,
        reml: bool = True,
        *,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
        maxiter: int = 300,
        **unknown: Any,
    ) -> RobustMixedLMResultsWrapper:
        """Fit the model without robustness, as MixedLM and lme4 do.

        Parameters
        ----------
        reml : bool
            Maximise the restricted likelihood, or else the likelihood.
        cov_type, cov_kwds, use_t, maxiter
            As in `fit`.
        **unknown
            Any other option is an error that lists the choices.

        Returns
        -------
        RobustMixedLMResults
            The fit. It has `llf`, and all its robustness weights are 1.
        """
        _refuse_unknown(self.fit_classical, unknown)
        name = "REML" if check_flag("reml", reml) else "ML"
        norms, use_t = least_squares(len(self._spec.terms)), check_flag("use_t", use_t)
        method = Method(name, norms, maxiter=check_count("maxiter", maxiter))
        sandwich = choose_sandwich(self._spec, cov_type, cov_kwds)
        return wrap_results(self, Covariance(run(self._spec, method), sandwich), use_t)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Compute the population mean for given fixed effects.

        Parameters
        ----------
        params : array_like
            The fixed effects.
        exog : array_like or DataFrame, optional
            Rows of the fixed-effect matrix or, for a formula model, new data. The default is the
            model's own rows.

        Returns
        -------
        ndarray
            The mean of each row. It includes the offset for the model's own rows, and for new
            data if the offset is a named column.
        """
        params = np.asarray(params, dtype=float)
        if params.shape != (self.k_fe,):
            raise ValueError(f"params has shape {params.shape}, but needs {self.k_fe} values.")
        if exog is None:
            self._spec.require_data()
        rows = self._spec.design if exog is None else self._spec.new_rows(exog)
        mean = rows.exog @ params
        return mean if rows.offset is None else mean + rows.offset

    def __getstate__(self) -> dict[str, Any]:
        return {"specification": self._spec.state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._attach(Specification.from_state(state["specification"]))


def _refuse_unknown(function: Callable[..., Any], unknown: Mapping[str, Any]) -> None:
    if unknown:
        known = list(inspect.signature(function).parameters)[:-1]
        check_keywords(f"{function.__name__}()", unknown, known, TypeError)


def _read_start(given: Any) -> Start:
    if given is None or isinstance(given, Ransac):
        return given
    if isinstance(given, str):
        check_choice("start_params", given, ("ransac", "robust"))
        return Ransac() if given == "ransac" else given
    if pd.api.types.is_list_like(given) and np.asarray(given).dtype.kind in "iuf":
        return np.array(given, dtype=float)
    return as_fit(given, "start_params, unless it is 'ransac' or 'robust',", estimates_only=True)


def rlmm(
    formula: str,
    data: Any,
    re_formula: str | None = None,
    vc_formula: Mapping[str, str] | None = None,
    subset: Any = None,
    *,
    groups: Any = None,
    weights: Any = None,
    offset: Any = None,
    missing: str = "drop",
    eval_env: Any = 0,
) -> RobustMixedLM:
    return RobustMixedLM.from_formula(
        formula,
        data,
        re_formula,
        vc_formula,
        subset,
        groups=groups,
        weights=weights,
        offset=offset,
        missing=missing,
        eval_env=patsy.EvalEnvironment([capture(eval_env)]),
    )


rlmm.__doc__ = inspect.cleandoc(RobustMixedLM.from_formula.__doc__ or "")
