"""Pictures of fits, norms, bootstraps and comparisons. matplotlib is imported on first use."""
