"""The loop that every method runs in, and what is decided around it."""
