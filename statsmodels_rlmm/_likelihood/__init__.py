"""The Gaussian likelihood: its value, its maximum, its information and its profile."""
