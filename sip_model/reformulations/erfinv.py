"""CasADi's erfinv is off by up to 5e-5 of its value, so one step of Newton's method follows it.

The step is zero in exact arithmetic. It makes the search see the function that the proof encloses.
"""

from __future__ import annotations

import math
from dataclasses import replace

import casadi as ca

from sip_model.inputs.values import column
from sip_model.modelling.declarations import Declarations, Statement
from transcriptions.expressions.instructions import interpret
from transcriptions.expressions.operations import holds

_ERFINV = frozenset({ca.OP_ERFINV})


def refine_erfinv(declared: Declarations) -> Declarations:
    if not declared.may_hold(_ERFINV):
        return declared
    goal = declared.objective and _refined(declared.objective)
    return replace(declared, constraints=tuple(map(_refined, declared.constraints)), objective=goal)


def _has_erfinv(expressions: list[ca.SX]) -> bool:
    return holds(ca.Function("scan", [], [column(expressions)], {"allow_free": True}), _ERFINV)


def _refined(statement: Statement) -> Statement:
    if not _has_erfinv(expressions := [row.expression for row in statement.rows]):
        return statement
    stacked = ca.densify(column(expressions))
    symbols = ca.symvar(stacked)
    function = ca.Function("rows", [column(symbols)], [stacked])
    rewritten = interpret(function, [symbols], ca.SX, _apply, _call)
    rows = (replace(row, expression=e) for row, e in zip(statement.rows, rewritten, strict=True))
    return replace(statement, rows=tuple(rows))


def _apply(code: int, *arguments: ca.SX) -> ca.SX:
    value = (ca.SX.unary if len(arguments) == 1 else ca.SX.binary)(code, *arguments)
    if code != ca.OP_ERFINV:
        return value
    return value - (ca.erf(value) - arguments[0]) * ca.exp(value**2) * (math.sqrt(math.pi) / 2)


def _call(function: ca.Function, arguments: list[list[ca.SX]]) -> list[ca.SX]:
    inputs = [ca.SX(function.sparsity_in(k), column(terms)) for k, terms in enumerate(arguments)]
    return [ca.SX(term) for result in function.call(inputs) for term in result.nonzeros()]
