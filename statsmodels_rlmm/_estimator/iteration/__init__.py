"""The iteration that solves the robust equations. `solve.py` is its outline."""
