"""The text of a formula, and the Python expressions in it."""
