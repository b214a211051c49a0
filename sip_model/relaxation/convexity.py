"""Which variables keep a master from being convex, by the rules of composition.

The rules are those of disciplined convex programming (Grant, Boyd and Ye, 2006), with a test of the
Hessian for quadratic rows. They err only by calling something convex nonconvex.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from sip_model.relaxation.spans import WHOLE_LINE, Span, boxes, span_of
from sip_model.solvers.masters.master import Master
from transcriptions.expressions.instructions import interpret

# An eigenvalue this far below zero, relative to the diagonal, is rounding.
_ROUNDING = 1e-12
# Beyond this many variables, finding a quadratic row's eigenvalues takes too long.
_MOST_QUADRATIC = 500


class _Term(NamedTuple):
    """Sets of variables are the bits of an int. A term is convex if nothing is `against_convex`.

    The root of one that `is_squares` is a norm, and so is the logarithm of `is_exponentials`
    convex.
    """

    span: Span
    variables: int = 0
    against_convex: int = 0
    against_concave: int = 0
    degree: float = 0
    is_squares: bool = False
    is_exponentials: bool = False


def nonconvex_variables(master: Master) -> list[int]:
    """None if the objective and the feasible set are convex, but for integrality."""
    spans = boxes(master.lower, master.upper)
    variables = [
        _constant(span.low) if span.low == span.high else _Term(span, 1 << k, degree=1)
        for k, span in enumerate(spans)
    ]
    terms = interpret(master.function, [variables], _constant, _apply, _call)
    has_upper = [True, *np.isfinite(master.row_upper)]
    has_lower = [False, *np.isfinite(master.row_lower)]
    found = 0
    for row, (term, upper, lower) in enumerate(zip(terms, has_upper, has_lower, strict=True)):
        against = (term.against_convex if upper else 0) | (term.against_concave if lower else 0)
        if against & ~found:
            is_quadratic = term.degree == 2 and upper != lower
            if not (is_quadratic and _bends_up(master, row, 1 if upper else -1, term.variables)):
                found |= against
    return _members(found)


def _members(bits: int) -> list[int]:
    return [k for k in range(bits.bit_length()) if bits >> k & 1]


def _bends_up(master: Master, row: int, sign: int, variables: int) -> bool:
    if variables.bit_count() > _MOST_QUADRATIC:
        return False
    x, stacked = master.symbolic()
    hessian = ca.hessian(sign * stacked[row], x[_members(variables)])[0]
    hessian = ca.Function("hessian", [x], [hessian])(master.start).full()
    sizes = np.sqrt(np.abs(np.diag(hessian)))
    if not np.isfinite(hessian).all() or hessian[sizes == 0].any():
        return False
    sizes[sizes == 0] = 1.0
    return bool(np.linalg.eigvalsh(hessian / sizes / sizes[:, None])[0] >= -_ROUNDING)


def _constant(value: float) -> _Term:
    return _Term(Span(value, value), is_squares=value >= 0, is_exponentials=value >= 0)


def _unknown(span: Span, variables: int, degree: float = math.inf) -> _Term:
    return _Term(span, variables, variables, variables, degree)


def _call(function: ca.Function, arguments: list[list[_Term]]) -> list[_Term]:
    variables = 0
    for term in (term for argument in arguments for term in argument):
        variables |= term.variables
    if variables:
        return [_unknown(WHOLE_LINE, variables)] * function.nnz_out()
    results = function.call([ca.DM([term.span.low for term in terms]) for terms in arguments])
    return [_constant(value) for result in results for value in result.nonzeros()]


def _apply(code: int, *operands: _Term) -> _Term:
    a, b = operands[0], operands[-1]
    variables = a.variables | b.variables
    if not variables:
        fold = ca.DM.unary if len(operands) == 1 else ca.DM.binary
        return _constant(float(fold(code, *(ca.DM(term.span.low) for term in operands))))
    span = span_of(code, *(term.span for term in operands))
    match code:
        case ca.OP_ADD | ca.OP_TWICE:
            return _sum(span, a, b)
        case ca.OP_SUB:
            return _sum(span, a, _scaled(span, b, -1.0) if b.variables else _constant(-b.span.low))
        case ca.OP_NEG:
            return _scaled(span, a, -1.0)
        case ca.OP_MUL | ca.OP_DIV if not b.variables:
            return _scaled(span, a, b.span.low)
        case ca.OP_MUL if not a.variables:
            return _scaled(span, b, a.span.low)
        case ca.OP_MUL:
            return _unknown(span, variables, a.degree + b.degree)
        case ca.OP_DIV if not a.variables:
            return _scaled(span, _power(span, b, -1.0), a.span.low)
        case ca.OP_FMAX:
            return _Term(span, variables, a.against_convex | b.against_convex, variables, math.inf)
        case ca.OP_FMIN:
            against = a.against_concave | b.against_concave
            return _Term(span, variables, variables, against, math.inf)
        case ca.OP_HYPOT:
            squares = _sum(span, _power(span, a, 2.0), _power(span, b, 2.0))
            return _power(span, squares, 0.5)
        case ca.OP_POW | ca.OP_CONSTPOW if not b.variables:
            return _power(span, a, b.span.low)
        case ca.OP_POW if not a.variables and a.span.low > 0:
            return _unary(ca.OP_EXP, span, _scaled(span, b, math.log(a.span.low)))
    return _unary(code, span, a) if len(operands) == 1 else _unknown(span, variables)


def _sum(span: Span, a: _Term, b: _Term) -> _Term:
    return _Term(
        span,
        a.variables | b.variables,
        a.against_convex | b.against_convex,
        a.against_concave | b.against_concave,
        max(a.degree, b.degree),
        a.is_squares and b.is_squares,
        a.is_exponentials and b.is_exponentials,
    )


def _scaled(span: Span, a: _Term, factor: float) -> _Term:
    """Only the factor's sign matters."""
    if factor >= 0:
        return a._replace(span=span)
    return _Term(span, a.variables, a.against_concave, a.against_convex, a.degree)


