"""Solve from both sides: masters bound the optimum from below, and checked points from above."""
