"""What users get back, with labels. The results class has a folder for each subject."""
