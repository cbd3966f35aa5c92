"""Nesting of models, and the statistics that test a variance."""
