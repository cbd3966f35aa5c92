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
from ._results.results import RobustMixedLMResults

__version__ = "0.1.0"

__all__ = [
    "AnovaTable",
    "BootstrapResults",
    "Comparison",
    "MixedLMDerivatives",
    "Ransac",
    "RobustMixedLM",
    "RobustMixedLMResults",
    "anova",
    "bootstrap",
    "compare",
    "mixedlm_derivatives",
    "norms",
    "rlmm",
    "simulate",
]
