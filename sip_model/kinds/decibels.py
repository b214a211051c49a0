"""Limits on a logarithm of a magnitude, such as 20·log₁₀|H| ≤ d.

The logarithm has a pole at each null of H, which derails Newton steps and interval bounds. So they
get c·(exp(g/c) − 1) in place of g = c·log(a) + rest. That is c·(a·exp(rest/c) − 1), which has no
pole. For an upper limit, c is positive, and this is never below g.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sip_model.kinds.wrapper import Wrapper
from sip_model.worst_case.proof.nested import enclosure
from transcriptions.expressions.batch import Array, Batch
from transcriptions.expressions.norms import is_never_negative
from transcriptions.problem import Explicit, ForAll, Origin, Restatement
from transcriptions.problem.for_all import Allowance, Enclosure

# Of sums and multiples around the logarithm.
_DEEPEST = 12
# c is a rounded product, and the logarithm of a float is below 750.
_ROUNDING = 750 * _DEEPEST * 2.0**-53
_NOISE = 1e-14
# A constant this small beside a magnitude is only there to guard its logarithm.
_GUARD = 1e-3


class Logarithm(NamedTuple):
    """weight·log(magnitude) + rest."""

    weight: float
    magnitude: ca.SX
    rest: ca.SX


class Decibels(Wrapper):
    def __init__(self, written: Explicit, logarithm: Logarithm) -> None:
        self._logarithm, (weight, magnitude, rest) = logarithm, logarithm
        self._factor = weight * ca.exp(rest / weight)
        row = self._factor * magnitude - weight
        super().__init__(written, Explicit(row, written.domain, written.origin))

    def linearize(self, x: Array, p: Array, points: Array) -> tuple[Array, Array]:
        values, magnitudes, slopes = self._slopes(x, p, points)
        # Noise would pass for the row's natural size, where all of it is at its limit.
        values[np.abs(values) < _NOISE * abs(self._logarithm.weight)] = 0.0
        # As in g itself. A start at which the whole response is zero is then moved.
        slopes[magnitudes[:, 0] == 0] = np.nan
        return values[:, 0], slopes

    def design_hessians(self, x: Array, p: Array, points: Array) -> Array:
        return self._hessians(x, p, points)[0]

    @cached_property
    def _slopes(self) -> Batch:
        magnitude = self._logarithm.magnitude
        return self._batch([self.imposed.g, magnitude, self._derivative(ca.gradient)])

    @cached_property
    def _hessians(self) -> Batch:
        return self._batch([self._derivative(lambda term, x: ca.hessian(term, x)[0])])

    def _derivative(self, of: Callable[[ca.SX, ca.SX], ca.SX]) -> ca.SX:
        """With the factor held still, so that a Newton step is that of the plain a ≤ limit.

        The row's own slope in a level d vanishes at the nulls, and its Hessian is indefinite.
        """
        x, (_, magnitude, rest) = self.domain.x[self.support.tolist()], self._logarithm
        return ca.densify(self._factor * of(magnitude, x) + of(rest, x))

    def _batch(self, outputs: list[ca.SX]) -> Batch:
        return Batch([self.domain.x, self.domain.p], [self.domain.u], outputs)

    @cached_property
    def is_logarithm(self) -> bool:
        return True

    def __reduce__(self) -> tuple[Any, ...]:
        return Decibels, (self.written, self._logarithm)

    def restated(self, change: Restatement, origin: Origin) -> ForAll:
        return as_decibels(self.written.restated(change, origin))

    def enclose(self, x: Array, p: Array, tol: float, work: Allowance, hints: Array) -> Enclosure:
        if self._logarithm.weight < 0:
            return enclosure(self.written, x, p, tol, work, hints)
        margin = _ROUNDING * self._logarithm.weight
        found = enclosure(self.imposed, x, p, tol - 2 * margin, work, hints)
        return Enclosure(found.bound + margin, found.obstacle, found.counterexamples)


def as_decibels(family: ForAll) -> ForAll:
    """`family` itself, if it has another form."""
    if not isinstance(family, Explicit):
        return family
    if (upper := _find(family.g, 1.0)) is not None:
        return Decibels(family, _squared(upper))
    # The row of a lower limit is at most |c|, which is too little to hold back a moving level.
    if (lower := _find(family.g, -1.0)) and not ca.depends_on(lower.rest, family.domain.x):
        # A power has no slope at a null, which the solver must leave, but its root has.
        weight, power, rest = _squared(lower)
        return Decibels(family, Logarithm(-2 * weight, ca.sqrt(power), rest))
    return family


def holds_logarithm(row: ca.SX) -> bool:
    return any(_find(row, sign) is not None for sign in (1.0, -1.0))


def _find(node: ca.SX, weight: float, depth: int = _DEEPEST) -> Logarithm | None:
    """A term of `node` that rises with the logarithm of a magnitude, once multiplied by `weight`.

    The result's weight includes that factor, and its rest doesn't.
    """
    operation = node.op()
    if operation == ca.OP_LOG and weight > 0 and is_never_negative(magnitude := node.dep(0)):
        return Logarithm(weight, magnitude, ca.SX(0)) if _has_nulls(magnitude, _DEEPEST) else None
    operands = [node.dep(k) for k in range(node.n_dep())] if depth else []
    for position, operand in enumerate(operands):
        slope = _constant_slope(operation, operands, position)
        if slope and (found := _find(operand, weight * slope, depth - 1)) is not None:
            operands[position] = found.rest
            combine = ca.SX.binary if len(operands) == 2 else ca.SX.unary
            return found._replace(rest=combine(operation, *operands))
    return None


def _has_nulls(magnitude: ca.SX, depth: int) -> bool:
    """False if its form keeps it away from zero, as in log(1 + x²), which is best as written."""
    operation = magnitude.op()
    if magnitude.is_constant():
        return float(magnitude) < _GUARD
    if operation in (ca.OP_ADD, ca.OP_MUL, ca.OP_TWICE) and depth:
        parts = (_has_nulls(magnitude.dep(k), depth - 1) for k in range(magnitude.n_dep()))
        return all(parts) if operation == ca.OP_ADD else any(parts)
    return operation not in (ca.OP_EXP, ca.OP_COSH)


def _squared(logarithm: Logarithm) -> Logarithm:
    """In terms of the magnitude's square, if that has no root and so is smooth at a null."""
    if (square := _square(logarithm.magnitude, _DEEPEST)) is None:
        return logarithm
    return Logarithm(logarithm.weight / 2, square, logarithm.rest)


