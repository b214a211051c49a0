"""A jump that x moves through the index set becomes a boundary between sets that depend on x.

if_else(t ≤ x, a, b) ≤ 0 for all t is a ≤ 0 for t ≤ x, and b ≤ 0 for t > x. No derivative at a fixed
t shows what x does to the first form, while the second has smooth rows.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca

from sip_model.inputs.comparisons import Row, smooth_rows
from sip_model.inputs.values import column
from sip_model.modelling.declarations import Declarations, Statement, explicit
from sip_model.reformulations.conditions.cases import SWITCHES, Splitter
from sip_model.reformulations.conditions.parts import parts_of
from transcriptions.expressions.operations import may_switch


def split_conditions(declared: Declarations) -> Declarations:
    """Each case keeps its row's `entry`, and its cells give the user's index, as any cell does."""
    if not declared.may_hold(SWITCHES):
        return declared
    constraints = tuple(_split(statement, declared) for statement in declared.constraints)
    return replace(declared, constraints=constraints)


def _split(statement: Statement, declared: Declarations) -> Statement:
    if statement.kind is not explicit or not statement.indices or not statement.rows:
        return statement
    indices = column([index.symbol for index in statement.indices])
    if not may_switch(ca.vcat([row.expression for row in statement.rows]), indices, SWITCHES):
        return statement
    splitter, rows = Splitter(statement.indices, declared), list[Row]()
    for row in statement.rows:
        for expression, sides in splitter.cases(row.expression):
            cells = parts_of(statement.indices, sides, declared.variables) if sides else None
            rows += smooth_rows([replace(row, expression=expression, cells=cells)])
    return replace(statement, rows=tuple(rows))
