"""Linear functions of a labelled fit: predictions, reference grids and hypotheses."""
