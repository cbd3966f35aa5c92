"""The residual model: `sigma_formula` and `corr_formula`."""
