"""Fits of many responses that share a design, and what became of each."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._design import Array, Design
from .._estimator.automatic import Choice, candidates, choose, fit_by_rule, is_reliable
from .._estimator.consistency.methods import lineariser_of
from .._estimator.estimate import estimate
from .._estimator.estimates import Estimates, as_fitted, on_boundary
from .._estimator.method import Method
from .._estimator.starts.ransac import Ransac
from .._estimator.starts.subsamples import null_directions
from .._inference.component_values import component_values
from .._inference.residual_limits import residual_values
from .._likelihood.maximum import maximise_likelihood
from .._problem import CollinearError, Problem, RemoteScaleError, Response, ZeroScaleError
from .lockstep import batch_size, fit_together
from .outcomes import BOUNDARY, FAILED, INTERIOR, UNCONVERGED, Outcome

_BREAKDOWNS = (ZeroScaleError, RemoteScaleError, CollinearError, np.linalg.LinAlgError)
Generators = Sequence[np.random.Generator]


def parameters(fixed: Array, sigma: Array | float, factors: Sequence[Array]) -> Array:
    """Join the fixed effects, the standard deviations and the correlations; batches lead."""
    return np.concatenate([fixed, component_values(sigma, factors)[1]], axis=-1)


def all_parameters(design: Design, fit: Estimates) -> Array:
    """Add the residual model's ratios of sigma and correlations."""
    own = parameters(fit.fixed, fit.sigma, fit.factors)
    return np.append(own, residual_values(as_fitted(design, fit).residual))


def status_of(*fits: Estimates | None) -> str:
    """Return the worst status among fits, where None is one that broke down."""
    finished = [fit for fit in fits if fit is not None]
    if len(finished) < len(fits):
        return FAILED
    if not all(fit.converged for fit in finished):
        return UNCONVERGED
    return BOUNDARY if any(fit.singular for fit in finished) else INTERIOR


@dataclass(frozen=True, eq=False)
class Refitter:
    """An estimator, with its kind of start, on one design."""

    problem: Problem
    method: Method
    start: Ransac | str | None = None

    @property
    def batch(self) -> int:
        """The number of responses that `estimates` should get at once."""
        return self._together or int(np.clip(100_000 // self._footprint, 1, 10))

    @property
    def parameter_batch(self) -> int:
        """The number of responses that `parameters` should get at once."""
        if not self._is_batched:
            return self.batch
        return int(np.clip(1_000_000 // self._footprint, 1, 250))

    @property
    def _is_batched(self) -> bool:
        """Whether likelihoods are maximised together, which needs one whitening for all."""
        return self.method.classical and not self.problem.has_residual_model

    @property
    def _together(self) -> int:
        return batch_size(self.problem, self.method) if self.start is None else 0

    @property
    def _footprint(self) -> int:
        layout = self.problem.layout
        core = layout.n_crossed + layout.n_fixed
        return layout.nobs + layout.n_nested * layout.rows.shape[1] + core**2

    def estimates(self, responses: Array, generators: Generators) -> Iterator[Estimates | None]:
        """Fit each row of `responses`, giving None for one that breaks down."""
        methods = candidates(self.problem, self.method)
        linearisers = {method.name: lineariser_of(self.problem, method) for method in methods}
        found = self._estimates_together(methods, responses)

        def fit(k: int, method: Method) -> Choice:
            if (known := found.get((method.name, k))) is not None:
                return Choice(method, known)
            problem, rng = self.problem.with_endog(responses[k]), generators[k]
            return Choice(method, *estimate(linearisers[method.name], problem, self.start, rng))

        for k in range(len(responses)):
            try:
                yield choose(methods, partial(fit, k)).estimates
            except _BREAKDOWNS:
                linearisers = {each.name: lineariser_of(self.problem, each) for each in methods}
                yield None

    def _estimates_together(
        self, methods: Sequence[Method], responses: Array
    ) -> dict[tuple[str, int], Estimates]:
        """Return the fits that can be made in lockstep, by method and row of `responses`."""
        found: dict[tuple[str, int], Estimates] = {}
        rows = list(range(len(responses)))
        for method in methods:
            if rows and self.start is None and batch_size(self.problem, method):
                with suppress(*_BREAKDOWNS):
                    fits = fit_together(self.problem, method, responses[rows])
                    found |= {(method.name, rows[k]): each for k, each in fits.items()}
                    rows = [
                        j for k, j in enumerate(rows) if not (k in fits and is_reliable(fits[k]))
                    ]
        return found

    def subset_estimates(self, rows: Array) -> Estimates | None:
        """Fit the design's own response on a mask of the rows, giving None if that breaks down."""
        method = self.method.take(rows)
        try:
            problem = Problem(self.problem.design.take(rows), self.problem.layout.solver)
            return fit_by_rule(problem, method, self.start, np.random.default_rng(0)).estimates
        except _BREAKDOWNS:
            return None

    def parameters(self, responses: Array, generators: Generators) -> list[Outcome]:
        """Return the status and the `parameters` of the fit of each row of `responses`."""
        if self._is_batched:
            with suppress(*_BREAKDOWNS):  # If one fit spoils the batch, they are made one by one.
                return self._maximise_together(self.problem.standardise(responses))
        return [self._outcome(fit) for fit in self.estimates(responses, generators)]

    def subset_parameters(self, subsets: Array) -> list[Outcome]:
        """Return the same for the design's own response, on each mask of the rows."""
        exog = self.problem.layout.exog
        if self._is_batched and not any(null_directions(exog, rows).size for rows in subsets):
            with suppress(*_BREAKDOWNS):
                return self._maximise_together(self.problem.response, subsets)
        return [self._outcome(self.subset_estimates(rows)) for rows in subsets]

    def _outcome(self, fit: Estimates | None) -> Outcome:
        return status_of(fit), all_parameters(self.problem.design, fit) if fit else np.nan

    def _maximise_together(self, response: Response, subsets: Array | None = None) -> list[Outcome]:
        problem, method = self.problem, self.method
        reml = method.name == "REML"
        fit = maximise_likelihood(
            problem, response, reml, None, method.maxiter, method.tol, subsets
        )
        fixed = (
            response.centre + fit.unknowns[:, problem.layout.fixed]
        ) @ problem.fixed_transform.T
        factors = [term.transform @ u for term, u in zip(problem.terms, fit.factors, strict=True)]
        status = np.select(
            [fit.zero_scale, ~fit.converged, on_boundary(problem, fit.factors)],
            [FAILED, UNCONVERGED, BOUNDARY],
            INTERIOR,
        )
        return list(zip(status.tolist(), parameters(fixed, fit.sigma, factors), strict=True))
