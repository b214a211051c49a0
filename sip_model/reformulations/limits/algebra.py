"""Arithmetic on terms that folds constants, and sees a zero through their rounding."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import reduce

import casadi as ca

from transcriptions.expressions.terms import RESULT, Term, Terms

# A result this small against its operands is their rounding: sin(π) is meant to be 0.
ROUNDING = 4 * 2.0**-52

# Shared factors could unfold into a product of any length.
_MOST_FACTORS = 32

_FOLDS: dict[int, Callable[..., float]] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_NEG: operator.neg,
}
# The operations that can cancel, each with the largest operand whose rounding explains a result.
_CANCELLING = {
    **dict.fromkeys([ca.OP_ADD, ca.OP_SUB], math.inf),
    **dict.fromkeys([ca.OP_SIN, ca.OP_COS, ca.OP_TAN], 1e4),
    ca.OP_LOG: 1.0,
}


class Algebra:
    """A constant that is not finite is NaN, as is every operation on it. `work` counts steps."""

    def __init__(self, terms: Terms) -> None:
        self.terms, self.number = terms, terms.constant
        self.zero, self.one, self.nan = map(terms.constant, (0.0, 1.0, math.nan))
        self.work = 0

    def apply(self, code: int, *arguments: Term, data: object = None) -> Term:
        self.work += 1
        if self.nan in arguments or (code == ca.OP_DIV and arguments[1].equals(0)):
            return self.nan
        if code > RESULT and code != ca.OP_CALL and all(a.is_constant for a in arguments):
            return self._fold(code, [a.data for a in arguments])
        simpler = self._simplified(code, *arguments) if len(arguments) == 2 else None
        return simpler or self.terms.make(code, *arguments, data=data)

    def add(self, *parts: Term) -> Term:
        return reduce(lambda a, b: self.apply(ca.OP_ADD, a, b), parts, self.zero)

    def multiply(self, *factors: Term) -> Term:
        return reduce(lambda a, b: self.apply(ca.OP_MUL, a, b), factors, self.one)

    def subtract(self, a: Term, b: Term) -> Term:
        return self.apply(ca.OP_SUB, a, b)

    def divide(self, a: Term, b: Term) -> Term:
        return self.apply(ca.OP_DIV, a, b)

    def negate(self, a: Term) -> Term:
        return self.apply(ca.OP_NEG, a)

    def power(self, a: Term, exponent: int) -> Term:
        return self.multiply(*[a] * exponent)

    def _fold(self, code: int, values: list[float]) -> Term:
        if code in _FOLDS:
            value = _FOLDS[code](*values)
        else:
            fold = ca.SX.unary if len(values) == 1 else ca.SX.binary
            value = float(fold(code, *map(ca.SX, values)))
        if not math.isfinite(value):
            return self.nan
        size = min(max(map(abs, values)), _CANCELLING.get(code, 0.0))
        return self.zero if abs(value) <= ROUNDING * size else self.number(value)

    def _simplified(self, code: int, a: Term, b: Term) -> Term | None:
        if code == ca.OP_ADD:
            return b if a.equals(0) else a if b.equals(0) else None
        if code == ca.OP_SUB:
            return self.zero if a is b else a if b.equals(0) else None
        if code == ca.OP_MUL:
            if a.equals(0) or b.equals(0):
                return self.zero
            if a is b:
                return self.terms.make(ca.OP_SQ, a)
            return b if a.equals(1) else a if b.equals(1) else None
        if code == ca.OP_DIV:
            return self.one if a is b else a if a.equals(0) or b.equals(1) else None
        if code in (ca.OP_POW, ca.OP_CONSTPOW):
            return self.one if a.equals(1) or b.equals(0) else None
        return None


def monomial(term: Term) -> tuple[float, list[tuple[int, int]]]:
    """A product as its constant, and as the ranks of its other factors with the exponents ±1."""
    factors: list[tuple[int, int]] = []
    weight, waiting = 1.0, [(term, 1)]
    while waiting:
        term, exponent = waiting.pop()
        if term.is_constant and term.data:
            weight *= term.data if exponent > 0 else 1 / term.data
        elif term.code in (ca.OP_MUL, ca.OP_DIV) and len(factors) < _MOST_FACTORS:
            left, right = term.arguments
            waiting += [
                (left, exponent),
                (right, exponent if term.code == ca.OP_MUL else -exponent),
            ]
        elif term.code in (ca.OP_NEG, ca.OP_TWICE):
            weight *= -1.0 if term.code == ca.OP_NEG else 2.0**exponent
            waiting.append((term.arguments[0], exponent))
        else:
            factors.append((term.rank, exponent))
    return weight, sorted(factors)