def _composed(span: Span, a: _Term, bend: int, trend: int) -> _Term:
    """f(a), where f is convex or concave (`bend` 1, −1), and rises, falls or neither (`trend`)."""
    against = a.against_convex if bend * trend >= 0 else 0
    against |= a.against_concave if bend * trend <= 0 else 0
    masks = (against, a.variables) if bend > 0 else (a.variables, against)
    return _Term(span, a.variables, *masks, math.inf)


def _sign(a: _Term) -> int:
    return 1 if a.span.low >= 0 else -1 if a.span.high <= 0 else 0


def _unary(code: int, span: Span, a: _Term) -> _Term:
    match code:
        case ca.OP_SQ | ca.OP_SQRT | ca.OP_INV:
            return _power(span, a, {ca.OP_SQ: 2.0, ca.OP_SQRT: 0.5, ca.OP_INV: -1.0}[code])
        case ca.OP_EXP | ca.OP_EXPM1:
            result = _composed(span, a, 1, 1)
            return result._replace(is_exponentials=code == ca.OP_EXP and not a.against_convex)
        case ca.OP_LOG | ca.OP_LOG1P if a.is_exponentials:
            return _Term(span, a.variables, 0, a.variables, math.inf)
        case ca.OP_LOG | ca.OP_LOG1P:
            return _composed(span, a, -1, 1)
        case ca.OP_FABS | ca.OP_COSH:
            return _composed(span, a, 1, _sign(a))
    return _unknown(span, a.variables)


def _power(span: Span, a: _Term, exponent: float) -> _Term:
    if exponent == 0.5 and a.is_squares:
        return _Term(span, a.variables, 0, a.variables, math.inf)
    if 0 < exponent < 1:
        return _composed(span, a, -1, 1)
    if exponent > 0 and exponent % 2 == 0:
        result = _composed(span, a, 1, _sign(a))
        return result._replace(degree=exponent * a.degree, is_squares=not result.against_convex)
    if _sign(a) > 0:
        return _composed(span, a, 1, 1 if exponent > 0 else -1)
    # A power that isn't whole is defined on one side of zero only.
    return _composed(span, a, 1, 0) if exponent % 1 else _unknown(span, a.variables)
