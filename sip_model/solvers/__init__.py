"""Back ends that solve one round's NLP."""
