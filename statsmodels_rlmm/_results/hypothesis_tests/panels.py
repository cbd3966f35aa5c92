"""Hausman's test of random against fixed effects, in Mundlak's form."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._design import Array
from ..._fit.covariance import Covariance
from ..._fit.running import run
from ..._postestimation.mundlak import own_contrasts, warn_of_unpaired, with_group_means
from ..._utils.options import check_choice
from ..base import BaseResults
from .hypotheses import joint_test


@dataclass(frozen=True, eq=False, repr=False)
class HausmanTest:
    """What `RobustMixedLMResults.hausman_test` returns.

    Attributes
    ----------
    statistic, pvalue : float
        The joint test: chi-squared, or F under ``use_t=True``.
    df : int
        The number of hypotheses.
    df_denom : float
        The denominator degrees of freedom of F; infinite for chi-squared.
    table : DataFrame
        For each predictor: its ``within`` and ``between`` effects, and the ``difference``
        (between minus within) with its ``std_err`` and ``pvalue``.
    group : str
        The grouping factor.
    """

    statistic: float
    pvalue: float
    df: int
    df_denom: float
    table: pd.DataFrame
    group: str

    def __repr__(self) -> str:
        name = (
            f"chi2({self.df})" if np.isinf(self.df_denom) else f"F({self.df}, {self.df_denom:.1f})"
        )
        return (
            f"Hausman test (Mundlak) of equal effects within and between {self.group}\n"
            f"{name} = {self.statistic:.2f}, p = {self.pvalue:.3g}\n"
            + self.table.to_string(float_format="{:.4f}".format)
        )


class PanelMethods(BaseResults):
    """Tests for panel data."""

    def hausman_test(self, group: str | None = None) -> HausmanTest:
        """Test that the predictors are uncorrelated with the groups' effects (Mundlak's form).

        A small p-value says that their effects within and between the groups differ. Then report
        the within effects, which are those of the fixed-effects estimator.

        Parameters
        ----------
        group : str, optional
            A key of `ngroups`. The default is the first that the model has group means for, or
            else the first.

        Returns
        -------
        HausmanTest
            It has ``statistic``, ``pvalue`` and a ``table`` by predictor.

        Notes
        -----
        If the model has group means, as in ``within(x, g) + between(x, g)`` or
        ``x + between(x, g)``, those predictors are tested. Otherwise it is fitted again, in the
        same way, with the group means of all columns that vary both within and between groups.
        With means at several levels, the within effect is that between the next finer groups.

        The test uses the results' covariance type and `use_t`. With ``cov_type="cluster"`` it
        also holds under heteroskedasticity and serial correlation.
        """
        fit, covariance = self._fit, self._covariance
        groups = [name for name, own in self._fit.spec.groupings.items() if own.n_levels > 1]
        if not groups:
            raise ValueError("hausman_test needs a grouping factor, as in (1 | g).")
        if group is not None:
            groups = [check_choice("group", group, groups)]
        # A model's own means are those of all its rows, also of any that RSEmm rejected.
        spec = fit.whole.spec if fit.whole.spec.exog_names == fit.spec.exog_names else fit.spec
        for group in groups:
            if pairs := own_contrasts(spec, group):
                break
        else:
            group = groups[0]
            spec, pairs = with_group_means(fit.spec, group)
            # DASscore stays. The means may leave too little variance between groups for DAStau.
            method = replace(
                fit.method, automatic=fit.method.automatic and not fit.method.has_scores
            )
            fit = run(spec, method, fit.start)
            covariance = covariance.of_refit(fit)
        warn_of_unpaired(spec, group, pairs)
        return _test(covariance, pairs, group, self.use_t)


def _test(covariance: Covariance, pairs: dict[str, Array], group: str, use_t: bool) -> HausmanTest:
    within, between = np.swapaxes(list(pairs.values()), 0, 1)
    fixed, df_of = covariance.fit.estimates.fixed, covariance.df if use_t else None
    contrasts = between - within
    gaps = contrasts @ fixed
    joint, *singles = (
        joint_test(contrasts[rows], gaps[rows], covariance.matrix, df_of)
        for rows in (slice(None), *np.arange(len(gaps))[:, None])
    )
    columns = {
        "within": within @ fixed,
        "between": between @ fixed,
        "difference": gaps,
        "std_err": np.sqrt(((contrasts @ covariance.matrix) * contrasts).sum(1)),
        "pvalue": [float(each.pvalue) for each in singles],
    }
    df, df_denom = (joint.df_num, joint.df_denom) if use_t else (joint.df_denom, np.inf)
    table = pd.DataFrame(columns, list(pairs))
    return HausmanTest(float(joint.statistic), float(joint.pvalue), int(df), df_denom, table, group)
