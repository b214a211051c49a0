"""Rigorous enclosures of true trajectories, and of constraints along them."""
