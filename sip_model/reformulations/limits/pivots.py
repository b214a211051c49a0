"""Divided differences of expressions, without a division.

A pivot is a subexpression P with a value P₀, and s = P − P₀. Every e is at(e) + s·slope(e), where
at(e) has P₀ in the place of P. The rules for `slope` are identities, so they hold however far P
is from P₀.
"""

from __future__ import annotations

import casadi as ca

from sip_model.reformulations.limits.algebra import ROUNDING, Algebra, monomial
from sip_model.reformulations.limits.remainders import REMAINDER, as_quotient, expansion, offset
from transcriptions.expressions.terms import Term, below

# The code of a term with the arguments (condition, then, otherwise).
CHOICE = -3

# sin(n·b)/sin(b) becomes a sum of n/2 cosines.
_MOST_HARMONICS = 1024


class Pivot:
    """`at` and `slope` are NaN where they don't exist, or where no rule gives them."""

    def __init__(self, algebra: Algebra, term: Term, value: Term) -> None:
        self.algebra, self.term, self.value = algebra, term, value
        self.distance = algebra.subtract(term, value)
        self._values, self._slopes = {term: value}, {term: algebra.one}
        if term.code == ca.OP_SQRT and value.equals(0):
            self._values[term.arguments[0]], self._slopes[term.arguments[0]] = value, term

    def at(self, term: Term) -> Term:
        if term not in self._values:
            for part in below([term], known=self._values):
                self._values[part] = self._at(part)
        return self._values[term]

    def slope(self, term: Term) -> Term:
        self.at(term)
        for part in below([term], known=self._slopes):
            is_fixed = self.at(part) is part
            self._slopes[part] = self.algebra.zero if is_fixed else self._slope(part)
        return self._slopes[term]

    def _at(self, term: Term) -> Term:
        algebra, values = self.algebra, tuple(self._values[part] for part in term.arguments)
        algebra.work += 1
        if self._harmonic(term):
            return algebra.zero
        if values == term.arguments:
            return term
        if term.code == CHOICE and values[0].is_constant and values[0] is not algebra.nan:
            return values[1 if values[0].data else 2]
        if term.code == REMAINDER and algebra.nan not in values:
            zeta, series = offset(algebra, algebra.terms.make(REMAINDER, *values, data=term.data))
            if zeta.equals(0):
                return series.coefficient(term.data[1])
            if zeta.is_constant:
                return self.at(as_quotient(algebra, term))
        return algebra.apply(term.code, *values, data=term.data)

    def _slope(self, term: Term) -> Term:
        algebra, code = self.algebra, term.code
        if count := self._harmonic(term):
            return self._dirichlet(count)
        if self.at(term) is algebra.nan:
            return algebra.nan
        slopes = [self._slopes[part] for part in term.arguments]
        if code in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE):
            return algebra.apply(code, *slopes)
        if code in (ca.OP_MUL, ca.OP_SQ):
            return self._of_product(term.arguments[0], term.arguments[-1])
        if code in (ca.OP_DIV, ca.OP_INV):
            top = slopes[0] if code == ca.OP_DIV else algebra.zero
            rest = algebra.subtract(top, algebra.multiply(self.at(term), slopes[-1]))
            return algebra.divide(rest, term.arguments[-1])
        if code == ca.OP_SQRT and not self.at(term).equals(0):
            return algebra.divide(slopes[0], algebra.add(term, self.at(term)))
        if code in (ca.OP_POW, ca.OP_CONSTPOW) and slopes[0].equals(0):
            logarithm = algebra.apply(ca.OP_LOG, term.arguments[0])
            exponent = algebra.multiply(logarithm, term.arguments[1])
            return self.slope(algebra.apply(ca.OP_EXP, exponent))
        if code == CHOICE:
            return self._of_choice(term)
        if code == REMAINDER:
            return self._of_remainder(term)
        return self._next_remainder(code, 0, self.at(term.arguments[0]), *term.arguments)

    def _of_product(self, a: Term, b: Term) -> Term:
        """A factor that vanishes is enough, whatever the other one does."""
        algebra, slope = self.algebra, self._slopes
        if self.at(b).equals(0):
            a, b = b, a
        if self.at(a).equals(0):
            return algebra.multiply(slope[a], b)
        return algebra.add(algebra.multiply(slope[a], b), algebra.multiply(self.at(a), slope[b]))

    def _next_remainder(self, code: int, order: int, centre: Term, a: Term, *others: Term) -> Term:
        algebra = self.algebra
        series = expansion(algebra, code, centre, *others)
        if series is None or any(self.at(other) is not other for other in (centre, *others)):
            return algebra.nan
        remainder = algebra.apply(REMAINDER, centre, a, *others, data=(code, order + 1))
        return algebra.multiply(remainder, series.rate, self._slopes[a])

    def _of_remainder(self, term: Term) -> Term:
        algebra, zeta = self.algebra, offset(self.algebra, term)[0]
        if (here := self.at(zeta)).equals(0):
            return self._next_remainder(*term.data, *term.arguments)
        if not here.is_constant:
            return algebra.nan
        # The quotient serves on this side of the remainder's own centre.
        is_near = algebra.apply(ca.OP_LT, algebra.number(0.5), algebra.divide(zeta, here))
        near = self.slope(as_quotient(algebra, term))
        return self._choice(is_near, near, self._divided(term, self.at(term)))

    def _of_choice(self, term: Term) -> Term:
        condition, *branches = term.arguments
        if not (here := self.at(condition)).is_constant:
            return self.algebra.nan
        slopes = [self._divided(branch, self.at(term)) for branch in branches]
        taken = 0 if here.data else 1
        slopes[taken] = self._slopes[branches[taken]]
        return self._choice(condition, *slopes)

    def _divided(self, term: Term, value: Term) -> Term:
        return self.algebra.divide(self.algebra.subtract(term, value), self.distance)

    def _choice(self, condition: Term, then: Term, otherwise: Term) -> Term:
        return self.algebra.apply(CHOICE, condition, then, otherwise)

    def _harmonic(self, term: Term) -> int:
        """The whole number n if the pivot is sin(b) = 0 and the term is sin(n·b), or else 0."""
        if term.code != ca.OP_SIN or self.term.code != ca.OP_SIN or not self.value.equals(0):
            return 0
        (own, factors), (base, base_factors) = (monomial(t.arguments[0]) for t in (term, self.term))
        if factors != base_factors or not abs(ratio := own / base) <= _MOST_HARMONICS:
            return 0
        return round(ratio) if abs(ratio - round(ratio)) <= ROUNDING * abs(ratio) else 0

    def _dirichlet(self, count: int) -> Term:
        """sin(n·b)/sin(b) is the sum of cos(k·b) over k = 1 − n, 3 − n, …, n − 1."""
        algebra, angle = self.algebra, self.term.arguments[0]
        waves = [
            algebra.apply(ca.OP_COS, algebra.multiply(algebra.number(float(k)), angle))
            for k in range(abs(count) - 1, 0, -2)
        ]
        doubled = algebra.multiply(algebra.number(2.0), algebra.add(*waves))
        total = algebra.add(doubled, algebra.number(float(count % 2)))
        return total if count > 0 else algebra.negate(total)
