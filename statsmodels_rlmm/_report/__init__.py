"""Text, HTML, LaTeX and plots. matplotlib is imported on first use."""
