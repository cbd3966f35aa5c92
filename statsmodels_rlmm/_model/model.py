"""The robust linear mixed model."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import patsy

from .._design import Array
from .._spec.formula.namespace import capture
from .._spec.model_data import model_data
from .._spec.sources.from_arrays import from_arrays
from .._spec.sources.from_formula import from_formula
from .._spec.sources.from_mixedlm import from_mixedlm, warn_of_constraints
from .._spec.specification import Specification
from .._utils.sparse_matrix import SparseMatrix
from .conventions import Conventions, SameModel


class RobustMixedLM(Conventions):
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
    use_sqrt : bool
        Accepted for code written for MixedLM, and without effect.
    missing : {"none", "drop", "raise"}
        With "drop", rows with a missing value in any input are left out. Otherwise a missing
        value is an error.
    weights : array_like, optional
        Prior weights: a row's error variance is ``scale / weight``. Rows with weight zero are
        left out.
    offset : array_like, optional
        A known part of the mean.
    formula : str, optional
        Without effect. statsmodels' tools pass it when they build a model again.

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
        use_sqrt: bool = True,
        missing: str = "none",
        *,
        weights: Any = None,
        offset: Any = None,
        formula: str | None = None,
    ) -> None:
        if isinstance(groups, SameModel):
            self._attach(groups.with_arrays(endog, exog))
            return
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
        if isinstance(spec.design.exog, SparseMatrix):  # then they are built on first use
            del self.exog, self.data.exog
        self.nobs = spec.nobs
        self.k_fe = len(spec.exog_names)
        self.weights = spec.design.residual.weights if spec.has_data else None
        self.offset = spec.design.offset if spec.has_data else None
        if spec.fixed_formula is not None:
            self.formula = spec.fixed_formula

    @cached_property
    def exog(self) -> Array:
        """The fixed-effect matrix. With hundreds of dummies it is built only when asked for."""
        return self.data.exog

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
        use_sparse: bool = False,
        missing: str = "drop",
        *,
        groups: Any = None,
        weights: Any = None,
        offset: Any = None,
        eval_env: Any = 0,
        sigma_formula: str | None = None,
        corr_formula: str | None = None,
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
        use_sparse : bool
            Accepted for code written for MixedLM. The random effects are always sparse.
        missing : {"drop", "raise", "none"}
            With "drop", rows with a missing value in any input are left out. Otherwise a
            missing value is an error.
        groups : str or array_like, optional
            Instead of bar terms: the group labels, or the name of their column.
        weights : str or array_like, optional
            Prior weights: a row's error variance is ``scale / weight``. Rows with weight zero
            are left out.
        offset : str or array_like, optional
            A known part of the mean. A named column is also read from new data in predictions.
        eval_env : int, dict or patsy.EvalEnvironment
            Where to find names that are not columns: that many frames above the caller, or in
            the given namespace. With -1, only NumPy (as ``np``) and patsy's functions are known.
        sigma_formula : str, optional
            Terms in which the logarithm of the errors' standard deviation is linear, such as
            ``"sex + np.log(size)"``. With this or `corr_formula`, random effects are optional.
        corr_formula : str, optional
            The correlation of the errors within each series. ``"ar1(year | firm)"`` is rho to the
            power of the gap: numbers and dates are times, and a factor counts its levels.
            ``"us(visit | id)"`` is any covariance of at most 20 visits. ``"cs(visit | id)"`` is one
            correlation and ``"toep(visit | id)"`` one for each lag, of at most 50 visits. A series
            may be a combination, ``a:b`` or ``a/b``. Without the bar, all rows are one series.

        Returns
        -------
        RobustMixedLM
            The model, ready to fit.

        Notes
        -----
        A formula runs Python code, so use only formulas that you trust. A Series given for
        `groups`, `weights`, `offset` or `subset` is matched to the data by its index.
        """
        if isinstance(groups, SameModel):
            # Mediation asks for the columns at a constant exposure. They are not for fitting.
            model = cls._from_spec(groups.spec.without_data())
            model.exog = groups.spec.new_rows(data, use_offset=False).exog
            return model
        spec = from_formula(
            formula,
            data,
            capture(eval_env),
            re_formula=re_formula,
            vc_formula=vc_formula,
            sigma_formula=sigma_formula,
            corr_formula=corr_formula,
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

    def __reduce__(self) -> tuple[Any, ...]:
        from .._saved import reduce

        return reduce(self)


def rlmm(
    formula: str,
    data: Any,
    re_formula: str | None = None,
    vc_formula: Mapping[str, str] | None = None,
    subset: Any = None,
    use_sparse: bool = False,
    missing: str = "drop",
    *,
    groups: Any = None,
    weights: Any = None,
    offset: Any = None,
    eval_env: Any = 0,
    sigma_formula: str | None = None,
    corr_formula: str | None = None,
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
        sigma_formula=sigma_formula,
        corr_formula=corr_formula,
    )


rlmm.__doc__ = inspect.cleandoc(RobustMixedLM.from_formula.__doc__ or "")
