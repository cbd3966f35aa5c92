"""The fixed and random terms: their matrices, their labels and whether they are identified."""
