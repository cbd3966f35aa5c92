"""Pictures of a fit."""

from __future__ import annotations

from .base import BaseResults


class PlotMethods(BaseResults):
    """Pictures of a fit."""
