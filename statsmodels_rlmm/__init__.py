"""Robust linear mixed models for statsmodels."""

from . import norms
from ._estimator.ransac import Ransac
from ._model import RobustMixedLM, rlmm
from ._results.results import RobustMixedLMResults

__version__ = "0.1.0"

__all__ = [
    "Ransac",
    "RobustMixedLM",
    "RobustMixedLMResults",
    "norms",
    "rlmm",
]
