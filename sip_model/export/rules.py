"""An exact equivalent, in Pyomo's operations, for each CasADi operation that has one."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import partial

import casadi as ca

from sip_model.export.nodes import Node, Term

# Beyond this, a constant would round away digits of the other operand in (a + b ± |a − b|)/2.
_LARGE_CONSTANT = 1e4


def _choose(condition: Term, then: Term, otherwise: Term) -> Term:
    if not isinstance(condition, Node):
        return then if condition else otherwise
    if condition.is_choice and condition.arguments[2:] == (1.0, 0.0):
        return Node(*condition.test, then, otherwise)
    if condition.is_choice and condition.arguments[2:] == (0.0, 1.0):
        return Node(*condition.test, otherwise, then)
    return Node("==", condition, 0.0, otherwise, then)


def _add(a: Term, b: Term) -> Term:
    # CasADi writes if_else as the sum of two halves, each of which is zero on the other's side.
    if isinstance(a, Node) and isinstance(b, Node) and a.is_choice and a.operation == b.operation:
        for first, second in ((a, b), (b, a)):
            if a.test == b.test and first.arguments[3] == 0.0 == second.arguments[2]:
                merged = Node(*a.test, first.arguments[2], second.arguments[3])
                merged.source = a.source
                return merged
    return a + b


def _abs(a: Term) -> Term:
    return Node("abs", a) if isinstance(a, Node) else abs(a)


def _has_large_constant(*terms: Term) -> bool:
    return any(not isinstance(term, Node) and abs(term) > _LARGE_CONSTANT for term in terms)


def _max(a: Term, b: Term) -> Term:
    # More solvers read an absolute value than a choice.
    return Node("<=", a, b, b, a) if _has_large_constant(a, b) else 0.5 * (a + b + _abs(a - b))


def _min(a: Term, b: Term) -> Term:
    return Node("<=", a, b, a, b) if _has_large_constant(a, b) else 0.5 * (a + b - _abs(a - b))


def _copysign(size: Term, sign: Term) -> Term:
    if not isinstance(sign, Node):
        return math.copysign(1.0, sign) * _abs(size)
    return Node("<", sign, 0.0, -_abs(size), _abs(size))


def _atan2(y: Term, x: Term) -> Term:
    """Each sector divides by its larger coordinate, so that slopes are finite on the axes."""
    flat, steep = Node("atan", Node("/", y, x)), Node("atan", Node("/", x, y))
    height = _abs(y)
    left = flat + Node("<", y, 0.0, -math.pi, math.pi)
    rest = Node("<", y, 0.0, -math.pi / 2 - steep, math.pi / 2 - steep)
    rest = Node("<", height, -x, left, Node("==", y, 0.0, 0.0, rest))
    return Node("<", height, x, Node("atan", Node("/", y, x)), rest)


def _fmod(a: Term, b: Term) -> Term:
    ratio = Node("/", a, b)
    return Node("<", ratio, 0.0, a - b * Node("ceil", ratio), a - b * Node("floor", ratio))


def _asinh(a: Term) -> Term:
    """With r = √(a² + 1), one of r ± a cancels, so each is only used where 1 swamps its error."""
    root = Node("sqrt", a**2.0 + 1.0)
    return 0.5 * (Node("log", 1.0 + (root + a) ** 2.0) - Node("log", 1.0 + (root - a) ** 2.0))


_FUNCTIONS = "exp log sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh floor ceil"

RULES: dict[int, Callable[..., Term]] = {
    **{getattr(ca, f"OP_{name.upper()}"): partial(Node, name) for name in _FUNCTIONS.split()},
    ca.OP_ASSIGN: lambda a: a,
    ca.OP_LIFT: lambda a, _: a,
    ca.OP_PRINTME: lambda a, _: a,
    ca.OP_ADD: _add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: partial(Node, "/"),
    ca.OP_NEG: operator.neg,
    ca.OP_POW: partial(Node, "**"),
    ca.OP_CONSTPOW: partial(Node, "**"),
    ca.OP_SQ: lambda a: a**2.0,
    ca.OP_TWICE: lambda a: 2.0 * a,
    ca.OP_INV: lambda a: 1.0 / a,
    ca.OP_FABS: _abs,
    ca.OP_FMAX: _max,
    ca.OP_FMIN: _min,
    ca.OP_LOG1P: lambda a: Node("log", 1.0 + a),
    ca.OP_EXPM1: lambda a: Node("exp", a) - 1.0,
    ca.OP_HYPOT: lambda a, b: Node("sqrt", a**2.0 + b**2.0),
    ca.OP_LE: lambda a, b: Node("<=", a, b, 1.0, 0.0),
    ca.OP_LT: lambda a, b: Node("<", a, b, 1.0, 0.0),
    ca.OP_EQ: lambda a, b: Node("==", a, b, 1.0, 0.0),
    ca.OP_NE: lambda a, b: Node("==", a, b, 0.0, 1.0),
    ca.OP_NOT: lambda a: _choose(a, 0.0, 1.0),
    ca.OP_AND: lambda a, b: _choose(a, _choose(b, 1.0, 0.0), 0.0),
    ca.OP_OR: lambda a, b: _choose(a, 1.0, _choose(b, 1.0, 0.0)),
    ca.OP_IF_ELSE_ZERO: lambda condition, a: _choose(condition, a, 0.0),
    ca.OP_SIGN: lambda a: Node("<", a, 0.0, -1.0, Node("==", a, 0.0, 0.0, 1.0)),
    ca.OP_COPYSIGN: _copysign,
    ca.OP_ATAN2: _atan2,
    ca.OP_FMOD: _fmod,
}

# GAMS has no inverse hyperbolic functions.
LOGARITHMIC_RULES: dict[int, Callable[..., Term]] = {
    ca.OP_ASINH: _asinh,
    ca.OP_ACOSH: lambda a: Node("log", a + Node("sqrt", a**2.0 - 1.0)),
    ca.OP_ATANH: lambda a: 0.5 * Node("log", (1.0 + a) / (1.0 - a)),
}
