"""Robust linear mixed models for statsmodels."""
