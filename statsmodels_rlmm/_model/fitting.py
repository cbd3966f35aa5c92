"""The methods that fit a model, and the checks of their options."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import Model
from statsmodels.robust.norms import RobustNorm

from .._estimator.automatic import MOST_DASTAU_ROWS
from .._estimator.method import Method
from .._estimator.starts.ransac import Ransac
from .._fit.covariance import Covariance, choose_df, choose_sandwich
from .._fit.foreign import as_fit
from .._fit.running import Start, read_design_weights, run
from .._results.results import RobustMixedLMResultsWrapper, wrap_results
from .._solver.ordering import SOLVERS
from .._spec.specification import Specification
from .._utils.messages import warn
from .._utils.options import (
    check_choice,
    check_count,
    check_flag,
    check_fraction,
    check_keywords,
    check_rng,
)
from ..norms._settings import PerGroup, least_squares, resolve_norms


class FitMethods(Model):
    """The two ways to fit `RobustMixedLM`."""

    _spec: Specification

    def fit(
        self,
        method: str = "auto",
        *,
        setting: str = "RSEn",
        rho_e: RobustNorm | None = None,
        rho_b: PerGroup = None,
        rho_sigma_e: RobustNorm | None = None,
        rho_sigma_b: PerGroup = None,
        design_weights: Any = None,
        size_obr: bool = False,
        integration: str | None = None,
        start_params: Any = None,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        maxiter: int = 300,
        tol: float = 1e-7,
        rng: Any = None,
        disp: bool = False,
        df_method: str | None = None,
        solver: str = "auto",
        **unknown: Any,
    ) -> RobustMixedLMResultsWrapper:
        """Fit the model by the Robust Scoring Equations.

        Parameters
        ----------
        method : {"auto", "DASscore", "DAStau", "DASvar"}
            How the variance equations are made consistent. "DAStau" and its cheaper approximation
            "DASvar" are robustlmm's; they understate a variance when each group says little about
            its effect. "DASscore" is this package's own modification, which does not. "auto"
            is DASscore beyond 10,000 rows. Up to there it returns DAStau's fit, unless the groups
            are that weak and DASscore's differs.
        setting : {"RSEn", "RSEmm", "RSEa", "RSEhb"}
            The default norms. "RSEn" is smoothed Huber throughout. "RSEmm", this package's own
            unpublished estimator, rejects gross errors and fits the rest by DASscore. It withstands
            up to 30% of them if each coefficient keeps a good majority of its rows. "RSEa" gives
            up some robustness of the variances for efficiency. "RSEhb" redescends without
            rejecting, and is less efficient than "RSEmm"; it starts from "robust".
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
        integration : {"hermite", "accurate"}, optional
            DAStau's quadrature. "hermite" reproduces robustlmm, and inflates the residual
            standard deviation by up to 2% when groups are long. It is the default. DASscore is
            always accurate.
        start_params : results, array_like, "ransac", Ransac or "robust", optional
            An earlier fit of this model (by MixedLM too), values of the fixed effects, the RANSAC
            search, or an S-estimate of the fixed part. The default is REML. The start matters for
            redescending norms.
        cov_type : {"nonrobust", "cluster"}
            The covariance of the fixed effects: model-based, or the cluster sandwich.
        cov_kwds : dict, optional
            ``groups`` and ``correction``, as in `RobustMixedLMResults.get_robustcov_results`.
        use_t : bool, optional
            Use t and F distributions, as is advisable below 50 groups. The default is False,
            unless `df_method` is given.
        maxiter : int
            The most iterations.
        tol : float
            The relative accuracy of the standard deviations. It is free of the data's units.
        rng : int or numpy.random.Generator, optional
            Seeds the random starts and "mcd". The default is a fixed seed.
        disp : bool
            Print a line for each iteration.
        df_method : {"satterthwaite", "kenward-roger", "sandwich"}, optional
            The degrees of freedom; giving it implies ``use_t=True``. "satterthwaite" takes them
            from the model, as lmerTest does. "kenward-roger" also enlarges the standard errors.
            "sandwich" is robustlmm's, and needs many groups. It is the default if `method` is
            "DAStau" or "DASvar"; otherwise "satterthwaite" is.
        solver : {"auto", "exact", "iterative"}
            How crossed factors are solved for. "exact" takes up to 10,000 fixed and crossed effects
            besides those of the largest factor. "iterative" has no limit and is faster from a few
            thousand on, but is approximate and gives no likelihood. "auto" is exact within the
            limit. A model without crossed factors is always solved exactly.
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
        check_choice("method", method, ("auto", "DASscore", "DAStau", "DASvar"))
        groups, dims = [t.group for t in spec.terms], [len(t.columns) for t in spec.terms]
        given = rho_e, rho_b, rho_sigma_e, rho_sigma_b
        counts = [spec.design.nobs, *(term.n_blocks for term in spec.design.terms)]
        norms = resolve_norms(setting, *given, groups, dims, counts)
        if norms.rejects:
            if method not in ("auto", "DASscore"):
                raise ValueError(f"setting='RSEmm' is solved by DASscore; leave out {method=}.")
            if size_obr:
                raise ValueError("size_obr has no effect with setting='RSEmm'.")
            method = "DASscore"
        integration = _read_integration(integration, method, spec.nobs)
        if (size_obr := check_flag("size_obr", size_obr)) and max(dims) == 1:
            raise ValueError("size_obr has no effect without correlated effects, such as (x | g).")
        limits = check_count("maxiter", maxiter), check_fraction("tol", tol)
        disp = check_flag("disp", disp)
        start = _read_start(
            "robust" if start_params is None and setting == "RSEhb" else start_params
        )
        sandwich = choose_sandwich(spec, cov_type, cov_kwds)
        df_of = "DASscore" if spec.design.residual.size else method  # robustlmm's df have no phi
        df_method, use_t = choose_df(df_method, use_t, df_of, sandwich is not None)
        rng = check_rng(0 if rng is None else rng)
        weights = read_design_weights(spec, design_weights, rng)
        solver = check_choice("solver", solver, SOLVERS)
        automatic = method == "auto"
        chosen = Method(method, norms, weights, size_obr, integration, *limits, automatic, solver)
        fit = run(spec, chosen, start, rng, disp)
        return wrap_results(self, Covariance(fit, sandwich, df_method=df_method), use_t)

    def fit_classical(
        self,
        reml: bool = True,
        *,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        maxiter: int = 300,
        df_method: str | None = None,
        solver: str = "auto",
        **unknown: Any,
    ) -> RobustMixedLMResultsWrapper:
        """Fit the model without robustness, as MixedLM and lme4 do.

        Parameters
        ----------
        reml : bool
            Maximise the restricted likelihood, or else the likelihood.
        cov_type, cov_kwds, use_t, maxiter, df_method, solver
            As in `fit`. "kenward-roger" needs REML.
        **unknown
            Any other option is an error that lists the choices.

        Returns
        -------
        RobustMixedLMResults
            The fit. It has `llf`, and all its robustness weights are 1.
        """
        _refuse_unknown(self.fit_classical, unknown)
        name = "REML" if check_flag("reml", reml) else "ML"
        norms = least_squares(len(self._spec.terms))
        solver = check_choice("solver", solver, SOLVERS)
        method = Method(name, norms, maxiter=check_count("maxiter", maxiter), solver=solver)
        sandwich = choose_sandwich(self._spec, cov_type, cov_kwds)
        df_method, use_t = choose_df(df_method, use_t, name, sandwich is not None)
        covariance = Covariance(run(self._spec, method), sandwich, df_method=df_method)
        return wrap_results(self, covariance, use_t)


