"""What every stage may use: the design's numbers, messages, checks of options and figures."""
