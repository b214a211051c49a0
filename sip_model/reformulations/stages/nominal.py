"""An objective that is to be taken at given values of the indices."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import casadi as ca

from sip_model.inputs.cells import single
from sip_model.inputs.values import column
from sip_model.modelling.declarations import Declarations, Statement, explicit
from transcriptions.expressions.batch import Array


def nominal_objective(declared: Declarations) -> Declarations:
    """An explicit objective gets the numbers, and another kind ranges over that single point."""
    goal, values = declared.objective, declared.nominal or {}
    if goal is None or not (fixed := [index for index in goal.indices if index.name in values]):
        return declared
    if goal.kind is not explicit:
        return replace(declared, objective=pinned(goal, values))
    symbols = column([index.symbol for index in fixed])
    numbers = column([ca.SX(values[index.name]) for index in fixed])
    rows = [replace(r, expression=ca.substitute(r.expression, symbols, numbers)) for r in goal.rows]
    rest = tuple(index for index in goal.indices if index not in fixed)
    return replace(declared, objective=replace(goal, rows=tuple(rows), indices=rest))


def pinned(statement: Statement, values: Mapping[str, Array]) -> Statement:
    """The statement with the set of each named index shrunk to its value."""
    indices = [
        replace(index, cells=(single(ca.SX(values[index.name])),))
        if index.name in values
        else index
        for index in statement.indices
    ]
    return replace(statement, indices=tuple(indices))
