"""Replace the expressions of a model by equal ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import casadi as ca

from sip_model.inputs.values import column, entries
from sip_model.modelling.declarations import Declarations, Equations, Functional, Statement

_Owner = TypeVar("_Owner", Equations, Functional)


def rewritten(declared: Declarations, rewrite: Callable[[ca.SX], ca.SX]) -> Declarations:
    """`rewrite` gets a column, such as a statement's rows, and returns it if nothing changes."""

    def statement_of(old: Statement) -> Statement:
        before = column([row.expression for row in old.rows])
        if (after := rewrite(before)) is before:
            return old
        rows = zip(old.rows, entries(after), strict=True)
        return replace(old, rows=tuple(replace(row, expression=new) for row, new in rows))

    constraints = tuple(map(statement_of, declared.constraints))
    objective = declared.objective and statement_of(declared.objective)
    equations = tuple(_with(own, "right", rewrite(own.right)) for own in declared.equations)
    functionals = [_with(f, "expression", rewrite(f.expression)) for f in declared.functionals]
    if functionals != declared.functionals:
        declared = replace(declared, functionals=functionals)
    new = constraints, objective, equations
    if new == (declared.constraints, declared.objective, declared.equations):
        return declared
    return replace(declared, constraints=constraints, objective=objective, equations=equations)


def _with(owner: _Owner, name: str, expression: ca.SX) -> _Owner:
    return owner if getattr(owner, name) is expression else replace(owner, **{name: expression})
