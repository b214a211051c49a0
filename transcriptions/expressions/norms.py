"""Recognize 2-norms, which have a kink at zero where CasADi's derivative is 0/0."""

from __future__ import annotations

from collections import deque

import casadi as ca
import numpy as np

from transcriptions.expressions.operations import ROOTS, may_switch

_NEVER_NEGATIVE = frozenset({ca.OP_SQ, ca.OP_FABS, ca.OP_EXP, ca.OP_COSH, *ROOTS})
_ARITHMETIC = frozenset(
    {ca.OP_CONST, ca.OP_PARAMETER, ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE}
    | {ca.OP_MUL, ca.OP_SQ, ca.OP_DIV}
)
# Of a quadratic form that is factorized.
_MOST_SYMBOLS = 300
# An eigenvalue this small of a matrix with ones on its diagonal.
_ROUNDING = 1e-13


def is_never_negative(expression: ca.SX) -> bool:
    """Whether its form shows that: squares, roots and so on, and sums and products of those."""
    waiting, seen = [expression], set()
    while waiting:
        node = waiting.pop()
        if node.element_hash() in seen:
            continue
        seen.add(node.element_hash())
        if node.op() in (ca.OP_ADD, ca.OP_MUL, ca.OP_DIV, ca.OP_TWICE, ca.OP_INV):
            waiting += [node.dep(k) for k in range(node.n_dep())]
        elif not (node.op() in _NEVER_NEGATIVE or (node.is_constant() and float(node) >= 0)):
            return False
    return True


def components(square: ca.SX) -> list[ca.SX] | None:
    """The r with `square` = Σ rᵢ², if it is a sum of squares or a semidefinite quadratic form."""
    return _squares(square) or _factors(square)


def _factors(form: ca.SX) -> list[ca.SX] | None:
    """For xᵀQx, or the same about a centre, where Q holds numbers."""
    if not _is_arithmetic(form):
        return None
    form, symbols = ca.SX(form), ca.vcat(ca.symvar(form))
    if not 0 < symbols.numel() <= _MOST_SYMBOLS or not ca.is_quadratic(form, symbols):
        return None
    taylor = ca.Function("taylor", [symbols], [*ca.hessian(form, symbols), form])
    hessian, slope, level = (part.full() for part in taylor(0))
    matrix = np.block([[hessian / 2, slope / 2], [slope.T / 2, level]])
    if not np.isfinite(matrix).all():
        return None
    sizes = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(matrix / np.outer(sizes, sizes))
    if values[0] < -_ROUNDING or matrix[matrix.diagonal() <= 0].any():
        return None
    rows = (np.sqrt(values[values > _ROUNDING]) * vectors[:, values > _ROUNDING]).T * sizes
    return ca.vertsplit(ca.DM(rows) @ ca.vertcat(symbols, 1)) or None


def _is_arithmetic(expression: ca.SX) -> bool:
    """Breadth first, so that the nested roots of a simulation are ruled out at once."""
    waiting, seen = deque([expression]), set()
    while waiting:
        if (node := waiting.popleft()).element_hash() not in seen:
            seen.add(node.element_hash())
            if node.op() not in _ARITHMETIC:
                return False
            waiting += [node.dep(k) for k in range(node.n_dep())]
    return True


def _squares(square: ca.SX) -> list[ca.SX] | None:
    """With positive constant weights."""
    found, waiting = [], [(square, 1.0)]
    while waiting:
        node, weight = waiting.pop()
        operation, operands = node.op(), [node.dep(k) for k in range(node.n_dep())]
        numbers = [float(a) if a.is_constant() else 0.0 for a in operands]
        if operation == ca.OP_SQ:
            found.append(weight**0.5 * operands[0])
        elif operation == ca.OP_ADD:
            waiting += [(operand, weight) for operand in reversed(operands)]
        elif operation == ca.OP_TWICE:
            waiting.append((operands[0], 2 * weight))
        elif operation == ca.OP_MUL and max(numbers) > 0:
            waiting.append((operands[numbers[0] > 0], weight * max(numbers)))
        elif operation == ca.OP_DIV and numbers[1] > 0:
            waiting.append((operands[0], weight / numbers[1]))
        else:
            return None
    return found


def holds_norm(expression: ca.SX, symbols: ca.SX) -> bool:
    """Whether `symbols` feed a root that may be one: of something that is never negative."""
    if not may_switch(expression, symbols, ROOTS):
        return False
    seen, waiting = set(), expression.nonzeros()
    while waiting:
        if (node := waiting.pop()).element_hash() in seen:
            continue
        seen.add(node.element_hash())
        waiting += [node.dep(k) for k in range(node.n_dep())]
        is_root = node.op() == ca.OP_SQRT and (
            is_never_negative(node.dep(0)) or _factors(node.dep(0)) is not None
        )
        if (is_root or node.op() == ca.OP_HYPOT) and ca.depends_on(ca.SX(node), symbols):
            return True
    return False
