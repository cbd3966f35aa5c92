"""Simulated responses, refits and bootstrap intervals."""
