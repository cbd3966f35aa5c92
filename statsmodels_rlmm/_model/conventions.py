"""The members that code written for `MixedLM` reads, and those that statsmodels' tools call."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._design import Array
from .._estimator.estimates import Estimates
from .._resampling.schemes import Parametric
from .._spec.specification import Specification
from .._spec.terms.groupings import Grouping
from .._spec.terms.matrix_components import rows_by_group
from .._utils.compat import Refusals
from .fitting import FitMethods


@dataclass(frozen=True, eq=False)
class SameModel:
    """Stands for `groups` where statsmodels builds a model again, as `Mediation` does.

    MixedLM's arguments cannot express crossed or structured terms.
    """

    spec: Specification

    def with_arrays(self, endog: Any, exog: Any) -> Specification:
        design = self.spec.design
        if not np.array_equal(exog, design.exog):
            raise ValueError(
                "The rows or columns of exog have changed, and rows that are resampled lose their "
                "groups. In Mediation use method='parametric'; otherwise, results.bootstrap()."
            )
        return self.spec if np.array_equal(endog, design.endog) else self.spec.with_endog(endog)


@dataclass(frozen=True, eq=False)
class _Distribution:
    mean: Array
    noise: Parametric
    stretch: float

    def rvs(self, n: Any = None, rng: Any = None) -> Array:
        """Draw a response for each row. As in MixedLM, `n` is ignored."""
        if rng is None or isinstance(rng, np.random.RandomState):
            # statsmodels 0.14 has no seed for this but NumPy's global one.
            rng = (rng or np.random).randint(2**31 - 1)
        return self.mean + self.stretch * self.noise.draw([np.random.default_rng(rng)])[0]


class Conventions(Refusals, FitMethods):
    """With bar terms, MixedLM's "groups" are the factor of ``results.cov_re``, or the series."""

    _REFUSED = {  # noqa: RUF012
        "loglike score score_full score_sqrt hessian information get_fe_params get_scale": (
            "A robust fit has no likelihood. For a classical one, use "
            "mixedlm_derivatives(model.fit_classical())."
        ),
        "initialize": "A model is complete once it is built.",
        "fit_regularized": "Penalised fits are not offered.",
        "exog_vc exog_li exog_re_li endog_li": (
            "The model keeps no matrices by group; row_indices gives each group's rows."
        ),
    }

    @property
    def groups(self) -> Array:
        """The group label of each row; with bar terms, that of the factor of ``cov_re``."""
        self._spec.require_data()
        return self._grouping.levels.to_numpy()[self._grouping.codes]

    @property
    def group_labels(self) -> list[Any]:
        """The distinct values of `groups`, sorted."""
        return self._grouping.levels.tolist()

    @property
    def n_groups(self) -> int:
        """The number of `group_labels`."""
        return self._grouping.n_levels

    @cached_property
    def row_indices(self) -> dict[Any, Array]:
        """The positions of each group's rows, by label."""
        self._spec.require_data()
        rows = rows_by_group(self._grouping.codes, self.n_groups)
        return dict(zip(self.group_labels, rows, strict=True))

    @property
    def exog_re(self) -> Array | None:
        """The columns whose random effects ``cov_re`` describes, or None if there are none."""
        self._spec.require_data()
        labels = self._spec.labels
        terms = zip(self._spec.design.terms, labels.terms, strict=True)
        columns = [
            part.values for term, own in terms if labels._is_main(own) for part in term.parts
        ]
        return np.hstack(columns) if columns else None

    @property
    def k_re(self) -> int:
        """The number of columns of `exog_re`."""
        return len(self._spec.labels.re_names)

    @property
    def k_vc(self) -> int:
        """The number of variances in ``results.vcomp``."""
        return len(self._spec.labels.vcomp_names)

    def group_list(self, array: Any) -> list[Array] | None:
        """Split an array by group.

        Parameters
        ----------
        array : array_like or None
            It has an entry for each row that the model uses.

        Returns
        -------
        list of ndarray or None
            The entries of each group, in the order of `group_labels`.
        """
        if array is None:
            return None
        if len(values := np.asarray(array)) != self._spec.nobs:
            raise ValueError(f"array has {len(values)} rows, but the model {self._spec.nobs}.")
        return [values[rows] for rows in self.row_indices.values()]

    def get_distribution(self, params: Any, scale: float, exog: Any = None) -> Any:
        """Give the normal model for the response, as `Mediation` needs of a mediator's model.

        Parameters
        ----------
        params : array_like
            The fixed effects.
        scale : float
            The residual variance. `params` holds no other variances, so their ratios to this one
            are those of the model's default fit.
        exog : array_like, optional
            Other values of the fixed-effect columns, for the model's own rows.

        Returns
        -------
        object
            Its ``rvs(rng=None)`` draws new random effects and errors, and returns the response.
        """
        design, estimates = self._spec.design, self._default_estimates
        mean = self.predict(params, design.exog if exog is None else np.asarray(exog))
        if len(mean) != design.nobs:
            raise ValueError(f"exog has {len(mean)} rows, but the model {design.nobs}.")
        centred = replace(estimates, fixed=np.zeros_like(estimates.fixed))
        noise = Parametric(replace(design, offset=None), centred)
        offset = 0 if design.offset is None else design.offset
        return _Distribution(mean + offset, noise, np.sqrt(scale) / estimates.sigma)

    @cached_property
    def _default_estimates(self) -> Estimates:
        return self.fit()._fit.estimates

    @property
    def _grouping(self) -> Grouping:
        labels, units = self._spec.labels, self._spec.units
        if not units:
            raise AttributeError("The model has no groups: neither random effects nor series.")
        return labels.groups or units[labels.top_cluster or next(iter(units))]

    def _get_init_kwds(self) -> dict[str, Any]:
        formula = {} if self._spec.formula is None else {"formula": self._spec.formula}
        return {"groups": SameModel(self._spec), **formula}
