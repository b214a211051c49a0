"""Replace the expressions of a model by equal ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import casadi as ca

from sip_model.inputs.values import column, entries
from sip_model.modelling.declarations import Declarations, Statement


def rewritten(declared: Declarations, rewrite: Callable[[ca.SX], ca.SX]) -> Declarations:
    """`rewrite` gets the column of a statement's rows, and returns it if it has nothing to do."""

    def statement_of(old: Statement) -> Statement:
        before = column([row.expression for row in old.rows])
        if (after := rewrite(before)) is before:
            return old
        rows = zip(old.rows, entries(after), strict=True)
        return replace(old, rows=tuple(replace(row, expression=new) for row, new in rows))

    constraints = tuple(map(statement_of, declared.constraints))
    objective = declared.objective and statement_of(declared.objective)
    if constraints == declared.constraints and objective is declared.objective:
        return declared
    return replace(declared, constraints=constraints, objective=objective)
