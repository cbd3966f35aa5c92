"""Columns and rows of the user's data, in plain types."""
