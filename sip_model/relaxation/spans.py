"""The range of an expression over a box of variables, by plain interval arithmetic."""

from __future__ import annotations

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from sip_model.worst_case.proof.ranges import RANGES
from transcriptions.expressions.batch import Array
from transcriptions.expressions.instructions import NAMES, interpret


class Span(NamedTuple):
    """Holds every value that a term takes where it is defined."""

    low: float
    high: float


WHOLE_LINE = Span(-math.inf, math.inf)
COMPARISONS = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE)
# Far below any solver's tolerance, and still a number whose logarithm they can take.
_TINY = 1e-12
_DOMAINS = {
    ca.OP_SQRT: Span(0.0, math.inf),
    ca.OP_LOG: Span(0.0, math.inf),
    ca.OP_LOG1P: Span(-1.0, math.inf),
    ca.OP_ACOSH: Span(1.0, math.inf),
    **dict.fromkeys((ca.OP_ASIN, ca.OP_ACOS, ca.OP_ATANH), Span(-1.0, 1.0)),
}


def domain_of(code: int, last: Span) -> Span:
    """Where an operation's first operand must lie, given its last."""
    if code in (ca.OP_POW, ca.OP_CONSTPOW) and (last.low < last.high or last.low % 1):
        return Span(0.0, math.inf)
    return _DOMAINS.get(code, WHOLE_LINE)


def span_of(code: int, *operands: Span) -> Span:
    a, b = operands[0], operands[-1]
    match code:
        case ca.OP_ADD | ca.OP_TWICE:
            low, high = a.low + b.low, a.high + b.high
        case ca.OP_SUB:
            low, high = a.low - b.high, a.high - b.low
        case ca.OP_NEG:
            low, high = -a.high, -a.low
        case ca.OP_MUL:
            corners = [s * t if s and t else 0.0 for s in a for t in b]
            low, high = min(corners), max(corners)
        case ca.OP_DIV:
            return span_of(ca.OP_MUL, a, _reciprocal(b))
        case ca.OP_INV:
            return _reciprocal(a)
        case ca.OP_LOG:
            low, high = (math.log(end) if end > 0 else -math.inf for end in a)
        case _ if code in COMPARISONS:
            low, high = 0.0, 1.0
        case _ if NAMES[code] in RANGES:
            domain = domain_of(code, b)
            inside = Span(max(a.low, domain.low), min(a.high, domain.high))
            intervals = (np.array(operand)[:, None] for operand in (inside, *operands[1:]))
            low, high = RANGES[NAMES[code]](*intervals).ravel().tolist()
        case _:
            return WHOLE_LINE
    return Span(low, high) if low <= high else WHOLE_LINE


def _reciprocal(a: Span) -> Span:
    if a.low < 0 < a.high or a.low == a.high == 0:
        return WHOLE_LINE
    return Span(1 / a.high if a.high else -math.inf, 1 / a.low if a.low else math.inf)


def boxes(lower: Array, upper: Array) -> list[Span]:
    return list(map(Span, lower.tolist(), upper.tolist()))


def applied(code: int, *operands: ca.SX) -> ca.SX:
    return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(code, *operands)


def clamps(code: int, first: Span, last: Span) -> list[tuple[int, float]]:
    """The fmax and fmin, with their limits, that hold a first operand within the domain."""
    low, high = domain_of(code, last)
    is_power = code in (ca.OP_POW, ca.OP_CONSTPOW)
    has_pole = code in (ca.OP_LOG, ca.OP_LOG1P, ca.OP_ATANH) or (is_power and last.low < 0)
    low, high = low + _TINY * has_pole, high - _TINY * has_pole
    return [(ca.OP_FMAX, low)] * (first.low < low) + [(ca.OP_FMIN, high)] * (first.high > high)


def extended(expression: ca.SX, x: ca.SX, lower: Array, upper: Array) -> tuple[ca.SX, Span]:
    """A scalar that equals `expression` where that is defined, has no other gaps, and its span."""
    Term = tuple[ca.SX, Span]

    def apply(code: int, *operands: Term) -> Term:
        (first, *rest), spans = zip(*operands, strict=True)
        for limiter, limit in clamps(code, spans[0], spans[-1]):
            first = applied(limiter, first, ca.SX(limit))
        return applied(code, first, *rest), span_of(code, *spans)

    def call(function: ca.Function, arguments: list[list[Term]]) -> list[Term]:
        results = function.call([ca.vcat([term for term, _ in terms]) for terms in arguments])
        return [(entry, WHOLE_LINE) for result in results for entry in ca.vertsplit(result.nz[:])]

    variables = list(zip(ca.vertsplit(x), boxes(lower, upper), strict=True))
    function = ca.Function("span", [x], [ca.densify(expression)])
    return interpret(function, [variables], lambda c: (ca.SX(c), Span(c, c)), apply, call)[0]
