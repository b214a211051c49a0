"""Write an expression as the largest of several smooth pieces.

|e| − d ≤ 0 is max(e − d, −e − d) ≤ 0, which is two smooth constraints. Solvers miss optima that
lie on a kink, and the best point of a minimax problem nearly always does.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca

# Every kinked term of a sum doubles the pieces.
_MOST_COMBINATIONS = 64
_DEEPEST = 12


class _Signed(NamedTuple):
    node: ca.SX
    sign: int

    def value(self) -> ca.SX:
        return self.node if self.sign > 0 else -self.node


class _LongSumError(Exception):
    """A sum has too many kinks. Splitting some of them would only multiply the others."""


def smooth_pieces(expression: ca.SX) -> list[ca.SX]:
    """Scalar expressions whose maximum is the scalar `expression`."""
    return [piece.value() for piece in _split(expression, 1, _DEEPEST)]


def _split(expression: ca.SX, sign: int, depth: int, is_term: bool = False) -> list[_Signed]:
    pieces: list[_Signed] = []
    waiting = [_Signed(expression, sign)]
    while waiting:
        node, sign = waiting.pop()
        operation = node.op()
        if operation == ca.OP_NEG:
            waiting.append(_Signed(node.dep(0), -sign))
        elif operation == ca.OP_FABS and sign > 0:
            waiting += [_Signed(node.dep(0), -1), _Signed(node.dep(0), 1)]
        elif operation == (ca.OP_FMAX if sign > 0 else ca.OP_FMIN):
            waiting += [_Signed(node.dep(1), sign), _Signed(node.dep(0), sign)]
        else:
            try:
                inner = _split_arithmetic(node, sign, depth - 1) if depth else []
            except _LongSumError:
                if is_term:
                    raise
                inner = []
            pieces += inner if len(inner) > 1 else [_Signed(node, sign)]
    return pieces


def _split_arithmetic(node: ca.SX, sign: int, depth: int) -> list[_Signed]:
    """The pieces of a sum or of a multiple; fewer than two if it doesn't split."""
    operation = node.op()
    if operation in (ca.OP_ADD, ca.OP_SUB):
        left = _split(node.dep(0), sign, depth, is_term=True)
        right = _split(node.dep(1), sign if operation == ca.OP_ADD else -sign, depth, is_term=True)
        count = len(left) * len(right)
        if count > max(_MOST_COMBINATIONS, len(left), len(right)):
            raise _LongSumError
        if count == 1:
            return []
        return [_Signed(a.value() + b.value(), 1) for a in left for b in right]
    if operation == ca.OP_TWICE:
        return [_Signed(2 * p.node, p.sign) for p in _split(node.dep(0), sign, depth)]
    if operation in (ca.OP_MUL, ca.OP_DIV):
        for position in (1, 0) if operation == ca.OP_MUL else (1,):
            weight = node.dep(position)
            if direction := _evident_sign(weight, depth):
                inner = _split(node.dep(1 - position), sign * direction, depth)
                if len(inner) > 1:
                    return [
                        _Signed(ca.SX.binary(operation, p.node, weight), p.sign * direction)
                        for p in inner
                    ]
    return []


def _evident_sign(node: ca.SX, depth: int) -> int:
    """1 if the form of `node` shows that it is never negative, −1 if never positive, else 0."""
    operation = node.op()
    if operation == ca.OP_CONST:
        return 1 if float(node) >= 0 else -1
    if operation in (ca.OP_SQ, ca.OP_SQRT, ca.OP_EXP, ca.OP_FABS, ca.OP_COSH, ca.OP_HYPOT):
        return 1
    if depth and operation in (ca.OP_INV, ca.OP_TWICE):
        return _evident_sign(node.dep(0), depth - 1)
    if depth and operation in (ca.OP_ADD, ca.OP_MUL, ca.OP_DIV):
        left, right = (_evident_sign(node.dep(k), depth - 1) for k in (0, 1))
        return left * right if operation != ca.OP_ADD else left if left == right else 0
    return 0
