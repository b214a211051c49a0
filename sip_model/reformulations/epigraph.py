"""min max f(x, y) becomes min z subject to f(x, y) ≤ z for all y."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from sip_model.inputs.comparisons import Row
from sip_model.modelling.declarations import Declarations, Statement, Variable, explicit
from transcriptions.expressions.norms import is_never_negative
from transcriptions.expressions.operations import ROOTS, holds


def epigraph(declared: Declarations) -> Declarations:
    """z is the last variable. `Point.tight` is the way back: it lowers z onto the worst case."""
    goal = declared.objective
    if goal is None or (goal.is_finite and len(goal.rows) == 1):
        return declared
    z, free = ca.SX.sym("worst_case"), np.full(1, np.inf)
    # Newton steps overshoot the tip of a cone, which is where an exact fit lies.
    lower = np.zeros(1) if _is_magnitude(goal) else -free
    bound = Variable("", z, goal.line, lower, free, np.zeros(1), is_auxiliary=True)
    rows = tuple(replace(row, expression=row.expression - z) for row in goal.rows)
    return replace(
        declared,
        variables=(*declared.variables, bound),
        constraints=(*declared.constraints, replace(goal, rows=rows, bounds_objective=True)),
        objective=replace(goal, rows=(Row(z, 0),), indices=(), kind=explicit),
    )


def _is_magnitude(goal: Statement) -> bool:
    """Whether the worst case is never below that of a 2-norm, on a set that can't be empty."""
    if goal.kind is not explicit or any(index.is_symbolic for index in goal.indices):
        return False
    rows = [row.expression for row in goal.rows if is_never_negative(row.expression)]
    return bool(rows) and holds(ca.Function("rows", [], rows, {"allow_free": True}), ROOTS)
