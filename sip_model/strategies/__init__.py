"""What is decided around the loop: which method runs, from where, and what happens if it sticks."""
