"""Wald tests and intervals, in which every contrast has its own degrees of freedom."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import linalg, stats
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from ..._design import Array
from ..._inference.satterthwaite import Df
from ..._utils.compat import PicklableTerm
from ..._utils.messages import listing, warn
from ..._utils.options import check_fraction
from ..base import BaseResults


class HypothesisMethods(BaseResults):
    """The tests of `LikelihoodModelResults`, with their signatures."""

    @property
    def df_method(self) -> str:
        """The source of the degrees of freedom: "satterthwaite", "kenward-roger" or "sandwich".

        It concerns the model-based covariance. A cluster sandwich has its own degrees of freedom.
        """
        return self._covariance.df_method

    def df_satterthwaite(self, r_matrix: Any = None) -> Array | pd.Series:
        """Compute the degrees of freedom that ``use_t=True`` gives each contrast.

        Parameters
        ----------
        r_matrix : array_like, str or tuple, optional
            Contrasts, as for `t_test`. The default is one for each fixed effect.

        Returns
        -------
        Series or ndarray
            One value for each contrast.

        Notes
        -----
        With the model-based covariance these are the ones of `df_method`. With a cluster sandwich
        they are Bell and McCaffrey's under "CR2" and "CR3", and otherwise the number of clusters
        minus one.
        """
        if r_matrix is None:
            return self.model.data.wrap_output(self._coefficient_df.copy(), "columns")
        return self._covariance.df(self._constraints(r_matrix)[0])

    @cached_property
    def _coefficient_df(self) -> Array:
        return self._covariance.df(np.eye(self.k_fe))

    def _distribution(self) -> Any:
        return stats.t(self._coefficient_df) if self.use_t else stats.norm

    @property
    def pvalues(self) -> Array:
        """The two-sided p-values of the fixed effects."""
        return 2 * self._distribution().sf(np.abs(self.tvalues))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Compute Wald intervals for the fixed effects.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame or ndarray
            The lower and upper limits.
        """
        reach = self._distribution().isf(check_fraction("alpha", alpha) / 2) * self.bse
        return np.column_stack([self.params - reach, self.params + reach])

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each of the linear hypotheses ``R params = q`` on its own.

        Parameters
        ----------
        r_matrix : array_like, str or tuple
            R, a text such as ``"x1 = x2, x3 = 1"``, or the pair ``(R, q)``.
        cov_p : array_like, optional
            Another covariance of the fixed effects.
        use_t : bool, optional
            Use the t distribution with `df_satterthwaite`. The default is the results' `use_t`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The effects, their standard errors and the tests.
        """
        contrasts, values = self._constraints(r_matrix)
        effect = contrasts @ self.params
        error = np.sqrt(((contrasts @ self._chosen(cov_p)) * contrasts).sum(1))
        if len(error) == 1:
            error = error[:, None]  # the shape that statsmodels gives a single test
        statistic = (effect - values) / np.where(error > 0, error, np.nan)
        if not (self.use_t if use_t is None else use_t):
            return ContrastResults(
                effect=effect, statistic=statistic, sd=error, distribution="norm"
            )
        df = self._covariance.df(contrasts)
        return ContrastResults(
            effect=effect, t=statistic, sd=error, df_denom=df if len(df) > 1 else float(df[0])
        )

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test the linear hypotheses ``R params = q`` jointly.

        Parameters
        ----------
        r_matrix : array_like, str or tuple
            As for `t_test`.
        cov_p : array_like, optional
            Another covariance of the fixed effects.
        invcov : array_like, optional
            The inverse covariance of the contrasts.
        use_f : bool, optional
            Use the F distribution, not chi-squared. The default is the results' `use_t`.
        df_constraints : int, optional
            The numerator degrees of freedom. The default is the rank of the hypotheses.
        scalar : bool
            Give the statistic as a number, not as a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The test.
        """
        contrasts, values = self._constraints(r_matrix)
        gap = contrasts @ self.params - values
        df_of = self._covariance.df if (self.use_t if use_f is None else use_f) else None
        matrix = self._chosen(cov_p)
        return joint_test(contrasts, gap, matrix, df_of, invcov, df_constraints, scalar)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test, for each term of the fixed part, that all its coefficients are zero.

        Parameters
        ----------
        skip_single : bool
            Leave out terms with one coefficient.
        extra_constraints : list of (str, array_like), optional
            Further named hypotheses.
        combine_terms : list of str, optional
            For each text, also test together all terms whose name contains it.
        scalar : bool
            As for `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has a row for each test.
        """
        identity = np.eye(self.k_fe)
        terms = {name: identity[span] for name, span in self._fit.spec.fixed.term_slices.items()}
        tests = [(name, rows) for name, rows in terms.items() if len(rows) > 1 or not skip_single]
        for text in combine_terms or ():
            if not (matching := [rows for name, rows in terms.items() if text in name]):
                raise ValueError(f"No term contains {text!r}; the terms are {listing(terms)}.")
            tests.append((text, np.vstack(matching)))
        tests += extra_constraints or ()
        table = []
        for _, rows in tests:
            test = self.wald_test(rows, scalar=scalar)
            df = [test.df_num, test.df_denom] if self.use_t else [test.df_denom]
            table.append([test.statistic, test.pvalue[()], *df])
        columns = ["statistic", "pvalue", "df_constraint", "df_denom"][: 3 + self.use_t]
        frame = pd.DataFrame(table, [name for name, _ in tests], columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=frame)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare every pair of levels of a categorical main effect.

        Parameters
        ----------
        term_name : str
            The term, as written in the formula.
        method : str or list of str
            Adjustments of `statsmodels.stats.multitest.multipletests`.
        alpha : float
            The level at which to reject.
        factor_labels : list of str, optional
            Other names for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            Its ``result_frame`` has a row for each pair.

        See Also
        --------
        marginal_means : Comparisons that average over interactions.
        """
        fixed = self._fit.spec.fixed
        info = fixed.design_info
        choices = {
            term.name(): (term, codings[0].contrast_matrices[term.factors[0]].matrix)
            for term, codings in (info.term_codings.items() if info else ())
            if len(term.factors) == 1 and codings and codings[0].contrast_matrices
        }
        if term_name not in choices:
            raise ValueError(f"term_name must be a categorical main effect: {list(choices)}.")
        term, coding = choices[term_name]
        levels = info.factor_infos[term.factors[0]].categories
        if factor_labels is not None and len(factor_labels) != len(levels):
            raise ValueError(f"factor_labels needs {len(levels)} labels.")
        levels = levels if factor_labels is None else list(factor_labels)
        first, second = np.array(list(combinations(range(len(levels)), 2))).T
        full = np.zeros((len(first), len(fixed.full_names)))
        full[:, info.term_slices[term]] = coding[second] - coding[first]
        labels = [f"{levels[j]}-{levels[i]}" for i, j in zip(first, second, strict=True)]
        contrasts = full[:, fixed.kept]
        if not fixed.estimable(full).all():
            warn(f"Some comparisons of {term_name!r} take the dropped columns' effects as zero.")
        frame = t_test_multi(self, contrasts, method, alpha, contrast_names=labels)
        return MultiCompResult(
            result_frame=frame,
            contrasts=contrasts,
            term=PicklableTerm(term.factors),
            contrast_labels=labels,
            term_encoding_matrix=coding,
        )

    def _chosen(self, cov_p: Any) -> Array:
        return self._covariance.matrix if cov_p is None else np.asarray(cov_p, dtype=float)

    def _constraints(self, r_matrix: Any) -> tuple[Array, Array]:
        """Read hypotheses with patsy, whichever formula engine statsmodels is set to."""
        spec = self._fit.spec
        if isinstance(r_matrix, tuple) and len(r_matrix) == 2:
            r_matrix = (_in_order(r_matrix[0], spec.exog_names), r_matrix[1])
        else:
            r_matrix = _in_order(r_matrix, spec.exog_names)
        try:
            constraints = patsy.DesignInfo(spec.exog_names).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError) as error:
            dropped = (
                f" Dropped as aliased: {spec.dropped_columns}." if spec.dropped_columns else ""
            )
            raise ValueError(
                f"Cannot read the hypothesis: {error}\n"
                f"The {self.k_fe} fixed effects are {listing(spec.exog_names, 30)}.{dropped}"
            ) from None
        if not (np.isfinite(constraints.coefs).all() and np.isfinite(constraints.constants).all()):
            raise ValueError("The hypothesis must hold finite numbers only.")
        return constraints.coefs, constraints.constants[:, 0]


def joint_test(
    contrasts: Array,
    gap: Array,
    matrix: Array,
    df_of: Df | None,
    invcov: Any = None,
    df_constraints: int | None = None,
    scalar: bool = True,
) -> ContrastResults:
    """Test that the `gap` of some contrasts is zero: by F if they have degrees of freedom.

    `matrix` and `df_of` are those of a `Covariance`.
    """
    covariance = contrasts @ matrix @ contrasts.T
    kept = _independent(covariance)
    covariance = covariance[np.ix_(kept, kept)]
    if invcov is None:
        errors = np.sqrt(np.diag(covariance))
        scaled = gap[kept] / errors
        statistic = scaled @ np.linalg.solve(covariance / np.outer(errors, errors), scaled)
    else:
        statistic = gap @ np.asarray(invcov) @ gap
    statistic = float(statistic) if scalar else np.array([[statistic]])
    count = df_constraints or len(kept)
    if df_of:
        factor, df = df_of.joint(contrasts[kept], covariance)
        return ContrastResults(F=factor * statistic / count, df_denom=df, df_num=count)
    return ContrastResults(statistic=statistic, df_denom=count, distribution="chi2")


def _in_order(contrasts: Any, names: list[str]) -> Any:
    """Match labelled contrasts to the fixed effects by name; numbered ones go by position."""
    if not isinstance(contrasts, pd.DataFrame | pd.Series):
        return contrasts
    labels = contrasts.keys()
    if set(labels) == set(names):
        return np.asarray(contrasts[names])
    if labels.dtype.kind != "i":
        raise ValueError(
            f"The hypothesis has the labels {listing(labels)}, but the fixed effects are "
            f"{listing(names, 30)}. Pass an array to match them by position."
        )
    return np.asarray(contrasts)


def _independent(covariance: Array) -> Array:
    """Return the positions of a largest independent set of contrasts, whatever their units."""
    errors = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    upper, order = linalg.qr(covariance / np.outer(errors, errors), mode="r", pivoting=True)
    rank = int((np.abs(np.diag(upper)) > 1e-13).sum())
    if rank == 0:
        raise ValueError("The hypothesis has variance zero, so it cannot be tested.")
    if rank < len(order):
        warn(f"The covariance of the {len(order)} constraints has rank {rank}; testing that many.")
    return np.sort(order[:rank])
