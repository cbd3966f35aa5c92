"""Outliers, influence and plots."""
