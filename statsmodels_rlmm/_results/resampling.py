"""Simulation, refits and the bootstrap."""

from __future__ import annotations

from .base import BaseResults


class ResamplingMethods(BaseResults):
    """Simulation, refits and the bootstrap."""
