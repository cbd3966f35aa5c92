"""The results class: a thin, labelled front to a `Fit`, in one file for each subject."""
