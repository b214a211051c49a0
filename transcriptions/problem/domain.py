"""The set that a for-all constraint ranges over."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property

import casadi as ca
import numpy as np

from transcriptions.expressions.batch import Array, Batch, Compiled, dense
from transcriptions.expressions.operations import (
    JUMPS,
    bump_exponents,
    is_affine,
    may_switch,
)


class Shape(StrEnum):
    """The form of a run of coordinates u."""

    BOX = "box"  # between the domain's bounds
    BALL = "ball"  # ‖u‖ ≤ 1
    SPHERE = "sphere"  # ‖u‖ = 1
    SIMPLEX = "simplex"  # u ≥ 0 and Σu = 1
    REGION = "region"  # known only through the domain's bounds and rows


@dataclass(frozen=True)
class Factor:
    """One set of a product: the coordinates u[start:stop] have this shape."""

    shape: Shape
    start: int
    stop: int


@dataclass(frozen=True, eq=False)
class Domain(Compiled):
    """The set that a family's coordinates u range over.

    It is {lower ≤ u ≤ upper : inequalities ≤ 0, equalities = 0} while all `conditions` are ≤ 0, and
    empty otherwise. The rows describe it fully, balls and simplices included; `factors` names the
    structure for code that can use it. If `points` is given, the domain is just those rows.

    A set that is the image of a fixed one keeps its data in the chart `index`, the user's index y
    as an expression of (x, p, u): a ball is y = center + radius·u on the condition radius ≥ 0.
    """

    x: ca.SX
    p: ca.SX
    u: ca.SX
    index: ca.SX
    lower: Array
    upper: Array
    inequalities: ca.SX
    equalities: ca.SX
    conditions: ca.SX
    factors: tuple[Factor, ...]
    points: Array | None = None

    @property
    def dim(self) -> int:
        return len(self.lower)

    @cached_property
    def inequality_count(self) -> int:
        return int(self.inequalities.numel())

    @cached_property
    def row_count(self) -> int:
        return self.inequality_count + int(self.equalities.numel())

    @cached_property
    def rows(self) -> ca.SX:
        """The inequalities v, then the equalities."""
        return ca.vertcat(self.inequalities, self.equalities)

    @property
    def is_region(self) -> bool:
        return any(factor.shape is Shape.REGION for factor in self.factors)

    @cached_property
    def bump_exponents(self) -> list[ca.SX]:
        """Those of the bell curves in the rows, each of which may make a part of the set."""
        return bump_exponents(self.rows, self.u)

    @cached_property
    def has_step_row(self) -> bool:
        """Whether a row only jumps as u moves, so that no derivative shows its boundary."""
        if not may_switch(self.rows, self.u, JUMPS):
            return False
        rows = self.rows.nonzeros()
        return any(ca.depends_on(v, self.u) and ca.gradient(v, self.u).is_zero() for v in rows)

    @cached_property
    def moves(self) -> bool:
        """Whether x decides which u belong to it, so that no fixed nodes can stand for it."""
        return self.row_count > 0 and bool(ca.depends_on(self.rows, self.x))

    @cached_property
    def is_polyhedral(self) -> bool:
        return is_affine(self.rows, self.u)

    @cached_property
    def has_conditions(self) -> bool:
        return bool(self.conditions.numel())

    @cached_property
    def chart(self) -> Batch:
        """(x, p, u) → y."""
        return Batch([self.x, self.p], [self.u], [dense(self.index)])

    @cached_property
    def row_values(self) -> Batch:
        """(x, p, u) → the rows."""
        return Batch([self.x, self.p], [self.u], [dense(self.rows)])

    @cached_property
    def row_slopes(self) -> Batch:
        """(x, p, u) → the rows, and their gradients in u one after another."""
        normals = dense(ca.jacobian(self.rows, self.u).T)
        return Batch([self.x, self.p], [self.u], [dense(self.rows), normals])

    @cached_property
    def row_hessians(self) -> Batch:
        """(x, p, u, γ) → the Hessian in u of γ·rows."""
        multipliers = ca.SX.sym("gamma", self.row_count)
        hessian = ca.hessian(ca.dot(multipliers, self.rows), self.u)[0]
        return Batch([self.x, self.p], [self.u, multipliers], [dense(hessian)])

    @cached_property
    def _conditions(self) -> Batch:
        return Batch([self.x, self.p], [self.u], [dense(self.conditions)])

    def condition_values(self, x: Array, p: Array) -> Array:
        return self._conditions(x, p, np.zeros((1, self.dim)))[0][0]
