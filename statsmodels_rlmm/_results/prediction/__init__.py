"""Predictions of rows and of random effects, with their errors."""
