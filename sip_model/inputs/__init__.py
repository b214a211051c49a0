"""Read what users pass: numbers, expressions, comparisons and the parts of sets."""
