"""The frozen problem that every method reads.

    minimize f(x, p)  subject to  lower ≤ x ≤ upper,  c(x, p) ≤ 0 or = 0,
                                  g(x, p, u) ≤ 0 for every u in a domain, for each family.

A union of sets, a vector constraint and |e| ≤ d have all become several scalar families by now,
and a worst-case objective has become a last entry of x with families of its own.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from enum import StrEnum
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from transcriptions.batch import Array, Batch, Single
from transcriptions.operations import JUMPS, KINKS, ROOTS, bump_exponents, holds, may_switch


def _dense(matrix: ca.SX) -> ca.SX:
    return matrix if matrix.is_dense() else ca.densify(matrix)


class _Compiled:
    """Pickles a dataclass's fields without the functions that were compiled from them."""

    def __getstate__(self: Any) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}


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
class Domain(_Compiled):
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
        return not ca.depends_on(ca.jacobian(self.rows, self.u), self.u) and not holds(
            self.row_values.function, JUMPS
        )

    @cached_property
    def has_conditions(self) -> bool:
        return bool(self.conditions.numel())

    @cached_property
    def chart(self) -> Batch:
        """(x, p, u) → y."""
        return Batch([self.x, self.p], [self.u], [_dense(self.index)])

    @cached_property
    def row_values(self) -> Batch:
        """(x, p, u) → the rows."""
        return Batch([self.x, self.p], [self.u], [_dense(self.rows)])

    @cached_property
    def row_slopes(self) -> Batch:
        """(x, p, u) → the rows, and their gradients in u one after another."""
        normals = _dense(ca.jacobian(self.rows, self.u).T)
        return Batch([self.x, self.p], [self.u], [_dense(self.rows), normals])

    @cached_property
    def _conditions(self) -> Batch:
        return Batch([self.x, self.p], [self.u], [_dense(self.conditions)])

    def condition_values(self, x: Array, p: Array) -> Array:
        return self._conditions(x, p, np.zeros((1, self.dim)))[0][0]


@dataclass(frozen=True)
class Origin:
    """Where a family or a finite row came from.

    `constraint` is a position among the model's constraints, or None for a worst-case objective.
    `entry` counts column by column within a vector or matrix constraint.
    """

    label: str
    constraint: int | None
    entry: int = 0
    is_equality: bool = False
    dual_sign: float = 1.0


@dataclass(frozen=True, eq=False)
class Family(_Compiled):
    """One scalar constraint g(x, p, u) ≤ 0 for every u in `domain`.

    A for-all equality h = 0 is the two families h ≤ 0 and −h ≤ 0.
    """

    g: ca.SX
    domain: Domain
    origin: Origin

    def _batch(self, outputs: list[ca.SX], *more: ca.SX) -> Batch:
        return Batch([self.domain.x, self.domain.p], [self.domain.u, *more], outputs)

    @cached_property
    def values(self) -> Batch:
        """(x, p, u) → g."""
        return self._batch([self.g])

    @cached_property
    def _lagrangian(self) -> tuple[ca.SX, ca.SX]:
        """The lower level's multipliers γ and its Lagrangian g − γ·rows."""
        multipliers = ca.SX.sym("gamma", self.domain.row_count)
        if not self.domain.row_count:
            return multipliers, self.g
        return multipliers, self.g - ca.dot(multipliers, self.domain.rows)

    @cached_property
    def index_derivatives(self) -> Batch:
        """(x, p, u, γ) → g, its gradient in u, and the Lagrangian's Hessian in u."""
        multipliers, lagrangian = self._lagrangian
        hessian, slope = ca.hessian(lagrangian, self.domain.u)
        if self.domain.row_count:
            slope = ca.gradient(self.g, self.domain.u)
        return self._batch([self.g, _dense(slope), _dense(hessian)], multipliers)

    @cached_property
    def index_slope(self) -> Single | None:
        """(x, p) → the gradient in u, if g is affine in u."""
        slope = ca.gradient(self.g, self.domain.u)
        if ca.depends_on(slope, self.domain.u) or holds(self.values.function, JUMPS):
            return None
        at_zero = ca.substitute(slope, self.domain.u, ca.SX.zeros(self.domain.dim))
        return Single([self.domain.x, self.domain.p], _dense(at_zero))

    @cached_property
    def _gradient(self) -> ca.SX:
        """∇ₓg as a sparse row."""
        return ca.jacobian(self.g, self.domain.x)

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
        return not ca.depends_on(self._gradient, self.domain.x)

    @cached_property
    def may_kink_in_x(self) -> bool:
        return not self.is_linear and holds(self.values.function, KINKS)

    @cached_property
    def may_kink_in_index(self) -> bool:
        """In g or in the set."""
        return may_switch(ca.vertcat(self.g, self.domain.rows), self.domain.u, KINKS)

    @cached_property
    def is_smooth_in_index(self) -> bool:
        """Both g and the set."""
        stacked = ca.vertcat(self.g, self.domain.rows)
        return not may_switch(stacked, self.domain.u, KINKS | ROOTS | JUMPS)

    @cached_property
    def has_roots_of_index(self) -> bool:
        return may_switch(ca.vertcat(self.g, self.domain.rows), self.domain.u, ROOTS)

    @cached_property
    def hessians(self) -> Batch:
        """(x, p, u) → ∇ₓ²g on `support`."""
        support = self.support.tolist()
        hessian = ca.jacobian(self._gradient, self.domain.x)
        if len(support) < self.domain.x.numel():
            hessian = hessian[support, support]
        return self._batch([_dense(hessian)])

    @cached_property
    def mixed_derivatives(self) -> Batch:
        """(x, p, u) → the derivative of ∇ₓg on `support` by each coordinate of u in turn."""
        mixed = ca.jacobian(self._gradient, self.domain.u)
        if len(self.support) < self.domain.x.numel():
            mixed = mixed[self.support.tolist(), :]
        return self._batch([_dense(mixed)])


