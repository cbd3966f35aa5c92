"""One term's covariance: its shapes, its coordinates in a fit, and when it counts as zero."""
