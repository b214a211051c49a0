"""min max f(x, y) becomes min z subject to f(x, y) ≤ z for all y."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from sip_model.inputs.comparisons import Row
from sip_model.modelling.declarations import Declarations, Variable, explicit


def epigraph(declared: Declarations) -> Declarations:
    """z is the last variable. `Point.tight` is the way back: it lowers z onto the worst case."""
    goal = declared.objective
    if goal is None or (goal.is_finite and len(goal.rows) == 1):
        return declared
    z, free = ca.SX.sym("worst_case"), np.full(1, np.inf)
    bound = Variable("", z, goal.line, -free, free, np.zeros(1), is_auxiliary=True)
    rows = tuple(replace(row, expression=row.expression - z) for row in goal.rows)
    return replace(
        declared,
        variables=(*declared.variables, bound),
        constraints=(*declared.constraints, replace(goal, rows=rows, bounds_objective=True)),
        objective=replace(goal, rows=(Row(z, 0),), indices=(), kind=explicit),
    )
