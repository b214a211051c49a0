"""The set that a for-all constraint ranges over."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property

import casadi as ca
import numpy as np

from transcriptions.expressions.batch import Array, Batch, Compiled, dense
from transcriptions.expressions.clock import require_time
from transcriptions.expressions.operations import (
    JUMPS,
    bump_exponents,
    is_affine,
    may_switch,
)
from transcriptions.problem.faces import FaceRows, Faces

# What CasADi takes for one instruction in one sweep of symbolic differentiation.
_SWEEP_SECONDS = 1e-7
_MANY_SWEEPS = 30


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
    `given_faces` count only while they describe the rows, so `replace` can't make them stale.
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
    given_faces: Faces | None = None

    @property
    def dim(self) -> int:
        """The number of coordinates u."""
        return len(self.lower)

    @cached_property
    def inequality_count(self) -> int:
        """The number of `inequalities`."""
        return int(self.inequalities.numel())

    @cached_property
    def row_count(self) -> int:
        """The number of inequalities and equalities."""
        return self.inequality_count + int(self.equalities.numel())

    @cached_property
    def rows(self) -> ca.SX:
        """The inequalities v, then the equalities."""
        return ca.vertcat(self.inequalities, self.equalities)

    @cached_property
    def faces(self) -> Faces | None:
        """The rows as numbers, for a polytope whose expressions are too long to read."""
        given = self.given_faces
        is_valid = given and not self.equalities.numel() and given.describes(self.u, self.rows)
        return given if is_valid else None

    @cached_property
    def written_rows(self) -> ca.SX:
        """The rows that only their expressions describe: all, unless there are `faces`."""
        return ca.SX(0, 1) if self.faces else self.rows

    @property
    def is_region(self) -> bool:
        """Whether some factor has no known shape, but only rows."""
        return any(factor.shape is Shape.REGION for factor in self.factors)

    @cached_property
    def bump_exponents(self) -> list[ca.SX]:
        """Those of the bell curves in the rows, each of which may make a part of the set."""
        return bump_exponents(self.written_rows, self.u)

    @cached_property
    def has_step_row(self) -> bool:
        """Whether a row only jumps as u moves, so that no derivative shows its boundary."""
        if not may_switch(self.written_rows, self.u, JUMPS):
            return False
        rows = self.rows.nonzeros()
        return any(ca.depends_on(v, self.u) and ca.gradient(v, self.u).is_zero() for v in rows)

    @cached_property
    def moves(self) -> bool:
        """Whether x decides which u belong to it, so that no fixed nodes can stand for it."""
        return self.row_count > 0 and bool(ca.depends_on(self.written_rows, self.x))

    @cached_property
    def is_polyhedral(self) -> bool:
        """Whether all rows are affine in u."""
        return is_affine(self.written_rows, self.u)

    @cached_property
    def has_conditions(self) -> bool:
        """Whether there are `conditions`, which can make the set empty."""
        return bool(self.conditions.numel())

    @cached_property
    def chart(self) -> Batch:
        """(x, p, u) → y."""
        return Batch([self.x, self.p], [self.u], [dense(self.index)])

    @cached_property
    def row_values(self) -> Batch | FaceRows:
        """(x, p, u) → the rows."""
        if self.faces:
            return FaceRows(self.faces, with_slopes=False)
        return Batch([self.x, self.p], [self.u], [dense(self.rows)])

    @cached_property
    def row_slopes(self) -> Batch | FaceRows:
        """(x, p, u) → the rows, and their gradients in u one after another."""
        if self.faces:
            return FaceRows(self.faces, with_slopes=True)
        return Batch([self.x, self.p], [self.u], [dense(self.rows), dense(self.normals)])

    @cached_property
    def normals(self) -> ca.SX:
        """The rows' gradients in u, one a column."""
        if self.dim <= _MANY_SWEEPS or self._sweeps <= _MANY_SWEEPS:
            return ca.jacobian(self.rows, self.u).T
        # A sweep goes over all rows, so a dense Jacobian is far cheaper row by row.
        columns = []
        for row in ca.vertsplit(self.rows):
            require_time()
            columns.append(ca.jacobian(row, self.u).T)
        return ca.hcat(columns)

    @cached_property
    def jacobian_seconds(self) -> float:
        """About how long a solver takes to differentiate the `written_rows`."""
        return 0.0 if self.faces else _SWEEP_SECONDS * self._sweeps * self.row_values.cost

    @cached_property
    def _sweeps(self) -> int:
        """Each sweep of differentiation gives a row or a column, or several that don't overlap."""
        pattern = ca.jacobian_sparsity(self.rows, self.u)
        return int(min(np.diff(side.colind()).max(initial=0) for side in (pattern, pattern.T)))

    @cached_property
    def row_hessians(self) -> Batch:
        """(x, p, u, γ) → the Hessian in u of γ·rows."""
        multipliers = ca.SX.sym("gamma", self.row_count)
        weighted = ca.SX(0) if self.faces else ca.dot(multipliers, self.rows)
        hessian = ca.hessian(weighted, self.u)[0]
        return Batch([self.x, self.p], [self.u, multipliers], [dense(hessian)])

    @cached_property
    def _conditions(self) -> Batch:
        return Batch([self.x, self.p], [self.u], [dense(self.conditions)])

    def condition_values(self, x: Array, p: Array) -> Array:
        """The `conditions` at x and p. The set is empty if one is positive."""
        return self._conditions(x, p, np.zeros((1, self.dim)))[0][0]
