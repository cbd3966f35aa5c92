"""The user's call: building a model and fitting it."""

from .model import RobustMixedLM, rlmm

__all__ = ["RobustMixedLM", "rlmm"]
