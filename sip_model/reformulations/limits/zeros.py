"""Guess where a denominator vanishes, by solving for its subexpressions from the outside in."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import casadi as ca

from sip_model.reformulations.limits.algebra import Algebra
from transcriptions.expressions.terms import Term, below

# Denominators that people write have their zeros within a few operations of the top.
_MOST_GUESSES = 24
_MOST_ORIGINS = 4

_ZERO_AT_ZERO = frozenset(
    {ca.OP_SIN, ca.OP_TAN, ca.OP_SINH, ca.OP_TANH, ca.OP_ASIN, ca.OP_ATAN, ca.OP_ASINH, ca.OP_ATANH}
    | {ca.OP_EXPM1, ca.OP_LOG1P, ca.OP_ERF, ca.OP_SQRT, ca.OP_FABS}
)
_ONE_AT_ZERO = frozenset({ca.OP_EXP, ca.OP_COS, ca.OP_COSH})

Guess = tuple[Term, Term]


def guesses(algebra: Algebra, denominator: Term) -> Iterator[Guess]:
    """Pairs of a subexpression and a value, which the caller must check."""
    waiting = deque([(denominator, algebra.zero)])
    for _ in range(_MOST_GUESSES):
        if not waiting:
            break
        term, value = waiting.popleft()
        if not term.is_constant and value is not algebra.nan:
            yield term, value
            waiting += _inward(algebra, term, value)
    # A sum such as t − sin(t) can't be solved, but vanishes at the origin.
    parts = below([denominator])
    inner = [t.arguments[0] for t in parts[::-1] if t.code in _ZERO_AT_ZERO | _ONE_AT_ZERO]
    symbols = [term for term in parts if term.code == ca.OP_PARAMETER]
    for origins in (inner, symbols):
        if len(origins := list(dict.fromkeys(origins))) <= _MOST_ORIGINS:
            yield from ((term, algebra.zero) for term in origins)


def _inward(algebra: Algebra, term: Term, value: Term) -> list[Guess]:
    code, arguments = term.code, term.arguments
    if len(arguments) == 2:
        return _inward_binary(algebra, code, *arguments, value)
    if code == ca.OP_NEG:
        return [(arguments[0], algebra.negate(value))]
    if code == ca.OP_TWICE:
        return [(arguments[0], algebra.divide(value, algebra.number(2.0)))]
    if code == ca.OP_SQ and (value.is_constant or value.code == ca.OP_SQ):
        root = algebra.apply(ca.OP_SQRT, value) if value.is_constant else value.arguments[0]
        return [(arguments[0], root), (arguments[0], algebra.negate(root))]
    if code == ca.OP_SQRT and value.is_constant and value.data > 0:
        return [(arguments[0], algebra.multiply(value, value))]
    if (code in _ZERO_AT_ZERO and value.equals(0)) or (code in _ONE_AT_ZERO and value.equals(1)):
        return [(arguments[0], algebra.zero)]
    return [(arguments[0], algebra.one)] if code == ca.OP_LOG and value.equals(0) else []


def _inward_binary(algebra: Algebra, code: int, a: Term, b: Term, value: Term) -> list[Guess]:
    if code == ca.OP_MUL:
        if value.equals(0):
            return [(a, value), (b, value)]
        return [(u, algebra.divide(value, v)) for u, v in ((a, b), (b, a)) if v.is_constant]
    if code == ca.OP_DIV:
        return [(a, algebra.multiply(value, b))]
    # With two unknown sides, only a = b is worth a try.
    if code == ca.OP_SUB and (a.is_constant or b.is_constant or value.equals(0)):
        return [(a, algebra.add(value, b)), (b, algebra.subtract(a, value))]
    if code == ca.OP_ADD:
        return [(u, algebra.subtract(value, v)) for u, v in ((a, b), (b, a)) if v.is_constant]
    if code in (ca.OP_POW, ca.OP_CONSTPOW) and (value.equals(0) or value.equals(1)):
        return [(a, value)]
    return []
