"""The first kind of for-all constraint: one expression g(x, p, u)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from transcriptions.expressions.batch import Array, Batch, Compiled, Single, dense
from transcriptions.expressions.definedness import keeping_nan
from transcriptions.expressions.instructions import NAMES, codes
from transcriptions.expressions.operations import (
    JUMPS,
    is_affine,
    may_switch,
    switching,
)
from transcriptions.problem.domain import Domain
from transcriptions.problem.for_all import ForAll, Origin, Restatement, Scope
from transcriptions.problem.node_rows import LONG, LongRows


@dataclass(eq=False)
class Explicit(Compiled, ForAll):
    """Compiles each derivative for one point when it is first needed, and keeps it."""

    g: ca.SX
    domain: Domain
    origin: Origin

    def evaluate(self, x: Array, p: Array, points: Array) -> Array:
        return self._strict_values(x, p, points)[0][:, 0]

    def rounding(self, x: Array, p: Array, points: Array) -> Array:
        return self._strict_values.rounding(x, p, points)

    def impose(self, scope: Scope, nodes: Array) -> ca.SX:
        is_plain = self.cost < LONG and ca.OP_CALL not in self._codes
        if not is_plain and scope.x is self.domain.x:
            return self._long_rows.at(nodes, scope.parameter_values)
        function, used = self._of_used_variables
        return function(scope.x[used], scope.p, ca.DM(nodes.T)).T

    @cached_property
    def _of_used_variables(self) -> tuple[ca.Function, slice | list[int]]:
        """(those entries of x, p, u) → g. A call copies its arguments for each node."""
        domain = self.domain
        used = self.support.tolist()
        if not 0 < 2 * len(used) < domain.x.numel():
            return self.values.function, slice(None)
        function = ca.Function(
            "g", [domain.x[used], domain.p, domain.u], [self.g], {"allow_free": True}
        )
        # A variable with no slope, as in a comparison, is not in the support.
        return (self.values.function, slice(None)) if function.has_free() else (function, used)

    def linearize(self, x: Array, p: Array, points: Array) -> tuple[Array, Array]:
        values, slopes = self.gradients(x, p, points)
        return values[:, 0], slopes

    def design_hessians(self, x: Array, p: Array, points: Array) -> Array:
        return self.hessians(x, p, points)[0]

    def mixed_slopes(self, x: Array, p: Array, points: Array) -> Array:
        return self.mixed_derivatives(x, p, points)[0]

    def index_model(
        self, x: Array, p: Array, points: Array, multipliers: Array
    ) -> tuple[Array, Array, Array]:
        values, slopes, hessians = self.index_derivatives(x, p, points, multipliers)
        return values[:, 0], slopes, hessians

    def along_line(self, x: Array, p: Array) -> Callable[[float], list[float]]:
        call = self.index_derivatives.one_point(x, p)

        def derivatives(u: float) -> list[float]:
            call.inputs[2][0, 0] = u
            call.run()
            return [output.item() for output in call.outputs]

        return derivatives

    def restated(self, change: Restatement, origin: Origin) -> ForAll:
        old, new = self.domain, change.domain
        terms = ca.vertcat(change.old_x(new.x), change.old_u(new.u))
        g = ca.substitute(self.g, ca.vertcat(old.x, old.u), terms)
        return Explicit(change.factor * g + change.shift(new.x), new, origin)

    @property
    def closed_form(self) -> ca.SX:
        return self.g

    @cached_property
    def cost(self) -> float:
        return self.values.cost

    @cached_property
    def jumping(self) -> list[int]:
        return switching(self.g, self.domain.x, JUMPS) if self._codes & JUMPS else []

    def has(self, operations: frozenset[int], of_index: bool) -> bool:
        if (key := (operations, of_index)) not in self._answers:
            domain = self.domain
            if not self._codes & operations and not (of_index and domain.row_count):
                self._answers[key] = False
            elif of_index:
                self._answers[key] = may_switch(
                    ca.vertcat(self.g, domain.written_rows), domain.u, operations
                )
            else:
                self._answers[key] = may_switch(self.g, domain.x, operations)
        return self._answers[key]

    @cached_property
    def _answers(self) -> dict[tuple[frozenset[int], bool], bool]:
        return {}

    @cached_property
    def _codes(self) -> set[int]:
        found = codes(self.values.function)
        # A call may hide anything.
        return set(NAMES) if ca.OP_CALL in found else found

    @cached_property
    def _long_rows(self) -> LongRows:
        return LongRows(self.g, self.domain, keeps_parameters=self.cost < LONG)

    def _batch(self, outputs: list[ca.SX], *more: ca.SX) -> Batch:
        return Batch([self.domain.x, self.domain.p], [self.domain.u, *more], outputs)

    @cached_property
    def values(self) -> Batch:
        """(x, p, u) → g."""
        return self._batch([self.g])

    @cached_property
    def _strict_values(self) -> Batch:
        """The same, but with no NaN swallowed by `fmax` or a comparison."""
        g = keeping_nan(self.g, self._codes)
        return self.values if g is self.g else self._batch([g])

    @cached_property
    def _lagrangian(self) -> tuple[ca.SX, ca.SX]:
        """The lower level's multipliers γ and its Lagrangian g − γ·rows."""
        multipliers = ca.SX.sym("gamma", self.domain.row_count)
        if not self.domain.row_count or self.domain.faces:
            return multipliers, self.g
        return multipliers, self.g - ca.dot(multipliers, self.domain.rows)

    @cached_property
    def index_derivatives(self) -> Batch:
        """(x, p, u, γ) → g, its gradient in u, and the Lagrangian's Hessian in u."""
        multipliers, lagrangian = self._lagrangian
        hessian, slope = ca.hessian(lagrangian, self.domain.u)
        if self.domain.row_count:
            slope = ca.gradient(self.g, self.domain.u)
        return self._batch([self.g, dense(slope), dense(hessian)], multipliers)

    @cached_property
    def index_slope(self) -> Single | None:
        """(x, p) → the gradient in u, if g is affine in u."""
        slope = ca.gradient(self.g, self.domain.u)
        if not is_affine(self.g, self.domain.u, slope):
            return None
        at_zero = ca.substitute(slope, self.domain.u, ca.SX.zeros(self.domain.dim))
        return Single([self.domain.x, self.domain.p], dense(at_zero))

    @cached_property
    def _gradient(self) -> ca.SX:
        """∇ₓg as a sparse row."""
        return self._by_design(self.g)

    def _by_design(self, expression: ca.SX) -> ca.SX:
        """The Jacobian in x. CasADi's own multiplies the slope of a root of a table by a zero that
        it doesn't see, which gives NaN where the table is 0."""
        domain = self.domain
        if ca.OP_CALL not in self._codes:
            return ca.jacobian(expression, domain.x)
        rest, symbols, parts = ca.extract_parametric(expression, ca.vertcat(domain.u, domain.p))
        return ca.substitute([ca.jacobian(rest, domain.x)], symbols, parts)[0]

    @cached_property
    def support(self) -> NDArray[np.intp]:
        """The entries of x that g depends on."""
        return np.array(self._gradient.sparsity().get_col(), dtype=np.intp)

    @cached_property
    def gradients(self) -> Batch:
        """(x, p, u) → g, and ∇ₓg on `support`."""
        return self._batch([self.g, self._gradient])

    @cached_property
    def is_linear(self) -> bool:
        """Whether g is affine in x."""
        return not self.jumping and not ca.depends_on(self._gradient, self.domain.x)

    @cached_property
    def hessians(self) -> Batch:
        """(x, p, u) → ∇ₓ²g on `support`."""
        support = self.support.tolist()
        hessian = self._by_design(self._gradient)
        if len(support) < self.domain.x.numel():
            hessian = hessian[support, support]
        return self._batch([dense(hessian)])

    @cached_property
    def mixed_derivatives(self) -> Batch:
        """(x, p, u) → the derivative of ∇ₓg on `support` by each coordinate of u in turn."""
        mixed = ca.jacobian(self._gradient, self.domain.u)
        if len(self.support) < self.domain.x.numel():
            mixed = mixed[self.support.tolist(), :]
        return self._batch([dense(mixed)])
