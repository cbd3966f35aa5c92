"""Robust linear mixed models for statsmodels."""

from . import _saved, norms  # noqa: F401  (importing _saved sets up pickling)
from ._estimator.starts.ransac import Ransac
from ._model.model import RobustMixedLM, rlmm
from ._results.comparison.comparison import Comparison, compare
from ._results.derivatives import MixedLMDerivatives, mixedlm_derivatives
from ._results.diagnostics.influence import RobustMixedLMInfluence
from ._results.diagnostics.ransac_diagnostics import RansacDiagnostics
from ._results.hypothesis_tests.anova import anova
from ._results.hypothesis_tests.anova_table import AnovaTable
from ._results.hypothesis_tests.panels import HausmanTest
from ._results.means.marginal_estimates import MarginalEstimates
from ._results.prediction.prediction import PredictionResults
from ._results.results import RobustMixedLMResults, RobustMixedLMResultsWrapper
from ._results.simulation.bootstrap import bootstrap, simulate
from ._results.simulation.bootstrap_results import BootstrapResults
from ._results.simulation.planning import simulate_design

__version__ = "0.3.0"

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
