"""Read a CasADi function's instructions into a graph.

Only the function itself is read. CasADi's derivatives round their constants and ignore jumps.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import casadi as ca

from sip_model.worst_case.proof import scalars
from sip_model.worst_case.proof.graph import Graph, Value
from sip_model.worst_case.proof.ranges import RANGES
from sip_model.worst_case.proof.scalars import ONE, ZERO
from sip_model.worst_case.proof.tables import table_outputs
from transcriptions.expressions.instructions import NAMES, interpret

INSTRUCTION_COST = 8000

_TWO, _HALF = (2.0, 2.0), (0.5, 0.5)
_HALF_PI = (math.pi / 2, math.nextafter(math.pi / 2, 2))


def read(graph: Graph, function: ca.Function, inputs: Sequence[Sequence[Value]]) -> list[Value]:
    """The nonzeros of all the outputs, given those of each input."""
    graph.work.spend(function.n_instructions() * INSTRUCTION_COST)

    def apply(code: int, *arguments: Value) -> Value:
        graph.work.require(0)
        return operate(graph, NAMES[code], *arguments)

    def call(called: ca.Function, arguments: list[list[Value]]) -> list[Value]:
        outputs = table_outputs(graph, called, [v for part in arguments for v in part], operate)
        return outputs or [graph.unknown(f"the call to {called.name()!r}")] * called.nnz_out()

    return interpret(function, inputs, scalars.of, apply, call)


def operate(graph: Graph, name: str, *arguments: Value) -> Value:
    if name in _REWRITES:
        return _REWRITES[name](graph, *arguments)
    if name not in RANGES:
        return graph.unknown(f"the operation {name!r}")
    has_twin = name in _TWINS and any(isinstance(argument, dict) for argument in arguments)
    return graph.apply(name, *arguments, twin=_TWINS[name](graph, *arguments) if has_twin else None)


def _via_orientation(graph: Graph, a: Value) -> Value:
    """`a` through the node that a row or a condition on its sign restricts."""
    if isinstance(a, tuple):
        return a
    node, sign = graph.oriented(a)
    return {node: scalars.of(float(sign))}


def _sqrt(graph: Graph, a: Value) -> Value:
    return graph.apply("sqrt", _via_orientation(graph, a))


def _power(graph: Graph, base: Value, exponent: Value) -> Value:
    base = _via_orientation(graph, base)
    if isinstance(exponent, tuple) and (scalars.is_exact(exponent) or isinstance(base, tuple)):
        if exponent in (ONE, _TWO):
            return base if exponent == ONE else graph.square(base)
        return graph.apply("constpow", base, exponent)
    twin = graph.apply("exp", graph.multiply(exponent, graph.apply("log", base)))
    return graph.apply("pow", base, exponent, twin=twin)


def _divide(graph: Graph, a: Value, b: Value) -> Value:
    if isinstance(b, tuple):
        return graph.divide(a, b)
    return graph.apply("div", a, b, twin=_ratio(graph, a, b))


def _ratio(graph: Graph, a: Value, b: Value) -> Value:
    return graph.multiply(a, graph.apply("inv", b))


def _less(graph: Graph, a: Value, b: Value) -> Value:
    sign, factor = graph.sign_of_difference(a, b)
    return graph.apply("negative" if factor > 0 else "positive", sign)


def _equal(graph: Graph, a: Value, b: Value) -> Value:
    return graph.apply("not", graph.sign_of_difference(a, b)[0])


def _sign(graph: Graph, a: Value) -> Value:
    sign, factor = graph.sign_of_difference(a, ZERO)
    return sign if factor > 0 else graph.negate(sign)


def _if_else_zero(graph: Graph, condition: Value, value: Value) -> Value:
    if condition in (ZERO, ONE):
        return value if condition == ONE else ZERO
    return graph.apply("if_else_zero", condition, value)


_REWRITES: dict[str, Callable[..., Value]] = {
    "assign": lambda g, a: a,
    "add": Graph.add,
    "sub": Graph.subtract,
    "neg": Graph.negate,
    "mul": Graph.multiply,
    "sq": Graph.square,
    "twice": lambda g, a: g.multiply(_TWO, a),
    "div": _divide,
    "sqrt": _sqrt,
    "pow": _power,
    "constpow": _power,
    "lt": _less,
    "le": lambda g, a, b: g.apply("not", _less(g, b, a)),
    "eq": _equal,
    "ne": lambda g, a, b: g.apply("not", _equal(g, a, b)),
    "sign": _sign,
    "copysign": lambda g, a, b: g.multiply(g.apply("fabs", a), g.apply("side", b)),
    "if_else_zero": _if_else_zero,
}


def _tanh(graph: Graph, a: Value) -> Value:
    growth = graph.apply("exp", graph.multiply(_TWO, a))
    return graph.subtract(ONE, _ratio(graph, _TWO, graph.add(growth, ONE)))


def _asin(graph: Graph, a: Value) -> Value:
    cosine = graph.apply("sqrt", graph.subtract(ONE, graph.square(a)))
    return graph.apply("atan", _ratio(graph, a, cosine))


def _area(shift: float, graph: Graph, a: Value) -> Value:
    root = graph.apply("sqrt", graph.add(graph.square(a), scalars.of(shift)))
    return graph.apply("log", graph.add(a, root))


def _atanh(graph: Graph, a: Value) -> Value:
    logs = graph.apply("log", graph.add(ONE, a)), graph.apply("log", graph.subtract(ONE, a))
    return graph.multiply(_HALF, graph.subtract(*logs))


def _hypot(graph: Graph, a: Value, b: Value) -> Value:
    return graph.apply("sqrt", graph.add(graph.square(a), graph.square(b)))


def _atan2(graph: Graph, y: Value, x: Value) -> Value:
    half_tangent = _ratio(graph, y, graph.add(_hypot(graph, y, x), x))
    return graph.multiply(_TWO, graph.apply("atan", half_tangent))


def _extreme(side: float, graph: Graph, a: Value, b: Value) -> Value:
    gap = graph.multiply(scalars.of(side), graph.apply("fabs", graph.subtract(a, b)))
    return graph.multiply(_HALF, graph.add(graph.add(a, b), gap))


def _rest(rounding: str, graph: Graph, a: Value, b: Value) -> Value:
    return graph.subtract(a, graph.multiply(b, graph.apply(rounding, graph.divide(a, b))))


_TWINS: dict[str, Callable[..., Value]] = {
    "expm1": lambda g, a: g.subtract(g.apply("exp", a), ONE),
    "log1p": lambda g, a: g.apply("log", g.add(a, ONE)),
    "tan": lambda g, a: _ratio(g, g.apply("sin", a), g.apply("cos", a)),
    "tanh": _tanh,
    "asin": _asin,
    "acos": lambda g, a: g.subtract(_HALF_PI, _asin(g, a)),
    "asinh": partial(_area, 1.0),
    "acosh": partial(_area, -1.0),
    "atanh": _atanh,
    "hypot": _hypot,
    "atan2": _atan2,
    "fmax": partial(_extreme, 1.0),
    "fmin": partial(_extreme, -1.0),
    "fmod": partial(_rest, "trunc"),
    "remainder": partial(_rest, "nearest"),
}
