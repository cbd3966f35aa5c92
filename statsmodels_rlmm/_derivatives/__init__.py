"""Scores, log-likelihood contributions and information of the classical model."""
