"""What follows from a `Solution`: covariances, degrees of freedom and influence, as arrays."""
