"""What users get back, with labels. The results class has one file for each subject."""
