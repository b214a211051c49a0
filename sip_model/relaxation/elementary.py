"""Rewrite a master in the operations that SCIP has, with terms of sizes that it can bear.

The result is the same problem or a relaxation of it. A jump gets a binary or an integer, and at the
jump itself may take either side's value. An inverse function gets a variable and an equation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from sip_model.relaxation.spans import COMPARISONS, Span, applied, boxes, clamps, span_of
from sip_model.solvers.masters.master import Master
from transcriptions.expressions.instructions import NAMES, codes, interpret

_NATIVE = {ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_NEG, ca.OP_SQ, ca.OP_TWICE, ca.OP_FABS}
_NATIVE |= {ca.OP_SQRT, ca.OP_EXP, ca.OP_LOG, ca.OP_SIN, ca.OP_COS}
# SCIP takes 1e20 for infinity, and discards the points at which any term is beyond it.
_LARGEST_EXPONENT = 40.0
# Its tolerances can't resolve 1/(1 + exp(a)) for larger a.
_STEEP_EXPONENT = 12.0


class UnsupportedError(Exception):
    """A clause on what in a master SCIP can't be trusted with."""


@dataclass(frozen=True, eq=False)
class _Term:
    """With `growth` = (c, k, a), the term is c + k·exp(a). One that `is_vast` may pass 1e17.

    One that `is_truth` is 0 or 1.
    """

    value: ca.SX
    span: Span
    growth: tuple[float, float, _Term] | None = None
    is_vast: bool = False
    is_truth: bool = False

    @property
    def is_constant(self) -> bool:
        return self.span.low == self.span.high


def elementary(master: Master, has_optional_rows: bool) -> Master:
    """Its own variables come first. An optional row must not fail where it is undefined."""
    has_branches = ca.OP_IF_ELSE_ZERO in codes(master.function)
    return _Rewriter(master, has_optional_rows or has_branches).result()


def _constant(value: float) -> _Term:
    return _Term(ca.SX(value), Span(value, value))


