"""Influence and outliers."""

from __future__ import annotations

from .base import BaseResults


class DiagnosticMethods(BaseResults):
    """Influence and outliers."""