@dataclass(frozen=True)
class Block:
    """A named variable or parameter: its entries lie column by column from `start` on."""

    name: str
    shape: tuple[int, int]
    start: int

    @property
    def entries(self) -> slice:
        return slice(self.start, self.start + self.shape[0] * self.shape[1])

    def entry_names(self) -> list[str]:
        rows, columns = self.shape
        if columns > 1:
            return [f"{self.name}[{i},{j}]" for j in range(columns) for i in range(rows)]
        return [f"{self.name}[{i}]" for i in range(rows)] if rows != 1 else [self.name]


@dataclass(frozen=True, eq=False)
class FinitePart(_Compiled):
    """The objective f, always minimized, and the rows c that hold no index."""

    x: ca.SX
    p: ca.SX
    objective: ca.SX
    rows: ca.SX
    origins: tuple[Origin, ...]

    @cached_property
    def is_equality(self) -> NDArray[np.bool_]:
        return np.array([origin.is_equality for origin in self.origins], dtype=bool)

    @cached_property
    def stacked(self) -> ca.SX:
        """f above c."""
        return ca.vertcat(self.objective, self.rows) if self.origins else self.objective

    @cached_property
    def _values(self) -> Single:
        return Single([self.x, self.p], self.stacked)

    @cached_property
    def may_kink_in_x(self) -> bool:
        return not self.is_linear and holds(self._values.function, KINKS)

    def values(self, x: Array, p: Array) -> tuple[float, Array]:
        """f and c."""
        result = self._values(x, p)
        return float(result[0]), result[1:]

    @cached_property
    def _jacobian(self) -> ca.SX:
        return ca.jacobian(self.stacked, self.x)

    @cached_property
    def _gradients(self) -> tuple[Single, tuple[Any, Any]]:
        rows, columns = self._jacobian.sparsity().get_triplet()
        positions = np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp)
        return Single([self.x, self.p], self._jacobian), positions

    def gradients(self, x: Array, p: Array) -> Array:
        """The dense Jacobian of f above c."""
        entries, positions = self._gradients
        jacobian = np.zeros((1 + len(self.origins), len(x)))
        jacobian[positions] = entries(x, p)
        return jacobian

    @cached_property
    def is_linear(self) -> bool:
        """Whether f and c are affine in x."""
        return not ca.depends_on(self._jacobian, self.x)

    @cached_property
    def _hessian(self) -> Single:
        weights = ca.SX.sym("weights", len(self.origins))
        lagrangian = self.objective + ca.dot(weights, self.rows) if self.origins else self.objective
        return Single([self.x, self.p, weights], _dense(ca.hessian(lagrangian, self.x)[0]))

    def hessian(self, x: Array, p: Array, multipliers: Array) -> Array:
        """∇²(f + multipliers·c), dense."""
        return self._hessian(x, p, multipliers).reshape(len(x), len(x))

    def excess(self, rows: Array) -> Array:
        """By how much each row's value breaks it; negative where an inequality has room."""
        return np.where(self.is_equality, np.abs(rows), rows) if self.origins else rows


@dataclass(frozen=True, eq=False)
class Problem:
    """A model at fixed parameter values.

    `variables` are the user's own. With `has_epigraph`, x has one more entry after them, which
    bounds a worst-case objective. With `maximize`, f is the negative of the user's objective.
    `cache` outlives a change of parameter values, for whatever depends on the structure alone.
    """

    finite: FinitePart
    families: tuple[Family, ...]
    lower: Array
    upper: Array
    start: Array
    parameter_values: Array
    variables: tuple[Block, ...]
    maximize: bool = False
    has_epigraph: bool = False
    cache: dict[Any, Any] = field(default_factory=dict, repr=False)

    @property
    def x(self) -> ca.SX:
        return self.finite.x

    @property
    def p(self) -> ca.SX:
        return self.finite.p

    @property
    def objective(self) -> ca.SX:
        return self.finite.objective

    @property
    def may_kink_in_x(self) -> bool:
        return self.finite.may_kink_in_x or any(family.may_kink_in_x for family in self.families)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "cache": {}}
