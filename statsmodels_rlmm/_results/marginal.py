"""Marginal means and slopes, and shares of variance."""

from __future__ import annotations

from .base import BaseResults


class MarginalMethods(BaseResults):
    """Marginal means and slopes, and shares of variance."""
