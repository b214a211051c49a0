"""What is left of an elementary function after its first Taylor terms, free of cancellation.

Around a centre a₀, f(a) = Σ cⱼ·ζʲ with ζ = rate·(a − a₀). The remainder of order k is
(f(a) − Σ_{j<k} cⱼ·ζʲ)/ζᵏ, as sin(ζ)/ζ is for k = 1. It is smooth, with the value cₖ at the centre.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import casadi as ca

from sip_model.reformulations.limits.algebra import Algebra
from transcriptions.expressions.terms import Term

# The code of a term whose data is (f's code, k), and whose arguments are a₀ and then f's own.
REMAINDER = -2


class _Reach(NamedTuple):
    """For |ζ| ≤ `radius`, `length` terms of the series leave out less than 10⁻¹⁸ of the first."""

    radius: float
    length: int


_ENTIRE, _RADIUS_ONE = _Reach(0.5, 17), _Reach(0.125, 21)


class Expansion(NamedTuple):
    rate: Term
    coefficient: Callable[[int], Term]
    reach: _Reach


def expansion(algebra: Algebra, code: int, centre: Term, *others: Term) -> Expansion | None:
    """None for a function, or a centre, at which no series is known."""
    if code in _CYCLES:
        return Expansion(algebra.one, _cyclic(algebra, code, centre), _ENTIRE)
    if code in (ca.OP_LOG, ca.OP_LOG1P):
        unit = centre if code == ca.OP_LOG else algebra.add(algebra.one, centre)
        value = algebra.apply(code, centre)
        return Expansion(
            algebra.divide(algebra.one, unit),
            lambda j: algebra.number((-1) ** (j - 1) / j) if j else value,
            _RADIUS_ONE,
        )
    if code in (ca.OP_POW, ca.OP_CONSTPOW):
        return _binomial(algebra, centre, *others)
    if code in _ODD and centre.equals(0):
        odd = _ODD[code]
        return Expansion(algebra.one, lambda j: algebra.number(j % 2 * odd(j // 2)), _RADIUS_ONE)
    return None


def offset(algebra: Algebra, remainder: Term) -> tuple[Term, Expansion]:
    """ζ, and the series in it."""
    centre, argument, *others = remainder.arguments
    series = expansion(algebra, remainder.data[0], centre, *others)
    assert series is not None
    return algebra.multiply(series.rate, algebra.subtract(argument, centre)), series


def as_quotient(algebra: Algebra, remainder: Term) -> Term:
    """The definition, which is 0/0 at the centre."""
    zeta = offset(algebra, remainder)[0]
    return algebra.divide(_numerator(algebra, remainder), algebra.power(zeta, remainder.data[1]))


def spelled_out(algebra: Algebra, remainder: Term) -> Term:
    """The series near the centre, the quotient away from it, and a mean of the two in between.

    Both are accurate where they share, so the kinks of the weights cancel. With no branch, nothing
    looks like a jump, and formats that lack if-then-else can hold it.
    """
    (zeta, series), order = offset(algebra, remainder), remainder.data[1]
    number, outer = algebra.number, series.reach.radius

    def clipped(value: Term, low: float, high: float) -> Term:
        return algebra.apply(
            ca.OP_FMIN, algebra.apply(ca.OP_FMAX, value, number(low)), number(high)
        )

    near, inside = algebra.zero, clipped(zeta, -outer, outer)
    for j in reversed(range(order, order + series.reach.length)):
        near = algebra.add(algebra.multiply(near, inside), series.coefficient(j))
    weight, reciprocal = algebra.one, algebra.zero
    for sign, guard in ((1.0, ca.OP_FMAX), (-1.0, ca.OP_FMIN)):
        ramp = algebra.subtract(algebra.multiply(number(2 * sign / outer), zeta), algebra.one)
        share, safe = clipped(ramp, 0.0, 1.0), algebra.apply(guard, zeta, number(sign * outer / 2))
        weight = algebra.subtract(weight, share)
        reciprocal = algebra.add(reciprocal, algebra.divide(share, algebra.power(safe, order)))
    far = algebra.multiply(reciprocal, _numerator(algebra, remainder))
    return algebra.add(algebra.multiply(weight, near), far)


def _numerator(algebra: Algebra, remainder: Term) -> Term:
    (zeta, series), (code, order) = offset(algebra, remainder), remainder.data
    known = [algebra.multiply(series.coefficient(j), algebra.power(zeta, j)) for j in range(order)]
    return algebra.subtract(algebra.apply(code, *remainder.arguments[1:]), algebra.add(*known))


# The derivatives of a function, as signs and functions, until they repeat.
_CYCLES = {
    ca.OP_EXP: [(1, ca.OP_EXP)],
    ca.OP_EXPM1: [(1, ca.OP_EXP)],
    ca.OP_SIN: [(1, ca.OP_SIN), (1, ca.OP_COS), (-1, ca.OP_SIN), (-1, ca.OP_COS)],
    ca.OP_COS: [(1, ca.OP_COS), (-1, ca.OP_SIN), (-1, ca.OP_COS), (1, ca.OP_SIN)],
    ca.OP_SINH: [(1, ca.OP_SINH), (1, ca.OP_COSH)],
    ca.OP_COSH: [(1, ca.OP_COSH), (1, ca.OP_SINH)],
}


def _cyclic(algebra: Algebra, code: int, centre: Term) -> Callable[[int], Term]:
    def coefficient(j: int) -> Term:
        sign, derivative = _CYCLES[code][j % len(_CYCLES[code])] if j else (1, code)
        weight = algebra.number(sign / math.factorial(j))
        return algebra.multiply(weight, algebra.apply(derivative, centre))

    return coefficient


def _binomial(algebra: Algebra, centre: Term, exponent: Term) -> Expansion:
    """A rate above the exponent's size keeps the coefficients from growing."""
    size = algebra.apply(ca.OP_HYPOT, algebra.one, exponent)

    @cache
    def coefficient(j: int) -> Term:
        if not j:
            return algebra.apply(ca.OP_POW, centre, exponent)
        falling = algebra.subtract(exponent, algebra.number(j - 1.0))
        step = algebra.divide(falling, algebra.multiply(algebra.number(float(j)), size))
        return algebra.multiply(coefficient(j - 1), step)

    return Expansion(algebra.divide(size, centre), coefficient, _RADIUS_ONE)


@cache
def _tangent(n: int) -> Fraction:
    """From tan′ = 1 + tan²."""
    square = sum((_tangent(k) * _tangent(n - 1 - k) for k in range(n)), Fraction(n == 0))
    return square / (2 * n + 1)


def _arcsine(n: int) -> float:
    return math.comb(2 * n, n) / (4**n * (2 * n + 1))


# The coefficient of the power 2n + 1 at the centre 0.
_ODD: dict[int, Callable[[int], float]] = {
    ca.OP_TAN: lambda n: float(_tangent(n)),
    ca.OP_TANH: lambda n: (-1) ** n * float(_tangent(n)),
    ca.OP_ATAN: lambda n: (-1) ** n / (2 * n + 1),
    ca.OP_ATANH: lambda n: 1 / (2 * n + 1),
    ca.OP_ASIN: _arcsine,
    ca.OP_ASINH: lambda n: (-1) ** n * _arcsine(n),
    ca.OP_ERF: lambda n: (-1) ** n * 2 / (math.sqrt(math.pi) * math.factorial(n) * (2 * n + 1)),
}
