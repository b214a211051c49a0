"""Kinks and jumps in an equation, such as those of |e|, max(a, b) and t < a.

The mesh gets a tiny element around each instant at which one is passed. Inside it the kink is a
parabola and the jump a ramp. That changes no value that matters, yet the derivatives of the
collocation equations then include the effect of that instant's moving with x.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca

from sip_model.inputs.values import column
from transcriptions.expressions.instructions import interpret
from transcriptions.expressions.operations import KINKS, holds

_STEPS = frozenset({ca.OP_LT, ca.OP_LE, ca.OP_SIGN})


@dataclass(frozen=True, eq=False)
class Softened:
    """`expression` is exact where `widths` is 0.

    Elsewhere it is right for the `switches` running from −width to width. `jumps` are those of
    them at which the expression itself may jump.
    """

    expression: ca.SX
    switches: ca.SX
    widths: ca.SX
    jumps: ca.SX


def softened(function: ca.Function, arguments: list[ca.SX], varying: ca.SX) -> Softened:
    """The function's result, softened at the switches that depend on `varying`."""
    if not holds(function, KINKS | _STEPS | {ca.OP_CALL}):
        return Softened(function(*arguments), column([]), column([]), column([]))
    softener = _Softener(varying)
    terms = [[ca.SX(entry) for entry in argument.nonzeros()] for argument in arguments]
    results = interpret(function, terms, ca.SX, softener.apply, _call)
    found = softener.switches, softener.widths, softener.jumps
    return Softened(column(results), *map(column, found))


def _call(function: ca.Function, arguments: list[list[ca.SX]]) -> list[ca.SX]:
    shaped = [ca.SX(function.sparsity_in(k), column(a)) for k, a in enumerate(arguments)]
    return [ca.SX(entry) for result in function.call(shaped) for entry in result.nonzeros()]


class _Softener:
    def __init__(self, varying: ca.SX) -> None:
        self._varying = varying
        self._truths: dict[int, ca.SX] = {}
        self.switches: list[ca.SX] = []
        self.widths: list[ca.SX] = []
        self.jumps: list[ca.SX] = []

    def apply(self, code: int, *operands: ca.SX) -> ca.SX:
        exact = (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(code, *operands)
        if code in KINKS | _STEPS and ca.depends_on(exact, self._varying):
            return self._soften(code, exact, *operands)
        is_soft = [operand.element_hash() in self._truths for operand in operands]
        if code == ca.OP_IF_ELSE_ZERO and is_soft[0]:
            return ca.SX.binary(code, operands[0], operands[0] * operands[1])
        if code in (ca.OP_NOT, ca.OP_AND, ca.OP_OR) and all(is_soft):
            a, b = operands[0], operands[-1]
            return self._truth({ca.OP_NOT: 1 - a, ca.OP_AND: a * b, ca.OP_OR: a + b - a * b}[code])
        return exact

    def _soften(self, code: int, exact: ca.SX, first: ca.SX, second: ca.SX | int = 0) -> ca.SX:
        switch, width = first - second, ca.SX.sym("width")
        self.switches.append(switch)
        self.widths.append(width)
        self.jumps += [switch] * (code in _STEPS)
        # Never zero, or the branch that isn't taken would put NaN in the derivatives.
        divisor = width + (width == 0)
        # It has the mean and the curvature of |switch| across the element.
        size = switch**2 / (2 * divisor) + width / 3
        soft = {
            ca.OP_FABS: size,
            ca.OP_FMAX: (first + second + size) / 2,
            ca.OP_FMIN: (first + second - size) / 2,
            ca.OP_SIGN: switch / divisor,
        }.get(code, (1 - switch / divisor) / 2)
        result = ca.if_else(width == 0, exact, soft)
        return self._truth(result) if code in (ca.OP_LT, ca.OP_LE) else result

    def _truth(self, value: ca.SX) -> ca.SX:
        """Remember a truth value that may lie between 0 and 1."""
        self._truths[value.element_hash()] = value
        return value
