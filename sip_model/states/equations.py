"""A square system F(a, z) = 0, which defines the states z as a function of its arguments a."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from sip_model.inputs.values import column, entries
from sip_model.states.jacobians import Pattern, Solver
from transcriptions.expressions.batch import Array, Batch, Compiled, dense


@dataclass(frozen=True, eq=False)
class Equations(Compiled):
    """Its methods take tables of a and z with one row a point."""

    residuals: ca.SX
    arguments: ca.SX
    states: ca.SX

    @cached_property
    def size(self) -> int:
        return int(self.states.numel())

    @cached_property
    def jacobian(self) -> ca.SX:
        return ca.jacobian(self.residuals, self.states)

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern(self.jacobian.sparsity())

    @cached_property
    def linearize(self) -> Batch:
        """(a, z) → F, and the nonzeros of its Jacobian J in z."""
        return self._batch([dense(self.residuals), self.jacobian])

    @cached_property
    def drift(self) -> Batch:
        """(a, z, a direction in a) → the derivative of F along it, and J."""
        direction = ca.SX.sym("direction", self.arguments.numel())
        slope = ca.mtimes(ca.jacobian(self.residuals, self.arguments), direction)
        return self._batch([dense(slope), self.jacobian], direction)

    @cached_property
    def bend(self) -> Batch:
        """(a, z, a direction in z) → the second derivative of F along it."""
        direction = ca.SX.sym("direction", self.size)
        slope = ca.mtimes(self.jacobian, direction)
        return self._batch([dense(ca.jtimes(slope, self.states, direction))], direction)

    def signs(self, a: Array, z: Array) -> Array:
        return self.pattern.signs(self.linearize(a, z)[1])

    def term_sizes(self, a: Array, z: Array, state_sizes: Array) -> Array:
        """About how large the terms of each equation are at one point; 1 where nothing shows."""
        sizes = self._terms(a[None], z[None], np.append(abs(a), state_sizes)[None])[0][0]
        return np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0)

    @cached_property
    def _terms(self) -> Batch:
        inputs = ca.vertcat(self.arguments, self.states)
        sizes = ca.SX.sym("size", inputs.numel())
        slopes = ca.fabs(ca.jacobian(self.residuals, inputs))
        return self._batch([dense(ca.fabs(self.residuals) + ca.mtimes(slopes, sizes))], sizes)

    @cached_property
    def stages(self) -> list[tuple[Equations, list[int], list[int]]]:
        """Each diagonal block as a system, with the positions of its arguments in (a, z) and of
        its states in z."""
        inputs = entries(ca.vertcat(self.arguments, self.states))
        position = {symbol.element_hash(): k for k, symbol in enumerate(inputs)}
        offset, stages = self.arguments.numel(), []
        for rows, own in self.pattern.blocks:
            held = {position[symbol.element_hash()] for symbol in ca.symvar(self.residuals[rows])}
            given = sorted(held - {offset + k for k in own})
            arguments = column([inputs[k] for k in given])
            stages.append(
                (Equations(self.residuals[rows], arguments, self.states[own]), given, own)
            )
        return stages

    def _batch(self, outputs: list[ca.SX], *more: ca.SX) -> Batch:
        return Batch([], [self.arguments, self.states, *more], outputs)


def solved(solver: Solver, right: Array, transposed: bool = False) -> Array:
    """For one right-hand side a point."""
    return solver(right[:, :, None], transposed)[:, :, 0]
