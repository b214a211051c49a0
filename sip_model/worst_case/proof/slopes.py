"""Read a function into a graph together with its derivatives, by the chain rule on intervals.

Over a convex set, their ranges hold every difference quotient, also across the kinks of fabs, fmin
and fmax. An operation that can jump has an unknown derivative.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import casadi as ca

from sip_model.worst_case.proof import scalars
from sip_model.worst_case.proof.graph import Graph, Value
from sip_model.worst_case.proof.intervals import EPSILON
from sip_model.worst_case.proof.reading import INSTRUCTION_COST, operate, read
from sip_model.worst_case.proof.scalars import MINUS_ONE, ONE, ZERO
from transcriptions.expressions.instructions import NAMES, interpret
from transcriptions.expressions.operations import JUMPS

_HALF = (0.5, 0.5)
# CasADi's derivatives of these hold a rounded √π.
_ROUNDED = (ca.OP_ERF, ca.OP_ERFINV)


class Sloped(NamedTuple):
    """A value, and its derivatives by the position of the entry that varies."""

    value: Value
    slopes: dict[int, Value]


def read_slopes(
    graph: Graph, function: ca.Function, fixed: Sequence[Sequence[Value]], varied: Sequence[Value]
) -> list[Sloped]:
    """The outputs, with derivatives in the last input. The other inputs are `fixed`."""
    graph.work.spend(2 * function.n_instructions() * INSTRUCTION_COST)

    def apply(code: int, *arguments: Sloped) -> Sloped:
        graph.work.require(0)
        values = [argument.value for argument in arguments]
        slopes: dict[int, Value] = {}
        for position, argument in enumerate(arguments):
            if argument.slopes:
                factor = _partial(graph, code, position, values)
                for k, slope in argument.slopes.items():
                    slopes[k] = graph.add(slopes.get(k, ZERO), graph.multiply(factor, slope))
        return Sloped(operate(graph, NAMES[code], *values), slopes)

    def call(called: ca.Function, arguments: list[list[Sloped]]) -> list[Sloped]:
        return [Sloped(graph.unknown(f"the call to {called.name()!r}"), {})] * called.nnz_out()

    inputs = [[Sloped(value, {}) for value in part] for part in fixed]
    inputs.append([Sloped(value, {k: ONE}) for k, value in enumerate(varied)])
    return interpret(function, inputs, lambda c: Sloped(scalars.of(c), {}), apply, call)


def _partial(graph: Graph, code: int, position: int, values: Sequence[Value]) -> Value:
    if code in (ca.OP_ADD, ca.OP_SUB):
        return MINUS_ONE if code == ca.OP_SUB and position else ONE
    if code == ca.OP_MUL:
        return values[1 - position]
    if code in (ca.OP_FMIN, ca.OP_FMAX):
        lead = graph.subtract(values[position], values[1 - position])
        side = operate(graph, "sign", lead if code == ca.OP_FMAX else graph.negate(lead))
        return graph.multiply(_HALF, graph.add(ONE, side))
    if code == ca.OP_IF_ELSE_ZERO and position:
        return operate(graph, "if_else_zero", values[0], ONE)
    if code in JUMPS:
        return graph.unknown(f"the slope of {NAMES[code]!r}")
    (slope,) = read(graph, _derivative(code, len(values), position), [values])
    return graph.multiply((1 - 4 * EPSILON, 1 + 4 * EPSILON), slope) if code in _ROUNDED else slope


@cache
def _derivative(code: int, count: int, position: int) -> ca.Function:
    symbols = ca.SX.sym("a", count)
    # A constant exponent stays a symbol here, so that interval arithmetic subtracts 1 from it.
    code = ca.OP_POW if code == ca.OP_CONSTPOW else code
    result = (ca.SX.unary if count == 1 else ca.SX.binary)(code, *ca.vertsplit(symbols))
    return ca.Function("slope", [symbols], [ca.densify(ca.gradient(result, symbols[position]))])
