"""Predictions, with their uncertainty."""

from __future__ import annotations

from .base import BaseResults


class PredictionMethods(BaseResults):
    """Predictions, with their uncertainty."""
