"""Solvers for masters: finite problems that may hold integers, and whose bounds are wanted."""