class _Rewriter:
    def __init__(self, master: Master, closes_gaps: bool) -> None:
        self._master, self._closes_gaps = master, closes_gaps
        self._variables: list[tuple[ca.SX, Span, bool]] = []
        self._rows: list[tuple[ca.SX, float]] = []

    def result(self) -> Master:
        master, x = self._master, self._master.function.sx_in(0)
        pairs = zip(
            ca.vertsplit(x), boxes(master.lower, master.upper), master.is_integer, strict=True
        )
        inputs = [_Term(v, span, is_truth=whole and span == (0, 1)) for v, span, whole in pairs]
        outputs = interpret(master.function, [inputs], _constant, self._apply, self._call)
        symbols, spans, is_integer = ([v[k] for v in self._variables] for k in range(3))
        stacked = ca.vcat([term.value for term in outputs] + [row for row, _ in self._rows])
        lower, upper = np.reshape(np.array(spans, dtype=float), (-1, 2)).T
        return Master(
            ca.Function("master", [ca.vertcat(x, *symbols)], [stacked]),
            np.append(master.start, np.clip(0.0, lower, upper)),
            np.append(master.lower, lower),
            np.append(master.upper, upper),
            np.append(master.row_lower, [floor for _, floor in self._rows]),
            np.append(master.row_upper, np.zeros(len(self._rows))),
            np.append(master.is_integer, np.array(is_integer, dtype=bool)),
        )

    def _call(self, function: ca.Function, arguments: list[list[_Term]]) -> list[_Term]:
        if not all(term.is_constant for terms in arguments for term in terms):
            raise UnsupportedError(f"it has no calls of functions such as {function.name()!r}")
        results = function.call([ca.DM([term.span.low for term in terms]) for terms in arguments])
        return [_constant(value) for result in results for value in result.nonzeros()]

    def _variable(self, span: Span, is_integer: bool = False) -> ca.SX:
        self._variables.append((ca.SX.sym("auxiliary"), span, is_integer))
        return self._variables[-1][0]

    def _at_most_zero(self, *rows: ca.SX) -> None:
        self._rows += [(row, -math.inf) for row in rows]

    def _zero(self, row: ca.SX) -> None:
        self._rows.append((row, 0.0))

    def _apply(self, code: int, *operands: _Term) -> _Term:
        a, b = operands[0], operands[-1]
        if a.is_constant and b.is_constant:
            return _constant(float(applied(code, *(ca.SX(term.span.low) for term in operands))))
        span = span_of(code, *(term.span for term in operands))
        if code in (ca.OP_DIV, ca.OP_INV):
            return self._quotient(a if code == ca.OP_DIV else _constant(1.0), b, span)
        if code in (ca.OP_LOG, ca.OP_LOG1P) and (term := _softplus(a, code == ca.OP_LOG1P, span)):
            return term
        may_shrink = code not in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_MUL, ca.OP_SQ)
        if a.is_vast and may_shrink:
            raise _too_large()
        first = a.value
        for limiter, limit in clamps(code, a.span, b.span) if self._closes_gaps else ():
            first = _extreme(limiter, first, ca.SX(limit))
        is_vast = code == ca.OP_EXP and _LARGEST_EXPONENT < a.span.high < math.inf
        value = self._value(code, replace(a, value=first), b, span)
        is_vast |= a.is_vast or b.is_vast
        is_truth = code in (*COMPARISONS, ca.OP_NOT, ca.OP_AND, ca.OP_OR)
        return _Term(value, span, _growth(code, a, b), is_vast, is_truth)

    def _quotient(self, a: _Term, b: _Term, span: Span) -> _Term:
        if b.is_constant:
            return self._apply(ca.OP_MUL, a, _constant(float(1 / np.float64(b.span.low))))
        if b.growth and b.growth[0] * b.growth[1] > 0:
            floor, factor, exponent = b.growth
            if exponent.span.high > _STEEP_EXPONENT:
                falling = _logistic(-exponent.value - math.log(factor / floor))
                return _Term(a.value * falling / floor, span, is_vast=a.is_vast)
        if b.is_vast:
            raise _too_large()
        if self._closes_gaps and b.span.low <= 0 <= b.span.high:
            quotient = self._variable(span)
            self._zero((quotient * b.value - a.value) * b.value)
            return _Term(quotient, span, is_vast=a.is_vast)
        return _Term(a.value / b.value, span, is_vast=a.is_vast)

    def _value(self, code: int, a: _Term, b: _Term, span: Span) -> ca.SX:
        u, v = a.value, b.value
        if code in (ca.OP_POW, ca.OP_CONSTPOW):
            return ca.constpow(u, b.span.low) if b.is_constant else ca.exp(v * ca.log(u))
        if code in _NATIVE:
            return applied(code, *(u, v)[: 1 + (code in (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL))])
        if code in (ca.OP_FMAX, ca.OP_FMIN):
            return _extreme(code, u, v)
        if code in _FORMULAS:
            return _FORMULAS[code](u, v)
        if code in _EQUATIONS:
            result = self._variable(span)
            self._zero(_EQUATIONS[code](result, u))
            return result
        return self._jump(code, a, b, span)

    def _jump(self, code: int, a: _Term, b: _Term, span: Span) -> ca.SX:
        u, v = a.value, b.value
        if code in (ca.OP_FLOOR, ca.OP_CEIL):
            whole, offset = self._variable(span, is_integer=True), float(code == ca.OP_CEIL)
            self._at_most_zero(whole - offset - u, u - (whole - offset + 1))
            return whole
        if code in COMPARISONS:
            holds = self._variable(Span(0.0, 1.0), is_integer=True)
            if code in (ca.OP_LT, ca.OP_LE):
                self._at_most_zero((2 * holds - 1) * (u - v))
                return holds
            self._zero(holds * (u - v))
            return holds if code == ca.OP_EQ else 1 - holds
        if code == ca.OP_SIGN:
            sign = self._variable(span, is_integer=True)
            self._zero(sign * u - ca.fabs(u))
            return sign
        if code in _LOGIC:
            first, second = self._truth(a), v if code == ca.OP_IF_ELSE_ZERO else self._truth(b)
            return _LOGIC[code](first, second)
        raise UnsupportedError(f"it has no {NAMES[code]}")

    def _truth(self, a: _Term) -> ca.SX:
        """1 or 0, for a condition."""
        if a.is_constant:
            return ca.SX(float(a.span.low != 0))
        return a.value if a.is_truth else self._jump(ca.OP_NE, a, _constant(0.0), a.span)


