"""Smoothings written with extra variables, so that an interior-point solver can follow them."""

from __future__ import annotations

import casadi as ca
import numpy as np

from transcriptions.expressions.batch import Array
from transcriptions.nlp.builder import NLP

_GROUP = 12


def sparse_sum(nlp: NLP, name: str, column: ca.SX, start: Array) -> ca.SX:
    """Σ column for use in a row, through variables that hold partial sums; `start` is its value.

    One dense row beside the dense columns of x would make CasADi sweep all rows once for each term.
    """
    while len(start) > 2 * _GROUP:
        name, edges = f"{name}_sum", [*range(0, len(start), _GROUP), len(start)]
        start = np.add.reduceat(start, edges[:-1])
        sums = ca.vcat([ca.sum1(group) for group in ca.vertsplit(column, edges)])
        column = nlp.variable(name, len(start), start=start)
        nlp.constrain(name, sums - column, lower=0)
    return ca.sum1(column)


def hyperbola(t: Array) -> Array:
    """(t + √(t² + 4))/2, a smooth max(t, 0), without cancellation."""
    return np.maximum(t, 0) + 2 / (np.hypot(t, 2) + np.abs(t))


def lifted_hyperbola(nlp: NLP, start: Array) -> tuple[ca.SX, ca.SX]:
    """A column t that begins at `start`, and one whose least value is `hyperbola(t)`.

    That is the least e with e·(e − t) ≥ 1, a convex row in logarithms. Newton's method overshoots
    on the square root itself.
    """
    excess = nlp.variable("excess", len(start), lower=0, start=np.maximum(start, 0) + 2)
    room = nlp.variable("room", len(start), lower=0, start=np.maximum(-start, 0) + 2)
    nlp.constrain("hyperbola", -ca.log(excess) - ca.log(room))
    return excess - room, excess
