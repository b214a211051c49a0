"""One round's NLP, and a solver's answer to it."""
