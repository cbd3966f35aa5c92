"""The factors tau and T, which make the variance equations unbiased at the normal model."""
