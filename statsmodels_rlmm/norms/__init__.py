"""Robust norms that statsmodels lacks, and the means to tune any norm.

Each class is a ``statsmodels.robust.norms.RobustNorm``, so it serves ``RobustMixedLM`` and
``statsmodels.api.RLM`` alike.
"""

from ._huber import SmoothHuber
from ._plot import plot_norms
from ._redescending import GGW, LQQ, Optimal
from ._squared import Squared
from ._tuning import efficiency, tune

__all__ = ["GGW", "LQQ", "Optimal", "SmoothHuber", "Squared", "efficiency", "plot_norms", "tune"]
