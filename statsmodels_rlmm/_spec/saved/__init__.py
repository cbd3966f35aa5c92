"""A specification as plain data."""
