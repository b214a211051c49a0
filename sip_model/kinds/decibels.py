"""Upper limits on a logarithm of a magnitude, such as 20·log₁₀|H| ≤ d.

The logarithm has a pole at each null of H. That is harmless, since the constraint holds there, but
it derails Newton steps and interval bounds. So they get c·(exp(g/c) − 1) in place of
g = c·log(a) + rest. That is c·(a·exp(rest/c) − 1), which has no pole and is never below g.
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
        values[np.abs(values) < _NOISE * self._logarithm.weight] = 0.0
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

    def __reduce__(self) -> tuple[Any, ...]:
        return Decibels, (self.written, self._logarithm)

    def restated(self, change: Restatement, origin: Origin) -> ForAll:
        return as_decibels(self.written.restated(change, origin))

    def enclose(self, x: Array, p: Array, tol: float, work: Allowance, hints: Array) -> Enclosure:
        margin = _ROUNDING * self._logarithm.weight
        found = enclosure(self.imposed, x, p, tol - 2 * margin, work, hints)
        return Enclosure(found.bound + margin, found.obstacle, found.counterexamples)


def as_decibels(family: ForAll) -> ForAll:
    """`family` itself, if it has another form."""
    if isinstance(family, Explicit) and (logarithm := find_logarithm(family.g)) is not None:
        return Decibels(family, logarithm)
    return family


def find_logarithm(node: ca.SX, weight: float = 1.0, depth: int = _DEEPEST) -> Logarithm | None:
    """A term of `node` that rises with the logarithm of a magnitude, once multiplied by `weight`.

    The result's weight includes that factor, and its rest doesn't.
    """
    operation = node.op()
    if operation == ca.OP_LOG and weight > 0 and is_never_negative(magnitude := node.dep(0)):
        # The square is smooth at a null.
        if magnitude.op() in (ca.OP_SQRT, ca.OP_FABS, ca.OP_HYPOT):
            return Logarithm(weight / 2, _square(magnitude), ca.SX(0))
        return Logarithm(weight, magnitude, ca.SX(0))
    operands = [node.dep(k) for k in range(node.n_dep())] if depth else []
    for position, operand in enumerate(operands):
        slope = _constant_slope(operation, operands, position)
        if slope and (found := find_logarithm(operand, weight * slope, depth - 1)) is not None:
            operands[position] = found.rest
            combine = ca.SX.binary if len(operands) == 2 else ca.SX.unary
            return found._replace(rest=combine(operation, *operands))
    return None


def _square(magnitude: ca.SX) -> ca.SX:
    parts = [magnitude.dep(k) for k in range(magnitude.n_dep())]
    return parts[0] if magnitude.op() == ca.OP_SQRT else ca.sumsqr(ca.vcat(parts))


def _constant_slope(operation: int, operands: list[ca.SX], position: int) -> float:
    """The derivative of an operation by one operand if that is a constant, and else 0."""
    other = operands[position - 1]
    if operation == ca.OP_MUL and other.is_constant():
        return float(other)
    if operation == ca.OP_DIV and position == 0 and other.is_constant() and float(other):
        return 1 / float(other)
    slopes = {ca.OP_ADD: 1.0, ca.OP_SUB: (-1.0) ** position, ca.OP_NEG: -1.0, ca.OP_TWICE: 2.0}
    return slopes.get(operation, 0.0)
