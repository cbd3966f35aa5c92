"""Marginal means and slopes, and their contrasts."""