def _refuse_unknown(function: Callable[..., Any], unknown: Mapping[str, Any]) -> None:
    if "reml" in unknown:
        raise TypeError("A robust fit has no reml option. Use fit_classical(reml=...) for that.")
    if unknown:
        known = list(inspect.signature(function).parameters)[:-1]
        check_keywords(f"{function.__name__}()", unknown, known, TypeError)


def _read_integration(given: str | None, method: str, nobs: int) -> str:
    if given is None:
        return "accurate" if method == "DASscore" else "hermite"
    check_choice("integration", given, ("hermite", "accurate"))
    if (method, given) in (("DASvar", "accurate"), ("DASscore", "hermite")):
        raise ValueError(f"integration has no effect with {method!r}; use method='DAStau'.")
    if (method, given) == ("auto", "hermite") and nobs > MOST_DASTAU_ROWS:
        warn("integration has no effect on DASscore, the default here; add method='DAStau'.")
    return given


def _read_start(given: Any) -> Start:
    if given is None or isinstance(given, Ransac):
        return given
    if isinstance(given, str):
        check_choice("start_params", given, ("ransac", "robust"))
        return Ransac() if given == "ransac" else given
    if pd.api.types.is_list_like(given) and np.asarray(given).dtype.kind in "iuf":
        return np.array(given, dtype=float)
    return as_fit(
        given, "start_params, unless it is 'ransac' or 'robust',", estimates_only=True
    ).whole
