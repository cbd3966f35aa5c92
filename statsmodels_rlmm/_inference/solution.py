"""Estimates on their design, with the costly things that follow computed on first use."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._design import Array, Design
from .._estimator.consistency.linearisation import Lineariser
from .._estimator.consistency.methods import lineariser_of
from .._estimator.estimates import Estimates, fitted, to_working
from .._estimator.method import Method
from .._estimator.rejection.absent import without_rows
from .._estimator.residual_model.equation import phi_variance_ratios
from .._estimator.weights import block_weight
from .._likelihood.deviance import Sample
from .._likelihood.information import Information
from .._problem import Problem
from .._utils.messages import warn
from .cluster_sums import cluster_covariance, design_clusterings
from .effects_jacobian import EffectsJacobian
from .jacobian import Jacobian
from .kenward_roger import KenwardRoger
from .satterthwaite import ModelDf, Satterthwaite

_FEWEST_CLUSTERS = 4
# The cached properties that outlast the data. Their names are part of the saved format.
DF_RECORDS = ("model_df", "kenward_roger", "satterthwaite", "residual_cov")


class Solution:
    """The numbers of a fit. Its subclass `Fit` adds the labels."""

    method: Method
    estimates: Estimates

    @property
    def design(self) -> Design:
        raise NotImplementedError

    @cached_property
    def problem(self) -> Problem:
        return Problem(self.design, self.method.solver)

    @cached_property
    def effective_method(self) -> Method:
        """The method whose equations the estimates solve: rejected rows have design weight 0."""
        rejection = self.estimates.rejection
        return without_rows(self.method, rejection.rows) if rejection else self.method

    @cached_property
    def lineariser(self) -> Lineariser:
        return lineariser_of(self.problem, self.effective_method)

    @cached_property
    def effects_jacobian(self) -> EffectsJacobian:
        return EffectsJacobian(self.problem, self.effective_method, self.estimates)

    @cached_property
    def jacobian(self) -> Jacobian:
        return Jacobian(self.effects_jacobian, self.lineariser)

    @cached_property
    def variance_cov(self) -> Array:
        """The sandwich covariance of the Jacobian's variance parameters."""
        influence = self.jacobian.variance_influence
        clusterings = design_clusterings(self.design)
        if len(clusterings) == 1:
            if (count := int(clusterings[0].max()) + 1) < _FEWEST_CLUSTERS:
                warn(
                    f"Satterthwaite's degrees of freedom and the standard errors of variances rest "
                    f"on the spread between the top clusters, and {count} are too few to trust "
                    "them. Make that factor a fixed effect, or use the parametric bootstrap."
                )
            return cluster_covariance(influence, clusterings)

        # Zeroing a multiway sandwich's negative eigenvalues depends on the parametrisation. As in
        # robustlmm it is sigma and the entries of U, in the user's units if those are moderate.
        def natural(sigma: float, factors: list[Array]) -> Array:
            pairs = zip(self.problem.terms, factors, strict=True)
            return np.hstack([sigma, *((term.transform @ u).ravel() for term, u in pairs)])

        slopes = self.jacobian.derivative(natural).T
        sizes = np.abs(slopes).max(axis=1, keepdims=True) + 1e-300
        slopes *= np.clip(sizes, 1e-3, 1e3) / sizes
        back = np.linalg.pinv(slopes)
        return back @ cluster_covariance(slopes @ influence, clusterings) @ back.T

    @cached_property
    def sample(self) -> Sample:
        """The rows and the likelihood behind the model's account of the variances."""
        return Sample(self.problem, self.method.name != "ML")

    @cached_property
    def information(self) -> Information:
        """The expected information on the variances."""
        return Information(self.sample, to_working(self.problem, self.estimates))

    @cached_property
    def df_information(self) -> Information:
        """That behind Satterthwaite's df. For a classical fit it is observed, as in lmerTest."""
        if not self.method.classical:
            return self.information
        return Information(self.sample, to_working(self.problem, self.estimates), observed=True)

    @cached_property
    def model_df(self) -> ModelDf:
        return ModelDf.of(self.df_information)

    @cached_property
    def kenward_roger(self) -> KenwardRoger:
        return KenwardRoger.adjusting(self.adjusting_information, self.estimates.fixed_cov)

    @property
    def adjusting_information(self) -> Information:
        """Kenward and Roger's: expected, as in pbkrtest, but with a residual model as in mmrm."""
        return self.information if self.estimates.phi is None else self.df_information

    @cached_property
    def residual_cov(self) -> Array:
        """The covariance of the residual model's parameters; 0 for one that is on a bound."""
        ratios = phi_variance_ratios(self.design.residual, self.method.norms)
        slopes = self.df_information.phi_slopes * np.sqrt(ratios)
        return slopes.T @ slopes

    @cached_property
    def satterthwaite(self) -> Satterthwaite:
        """The degrees of freedom of robustlmm, from `variance_cov`."""
        slopes = self.jacobian.fixed_cov_slopes
        return Satterthwaite(self.estimates.fixed_cov, slopes, self.variance_cov)

    @cached_property
    def fitted(self) -> Array:
        return fitted(self.design, self.estimates)

    @cached_property
    def standardised(self) -> Array:
        """The whitened residuals, over sigma."""
        return self.design.residual.whiten(self.design.endog - self.fitted) / self.estimates.sigma

    @cached_property
    def row_weights(self) -> Array:
        weights = self.method.norms.e.weight(self.standardised)
        if rejection := self.estimates.rejection:
            weights[rejection.single_rows(self.design)] = 0
        return weights

    @cached_property
    def block_weights(self) -> list[Array]:
        """For each term, the robustness weight of each block."""
        weights = [
            block_weight(norm, np.square(own / self.estimates.sigma).sum(0), len(own))[0]
            for norm, own in zip(self.method.norms.b, self.estimates.spherical, strict=True)
        ]
        if rejection := self.estimates.rejection:
            return [each * ~out for each, out in zip(weights, rejection.blocks, strict=True)]
        return weights

    @property
    def effects(self) -> list[Array]:
        """For each term, the (blocks, dim) predicted effects."""
        return [self.estimates.effects(t) for t in range(len(self.estimates.factors))]

    @property
    def covariances(self) -> list[Array]:
        """For each term, the covariance of a block in the units of the data."""
        return [self.estimates.sigma**2 * u @ u.T for u in self.estimates.factors]
