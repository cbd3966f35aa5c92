"""Robust linear mixed models for statsmodels."""

from . import norms
from ._anova.anova import anova
from ._anova.table import AnovaTable
from ._compare import Comparison, compare
from ._derivatives.derivatives import MixedLMDerivatives, mixedlm_derivatives
from ._estimator.ransac import Ransac
from ._model import RobustMixedLM, rlmm
from ._resampling.bootstrap import bootstrap, simulate
from ._resampling.results import BootstrapResults
from ._results.influence import RobustMixedLMInfluence
from ._results.marginal_estimates import MarginalEstimates
from ._results.prediction import PredictionResults
from ._results.ransac import RansacDiagnostics
from ._results.results import RobustMixedLMResults, RobustMixedLMResultsWrapper

__version__ = "0.1.0"

__all__ = [
    "AnovaTable",
    "BootstrapResults",
    "Comparison",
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
]
