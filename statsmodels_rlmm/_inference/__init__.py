"""What follows from a fit: covariances, tests, predictions and influence."""
