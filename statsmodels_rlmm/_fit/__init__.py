"""A fit with its labels: running one, reading MixedLM's, and its clusters and covariance."""
