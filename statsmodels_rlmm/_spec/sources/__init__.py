"""The three ways to specify a model."""
