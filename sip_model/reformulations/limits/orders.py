"""Write expressions near a pivot as a power of the distance s from it, times a regular rest."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca

from sip_model.reformulations.limits.pivots import Pivot
from transcriptions.expressions.terms import Term, below

# Each order makes the rest longer, and nobody writes a zero of a higher one.
_HIGHEST_ORDER = 8
# Products are taken apart only this far down, which bounds the recursion.
_DEEPEST = 12
_PRODUCTS = frozenset(
    {ca.OP_MUL, ca.OP_DIV, ca.OP_SQ, ca.OP_NEG, ca.OP_TWICE, ca.OP_FABS, ca.OP_SQRT, ca.OP_HYPOT}
)


class Factored(NamedTuple):
    """s^order · rest, times the sign of s if it `is_mirrored`."""

    order: int
    rest: Term
    is_mirrored: bool = False

    @property
    def is_singular(self) -> bool:
        return self.order < 0 or (self.order == 0 and self.is_mirrored)


class Orders:
    def __init__(self, pivot: Pivot) -> None:
        self.pivot, self._algebra = pivot, pivot.algebra
        self._known = {pivot.term: Factored(0, pivot.term)}

    def of(self, term: Term) -> Factored:
        """A term with no pole here gets the order 0, and a rest that is defined at the pivot."""
        for part in below([term], known=self._known):
            self._known[part] = self._factored(part)
        return self._known[term]

    def _factored(self, term: Term) -> Factored:
        algebra, parts = self._algebra, [self._known[part] for part in term.arguments]
        if term.code in (ca.OP_DIV, ca.OP_INV):
            parts[-1] = self._stripped(parts[-1])
        if not any(part.order or part.is_mirrored for part in parts):
            rests = tuple(part.rest for part in parts)
            is_same = rests == term.arguments
            return Factored(
                0, term if is_same else algebra.terms.make(term.code, *rests, data=term.data)
            )
        if (found := self._combined(term.code, parts)) is None:
            return Factored(0, term)
        if found.is_singular:
            found = self._stripped(found)
        if found.rest is algebra.nan:
            return Factored(0, term)
        return found if found.is_singular else Factored(0, self._times_power(found, 0))

    def _combined(self, code: int, parts: list[Factored]) -> Factored | None:
        a, b, apply = parts[0], parts[-1], self._algebra.apply
        rests = [part.rest for part in parts]
        if code in (ca.OP_NEG, ca.OP_TWICE):
            return a._replace(rest=apply(code, a.rest))
        if code == ca.OP_INV:
            return Factored(
                -a.order, self._algebra.divide(self._algebra.one, a.rest), a.is_mirrored
            )
        if code in (ca.OP_MUL, ca.OP_SQ, ca.OP_DIV):
            order = a.order - b.order if code == ca.OP_DIV else a.order + b.order
            return Factored(order, apply(code, *rests), a.is_mirrored != b.is_mirrored)
        if code == ca.OP_FABS:
            return Factored(a.order, apply(code, a.rest), a.order % 2 == 1)
        if code == ca.OP_SQRT and a.order % 2 == 0 and not a.is_mirrored:
            return Factored(a.order // 2, apply(code, a.rest), a.order // 2 % 2 == 1)
        if code in (ca.OP_ADD, ca.OP_SUB, ca.OP_HYPOT) and not (a.is_mirrored or b.is_mirrored):
            order = min(a.order, b.order)
            rest = apply(code, self._times_power(a, order), self._times_power(b, order))
            return Factored(order, rest, code == ca.OP_HYPOT and order % 2 == 1)
        return None

    def _times_power(self, factored: Factored, taken_out: int) -> Term:
        algebra, distance = self._algebra, self.pivot.distance
        count = factored.order - taken_out - factored.is_mirrored
        size = algebra.apply(ca.OP_FABS, distance) if factored.is_mirrored else algebra.one
        return algebra.multiply(size, algebra.power(distance, count), factored.rest)

    def _stripped(self, factored: Factored) -> Factored:
        """The same, with the zero of the rest moved into the order as far as the rules go."""
        inner = self._zero_of(factored.rest, _DEEPEST)
        order = factored.order + inner.order
        return Factored(order, inner.rest, factored.is_mirrored != inner.is_mirrored)

    def _zero_of(self, term: Term, depth: int) -> Factored:
        pivot = self.pivot
        if not pivot.at(term).equals(0) or term.is_constant:
            return Factored(0, term)
        if depth and term is not pivot.term and term.code in _PRODUCTS:
            parts = [self._zero_of(part, depth - 1) for part in term.arguments]
            if (found := self._combined(term.code, parts)) is not None and found.order > 0:
                return found
        order = 0
        while order < _HIGHEST_ORDER and pivot.at(term).equals(0) and not term.is_constant:
            if (slope := pivot.slope(term)) is self._algebra.nan:
                break
            order, term = order + 1, slope
        return Factored(order, term)
