"""The parameters of the residual model, in an iteration around the fit for known errors."""
