"""Where an expression has no value, and the operations that hide it."""

from __future__ import annotations

import math
from collections.abc import Set
from functools import reduce

import casadi as ca

from transcriptions.expressions.terms import Term, Terms, below

_POWERS = frozenset({ca.OP_POW, ca.OP_CONSTPOW})
# Operations with a pole or a limited domain. A call may hide any of them.
PARTIAL = _POWERS | frozenset(
    {ca.OP_DIV, ca.OP_INV, ca.OP_SQRT, ca.OP_LOG, ca.OP_LOG1P, ca.OP_TAN, ca.OP_FMOD}
    | {ca.OP_ASIN, ca.OP_ACOS, ca.OP_ACOSH, ca.OP_ATANH, ca.OP_ERFINV, ca.OP_REMAINDER, ca.OP_CALL}
)
# Operations that can turn NaN into a number.
_HIDING = frozenset(
    {ca.OP_FMAX, ca.OP_FMIN, ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND}
    | {ca.OP_OR, ca.OP_IF_ELSE_ZERO, ca.OP_COPYSIGN, ca.OP_POW, ca.OP_CALL}
)


def keeping_nan(expression: ca.SX, codes: Set[int]) -> ca.SX:
    """The same column, but NaN wherever `fmax`, a comparison or the like would swallow a NaN.

    A branch that isn't taken may be undefined, and so may one side of a `logic_and` or `logic_or`
    that the other side decides. `codes` are the operations that occur. If there is nothing to
    swallow, the result is `expression` itself.
    """
    if not (codes & PARTIAL and codes & _HIDING):
        return expression
    terms = Terms()
    entries = terms.read(expression)
    flags = _Flags(terms)
    for term in below(entries):
        flags.visit(term)
    if not any(entry in flags.swallowed for entry in entries):
        return expression
    return terms.write([flags.exposed(entry) for entry in entries])


class _Flags:
    """`swallowed` maps a term to the condition under which a NaN was lost on the way to it."""

    def __init__(self, terms: Terms) -> None:
        self._terms, self._make = terms, terms.make
        self._may_be_nan: set[Term] = set()
        self.swallowed: dict[Term, Term] = {}

    def visit(self, term: Term) -> None:
        if _is_partial(term) or not self._may_be_nan.isdisjoint(term.arguments):
            self._may_be_nan.add(term)
        if term.code == ca.OP_IF_ELSE_ZERO:
            condition, value = term.arguments
            flags = [self._undefined(condition), self._both(condition, self.swallowed.get(value))]
        elif term.code in (ca.OP_AND, ca.OP_OR):
            flags = [self._undecided(term.code, *term.arguments[::step]) for step in (1, -1)]
        elif term.code in _HIDING:
            flags = [self._undefined(part) for part in term.arguments]
        else:
            flags = [self.swallowed.get(part) for part in term.arguments]
        if (flag := self._either(*flags)) is not None:
            self.swallowed[term] = flag

    def exposed(self, term: Term) -> Term:
        if term not in self.swallowed:
            return term
        nan = self._make(ca.OP_IF_ELSE_ZERO, self.swallowed[term], self._terms.constant(math.nan))
        return self._make(ca.OP_ADD, term, nan)

    def _undefined(self, term: Term) -> Term | None:
        if term not in self._may_be_nan:
            return None
        is_number = self._make(ca.OP_LE, term, self._terms.constant(math.inf))
        return self._either(self._make(ca.OP_NOT, is_number), self.swallowed.get(term))

    def _undecided(self, code: int, side: Term, other: Term) -> Term | None:
        leaves_open = other if code == ca.OP_AND else self._make(ca.OP_NOT, other)
        return self._both(self._either(leaves_open, self._undefined(other)), self._undefined(side))

    def _both(self, a: Term | None, b: Term | None) -> Term | None:
        return None if a is None or b is None else self._make(ca.OP_AND, a, b)

    def _either(self, *flags: Term | None) -> Term | None:
        present = list(dict.fromkeys(flag for flag in flags if flag is not None))
        return reduce(lambda a, b: self._make(ca.OP_OR, a, b), present) if present else None


def _is_partial(term: Term) -> bool:
    if term.code == ca.OP_DIV:
        return not term.arguments[1].is_constant
    if term.code in _POWERS:
        base, exponent = term.arguments
        if exponent.is_constant:
            return not (exponent.data >= 0 and exponent.data.is_integer())
        return not (base.is_constant and base.data > 0)
    return term.code in PARTIAL


def hazards_in(expression: ca.SX, symbols: ca.SX) -> tuple[ca.SX, list[bool]]:
    """A column of expressions in `symbols`, such as denominators and radicands, at whose zeros
    lie all the poles of `expression` and all the edges of its domain; and which can make poles."""
    terms = Terms(symbols)
    found: dict[Term, bool] = {}
    for term in below(terms.read(expression)):
        for hazard in _hazards_of(terms, term) if term.varies and _is_partial(term) else ():
            if hazard.varies:
                found[hazard] = found.get(hazard, False) or not _is_bounded(term)
    return terms.write(list(found)), list(found.values())


def _is_bounded(term: Term) -> bool:
    """Whether it stays finite up to the edge of its domain."""
    if term.code in _POWERS:
        return term.arguments[1].is_constant and term.arguments[1].data > 0
    return term.code in (ca.OP_SQRT, ca.OP_ASIN, ca.OP_ACOS, ca.OP_ACOSH)


def _hazards_of(terms: Terms, term: Term) -> list[Term]:
    first, one = term.arguments[0], terms.constant(1.0)
    if term.code in (ca.OP_DIV, ca.OP_FMOD, ca.OP_REMAINDER):
        return [term.arguments[1]]
    if term.code == ca.OP_TAN:
        return [terms.make(ca.OP_COS, first)]
    if term.code == ca.OP_LOG1P:
        return [terms.make(ca.OP_ADD, one, first)]
    if term.code in (ca.OP_ASIN, ca.OP_ACOS, ca.OP_ACOSH, ca.OP_ATANH, ca.OP_ERFINV):
        return [terms.make(code, one, first) for code in (ca.OP_SUB, ca.OP_ADD)]
    return [] if term.code == ca.OP_CALL else [first]
