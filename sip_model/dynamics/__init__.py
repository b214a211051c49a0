"""Constraints along the solutions of differential equations.

x holds the variables and the controls' values, and never a state. A `Simulator` solves the
collocation equations for the states, and an NLP gets those equations as rows of its own.
"""
