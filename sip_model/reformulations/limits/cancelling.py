"""Follow each zero of a denominator up through an expression, until something cancels it."""

from __future__ import annotations

import casadi as ca

from sip_model.modelling.declarations import Declarations
from sip_model.reformulations.limits.algebra import Algebra
from sip_model.reformulations.limits.orders import Orders
from sip_model.reformulations.limits.pivots import CHOICE, Pivot
from sip_model.reformulations.limits.remainders import REMAINDER, spelled_out
from sip_model.reformulations.limits.zeros import Guess, guesses
from sip_model.reformulations.rewriting import rewritten
from transcriptions.expressions.terms import Term, Terms

_SINGULAR = frozenset({ca.OP_DIV, ca.OP_INV, ca.OP_LOG, ca.OP_CALL})
# Longer expressions would take seconds to read.
_MOST_OPERATIONS = 200_000
# The search for limits ends after this many steps, of a few microseconds each.
_WORK_PER_TERM, _SPARE_WORK = 5, 400_000
# A sum of many fractions has many poles, which don't cancel one another.
_MOST_POLES = 12
# a·log(a + this) is within 10⁻²⁹⁷ of a·log(a), and has its limit 0 at a = 0.
_TINY = 1e-300


def cancel_singularities(declared: Declarations) -> Declarations:
    """Every row keeps its value, up to rounding, wherever it had one."""
    return rewritten(declared, with_limits) if declared.may_hold(_SINGULAR) else declared


def with_limits(expression: ca.SX) -> ca.SX:
    """An equal expression that is also defined, and accurate, at its removable singularities.

    It is `expression` itself if none is found.
    """
    if not _may_be_singular(expression):
        return expression
    terms = Terms()
    entries = terms.read(expression)
    canceller = _Canceller(terms)
    cancelled = terms.rewrite(entries, canceller.cancelled)
    if cancelled == entries:
        return expression
    column = terms.write(terms.rewrite(cancelled, canceller.spelled_out))
    return ca.reshape(column, *expression.shape)


def _may_be_singular(expression: ca.SX) -> bool:
    function = ca.Function("scan", [], [expression], {"allow_free": True})
    if (count := function.n_instructions()) > _MOST_OPERATIONS:
        return False
    codes = list(map(function.instruction_id, range(count)))
    if not (_SINGULAR - {ca.OP_DIV}).isdisjoint(codes):
        return True
    if ca.OP_DIV not in codes:
        return False
    elements = function.instructions_sx().nonzeros()
    return any(
        c == ca.OP_DIV and not e.dep(1).is_constant() for c, e in zip(codes, elements, strict=True)
    )


class _Canceller:
    def __init__(self, terms: Terms) -> None:
        self._algebra = Algebra(terms)
        self._most_work = _WORK_PER_TERM * len(terms) + _SPARE_WORK
        self._orders: dict[Guess, Orders] = {}
        self._guesses: dict[Term, list[Guess]] = {}
        self._roots: dict[Term, Term] = {}
        self._poles: dict[Term, list[Orders]] = {}

    def cancelled(self, term: Term) -> Term:
        if self._algebra.work > self._most_work:
            return term
        if term.code == ca.OP_SQRT:
            self._roots[term.arguments[0]] = term
        if term.code == ca.OP_MUL:
            term = self._with_tame_logarithm(term)
        suspects = [pole for part in term.arguments for pole in self._poles.get(part, ())]
        if len(suspects := list(dict.fromkeys(suspects))) > _MOST_POLES:
            suspects = []
        if term.code in (ca.OP_DIV, ca.OP_INV) and not term.arguments[-1].is_constant:
            suspects += self._zeros_of(term)
        for orders in suspects:
            if not (factored := orders.of(term)).is_singular:
                term = factored.rest
        if poles := [orders for orders in suspects if orders.of(term).is_singular]:
            self._poles[term] = poles
        return term

    def spelled_out(self, term: Term) -> Term:
        """In CasADi's own operations."""
        algebra = self._algebra
        if term.code == REMAINDER:
            return spelled_out(algebra, term)
        if term.code != CHOICE:
            return term
        condition, then, otherwise = term.arguments
        opposite = algebra.apply(ca.OP_NOT, condition)
        halves = ((condition, then), (opposite, otherwise))
        return algebra.add(*(algebra.apply(ca.OP_IF_ELSE_ZERO, *half) for half in halves))

    def _at(self, guess: Guess) -> Orders:
        if guess not in self._orders:
            self._orders[guess] = Orders(Pivot(self._algebra, *guess))
        return self._orders[guess]

    def _zeros_of(self, quotient: Term) -> list[Orders]:
        """Those of its denominator. The numerator's zeros are guesses too, if easier to find."""
        algebra, denominator = self._algebra, quotient.arguments[-1]
        found = [guess for part in quotient.arguments[::-1] for guess in self._guesses_for(part)]
        # CasADi writes the square of a norm as what is under its root.
        found += [(self._roots[t], v) for t, v in found if t in self._roots and v is algebra.zero]
        return [
            orders
            for orders in map(self._at, dict.fromkeys(found))
            if orders.pivot.at(denominator).equals(0)
            and orders.pivot.at(orders.pivot.value) is orders.pivot.value
        ]

    def _guesses_for(self, term: Term) -> list[Guess]:
        if term not in self._guesses:
            self._guesses[term] = list(guesses(self._algebra, term))
        return self._guesses[term]

    def _with_tame_logarithm(self, product: Term) -> Term:
        algebra = self._algebra
        for logarithm, factor in (product.arguments, product.arguments[::-1]):
            if logarithm.code == ca.OP_LOG and not factor.is_constant:
                pivot = self._at((logarithm.arguments[0], algebra.zero)).pivot
                if pivot.at(factor).equals(0) and pivot.slope(factor) is not algebra.nan:
                    shifted = algebra.add(pivot.term, algebra.number(_TINY))
                    return algebra.multiply(factor, algebra.apply(ca.OP_LOG, shifted))
        return product
