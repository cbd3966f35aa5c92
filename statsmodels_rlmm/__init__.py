"""Robust linear mixed models for statsmodels."""

from . import _saved, norms  # noqa: F401  `_saved` tells pickle how to save each class.
from ._estimator.starts.ransac import Ransac
from ._model.model import RobustMixedLM, rlmm
from ._results.anova.anova import anova
from ._results.anova.anova_table import AnovaTable
from ._results.bootstrap import bootstrap, simulate
from ._results.bootstrap_results import BootstrapResults
from ._results.comparison import Comparison, compare
from ._results.derivatives import MixedLMDerivatives, mixedlm_derivatives
from ._results.influence import RobustMixedLMInfluence
from ._results.marginal_estimates import MarginalEstimates
from ._results.panels import HausmanTest
from ._results.planning import simulate_design
from ._results.prediction import PredictionResults
from ._results.ransac_diagnostics import RansacDiagnostics
from ._results.results import RobustMixedLMResults, RobustMixedLMResultsWrapper

__version__ = "0.2.0"

__all__ = [
    "AnovaTable",
    "BootstrapResults",
    "Comparison",
    "HausmanTest",
    "MarginalEstimates",
    "MixedLMDerivatives",
    "PredictionResults",
    "Ransac",
    "RansacDiagnostics",
    "RobustMixedLM",
    "RobustMixedLMInfluence",
    "RobustMixedLMResults",
    "RobustMixedLMResultsWrapper",
    "anova",
    "bootstrap",
    "compare",
    "mixedlm_derivatives",
    "norms",
    "rlmm",
    "simulate",
    "simulate_design",
]
