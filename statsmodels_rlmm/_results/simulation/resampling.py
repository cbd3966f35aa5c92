"""Simulation, refits and the bootstrap."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..._design import Array
from ..._fit.running import run
from ..base import BaseResults
from .bootstrap import bootstrap, simulate
from .bootstrap_results import BootstrapResults

if TYPE_CHECKING:
    from ..results import RobustMixedLMResultsWrapper


class ResamplingMethods(BaseResults):
    """Simulation, refits and the bootstrap."""

    def simulate(
        self,
        nsim: int,
        kind: str = "parametric",
        rng: Any = None,
        *,
        cluster: Any = None,
        multipliers: str = "mammen",
    ) -> Array:
        """Draw new responses for the rows of the fit.

        Parameters
        ----------
        nsim : int
            The number of responses.
        kind : {"parametric", "wild"}
            Draw new normal random effects and errors, or multiply each cluster's residuals from
            the population mean by one random number.
        rng : int or numpy.random.Generator, optional
            The seed. With the same seed, `bootstrap` refits these responses.
        cluster, multipliers
            For the wild scheme, as in `bootstrap`.

        Returns
        -------
        ndarray
            A column for each response, and a row for each row that the model uses.
        """
        return simulate(self, nsim, kind, rng, cluster=cluster, multipliers=multipliers)

    def refit(self, endog: Any) -> RobustMixedLMResultsWrapper:
        """Fit the same model, in the same way, to another response.

        Parameters
        ----------
        endog : array_like or str
            A value for each row of the data or for each row that the model uses, or a column.
            It stands for the whole left side of the formula, after any transformation.

        Returns
        -------
        RobustMixedLMResults
            A fit with the same norms, design weights, kind of start and covariance type. A named
            method is kept, and ``method="auto"`` chooses anew.
        """
        from ..results import wrap_results

        spec = self._whole.spec.with_endog(endog)
        fit = run(spec, self._whole.method, self._whole.start)
        covariance = self._covariance.of_refit(fit)
        return wrap_results(self.model._from_spec(spec), covariance, self.use_t)

    def bootstrap(
        self,
        nsim: int = 5000,
        kind: str = "wild",
        refit: str = "ml",
        cluster: Any = None,
        rng: Any = None,
        n_jobs: int | None = 1,
        *,
        multipliers: str = "mammen",
        progress: bool = True,
    ) -> BootstrapResults:
        """Bootstrap the fixed effects, standard deviations and correlations.

        Parameters
        ----------
        nsim : int
            The number of replicates.
        kind : {"wild", "parametric"}
            Multiply each cluster's residuals from the population mean by one random number, or
            draw new normal random effects and errors.
        refit : {"ml", "reml", "robust"}
            The estimator of the replicates. "robust" repeats the fit's method, norms, design
            weights and kind of start; the other two are far quicker. Use "robust" with
            ``kind="parametric"``: with Mammen multipliers its intervals are too low and too short.
        cluster : str or array_like, optional
            The clusters of the wild scheme and of BCa's jackknife: a group name, a column or
            labels. The default is the factor in which all others nest. Crossed designs have no
            default.
        rng : int or numpy.random.Generator, optional
            The seed. It gives the same replicates for any `n_jobs` and any joblib backend.
        n_jobs : int
            The number of processes; -1 uses every core.
        multipliers : {"mammen", "rademacher"}
            The two-point distribution of the wild scheme. Rademacher's only changes signs, so it
            serves the fixed effects alone.
        progress : bool
            Show a bar during long runs in a terminal or notebook.

        Returns
        -------
        BootstrapResults
            The replicates, with ``conf_int()``, ``summary()`` and ``plot()``.

        See Also
        --------
        statsmodels_rlmm.bootstrap : The same for `MixedLMResults`.
        """
        return bootstrap(
            self,
            nsim,
            kind,
            refit,
            cluster,
            rng,
            n_jobs,
            multipliers=multipliers,
            progress=progress,
        )
