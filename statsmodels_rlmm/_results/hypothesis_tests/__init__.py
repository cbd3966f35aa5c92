"""Tests of model terms, and of a model against a larger one."""