def _softplus(a: _Term, plus_one: bool, span: Span) -> _Term | None:
    """log(c + k·exp(t)), if exp(t) can be too large for that form."""
    if a.growth is None:
        return None
    floor, factor, exponent = a.growth[0] + plus_one, *a.growth[1:]
    if min(floor, factor) <= 0 or exponent.span.high <= _STEEP_EXPONENT:
        return None
    t = exponent.value + math.log(factor / floor)
    size = ca.fabs(t)
    return _Term(math.log(floor) + (t + size) / 2 + ca.log(1 + ca.exp(-size)), span)


def _too_large() -> UnsupportedError:
    return UnsupportedError(
        f"within the variables' bounds an exponential passes exp({_LARGEST_EXPONENT:g}), which it "
        "would take for infinity, so narrow the bounds"
    )


def _growth(code: int, a: _Term, b: _Term) -> tuple[float, float, _Term] | None:
    if code == ca.OP_EXP:
        return 0.0, 1.0, a
    growing, other = (a, b) if a.growth else (b, a)
    if growing.growth is None or not other.is_constant:
        return None
    (floor, factor, exponent), number = growing.growth, other.span.low
    if code == ca.OP_ADD:
        return floor + number, factor, exponent
    return (floor * number, factor * number, exponent) if code == ca.OP_MUL else None


def _extreme(code: int, u: ca.SX, v: ca.SX) -> ca.SX:
    return (u + v + (1 if code == ca.OP_FMAX else -1) * ca.fabs(u - v)) / 2


def _logistic(t: ca.SX) -> ca.SX:
    """1/(1 + exp(−t)), with no exponential above 1."""
    size = ca.fabs(t)
    return ca.exp((t - size) / 2) / (1 + ca.exp(-size))


_FORMULAS = {
    ca.OP_TAN: lambda u, _: ca.sin(u) / ca.cos(u),
    ca.OP_TANH: lambda u, _: 2 * _logistic(2 * u) - 1,
    ca.OP_SINH: lambda u, _: (ca.exp(u) - ca.exp(-u)) / 2,
    ca.OP_COSH: lambda u, _: (ca.exp(u) + ca.exp(-u)) / 2,
    ca.OP_ATANH: lambda u, _: (ca.log(1 + u) - ca.log(1 - u)) / 2,
    ca.OP_ACOSH: lambda u, _: ca.log(u + ca.sqrt(u**2 - 1)),
    ca.OP_LOG1P: lambda u, _: ca.log(1 + u),
    ca.OP_EXPM1: lambda u, _: ca.exp(u) - 1,
    ca.OP_HYPOT: lambda u, v: ca.sqrt(u**2 + v**2),
}
# Zero where w is the function's value at u. The span of w picks the branch.
_EQUATIONS = {
    ca.OP_ASIN: lambda w, u: ca.sin(w) - u,
    ca.OP_ACOS: lambda w, u: ca.cos(w) - u,
    ca.OP_ATAN: lambda w, u: ca.sin(w) - u * ca.cos(w),
    ca.OP_ASINH: lambda w, u: (ca.exp(w) - ca.exp(-w)) / 2 - u,
}
_LOGIC = {
    ca.OP_NOT: lambda a, _: 1 - a,
    ca.OP_AND: lambda a, b: a * b,
    ca.OP_OR: lambda a, b: a + b - a * b,
    ca.OP_IF_ELSE_ZERO: lambda condition, value: condition * value,
}
