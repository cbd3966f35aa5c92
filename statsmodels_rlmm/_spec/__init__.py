"""Turn a formula or arrays into a design, and keep the labels that results need."""
