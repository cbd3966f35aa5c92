"""The design of rows that the model has not seen."""