def _square(magnitude: ca.SX, depth: int) -> ca.SX | None:
    operation, parts = magnitude.op(), [magnitude.dep(k) for k in range(magnitude.n_dep())]
    if operation == ca.OP_SQRT:
        return parts[0]
    if operation in (ca.OP_FABS, ca.OP_HYPOT):
        return ca.sumsqr(ca.vcat(parts))
    if operation == ca.OP_TWICE:
        operation, parts = ca.OP_MUL, [ca.SX(2), *parts]
    if operation not in (ca.OP_MUL, ca.OP_DIV) or not depth:
        return None
    squares = [_square(part, depth - 1) for part in parts]
    if all(square is None for square in squares):
        return None
    both = [a**2 if square is None else square for a, square in zip(parts, squares, strict=True)]
    return ca.SX.binary(operation, *both)


def _constant_slope(operation: int, operands: list[ca.SX], position: int) -> float:
    """The derivative of an operation by one operand if that is a constant, and else 0."""
    other = operands[position - 1]
    if operation == ca.OP_MUL and other.is_constant():
        return float(other)
    if operation == ca.OP_DIV and position == 0 and other.is_constant() and float(other):
        return 1 / float(other)
    slopes = {ca.OP_ADD: 1.0, ca.OP_SUB: (-1.0) ** position, ca.OP_NEG: -1.0, ca.OP_TWICE: 2.0}
    return slopes.get(operation, 0.0)
