"""What users get back: checks, solutions and comparisons."""
