"""Index sets. Their data may hold parameters, and variables too, which makes the model a GSIP."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from sip_model.inputs.cells import Cell, listed, shaped, single
from sip_model.inputs.comparisons import as_comparison, comparison_rows, smooth_rows
from sip_model.inputs.polytope_bounds import as_bounds, enclosing_box, is_large
from sip_model.inputs.values import (
    ForeignInputError,
    InputError,
    as_data,
    blaming,
    entries,
    is_count,
)
from transcriptions.expressions.batch import Array
from transcriptions.problem import Shape
from transcriptions.problem.faces import Faces

_Data: TypeAlias = "Array | ca.SX"


class IndexSet(ABC):
    """The common type of the sets that `Model.index` takes."""

    def __post_init__(self) -> None:
        # Foreign data, such as Pyomo expressions, is checked once a front end has converted it.
        with blaming(type(self).__name__), suppress(ForeignInputError):
            self._dimension()

    @abstractmethod
    def _dimension(self) -> int:
        """The length of an index, after checking the data."""

    @abstractmethod
    def _cells(self, y: ca.SX) -> list[Cell]:
        """The parts that the set is a union of. They may use the index `y` as coordinates."""


@dataclass(frozen=True, eq=False)
class Interval(IndexSet):
    """The numbers y with lo ≤ y ≤ hi. Either end may be infinite."""

    lo: Any
    hi: Any

    def _dimension(self) -> int:
        if _size(_bounds(self.lo, self.hi)[0]) != 1:
            raise InputError("lo and hi must have the shape of a scalar: use Box for vectors")
        return 1

    def _cells(self, y: ca.SX) -> list[Cell]:
        return [_box(y, *_bounds(self.lo, self.hi))]


@dataclass(frozen=True, eq=False)
class Box(IndexSet):
    """The vectors y with lb ≤ y ≤ ub, entry by entry. Bounds may be infinite."""

    lb: Any
    ub: Any

    def _dimension(self) -> int:
        return _size(_bounds(self.lb, self.ub)[0])

    def _cells(self, y: ca.SX) -> list[Cell]:
        return [_box(y, *_bounds(self.lb, self.ub))]


@dataclass(frozen=True, eq=False)
class _Round(IndexSet):
    center: Any
    radius: Any

    def _dimension(self) -> int:
        radius = _finite(_vector(self.radius, "radius"), "radius")
        if _size(radius) != 1:
            raise InputError("radius must have the shape of a scalar: use Ellipsoid for several")
        if isinstance(radius, np.ndarray) and radius[0] < 0:
            raise InputError(f"the set is empty: its radius is {radius[0]:g}")
        return _size(_finite(_vector(self.center, "center"), "center"))

    def _scaled(self, shape: Shape) -> list[Cell]:
        center, radius = (
            ca.SX(_vector(self.center, "center")),
            ca.SX(_vector(self.radius, "radius")),
        )
        cell = _unit(shape, center.numel())
        conditions = () if radius.is_constant() else (-radius,)
        return [replace(cell, index=center + radius * cell.u, conditions=conditions)]


class Ball(_Round):
    """The vectors y with ‖y − center‖ ≤ radius, in the 2-norm."""

    def _cells(self, y: ca.SX) -> list[Cell]:
        return self._scaled(Shape.BALL)


class Sphere(_Round):
    """The vectors y with ‖y − center‖ = radius: the surface of a `Ball`."""

    def _cells(self, y: ca.SX) -> list[Cell]:
        return self._scaled(Shape.SPHERE)


@dataclass(frozen=True, eq=False)
class Ellipsoid(IndexSet):
    """The points center + matrix·u with ‖u‖ ≤ 1. The matrix need not be square."""

    center: Any
    matrix: Any

    def _dimension(self) -> int:
        dim = _size(_finite(_vector(self.center, "center"), "center"))
        shape = _matrix(self.matrix, "matrix").shape
        if shape[0] != dim:
            raise InputError(f"matrix has shape {shape}, but center has {dim} entries")
        return dim

    def _cells(self, y: ca.SX) -> list[Cell]:
        matrix = _sparse(_matrix(self.matrix, "matrix"))
        cell = _unit(Shape.BALL, matrix.shape[1])
        return [replace(cell, index=_vector(self.center, "center") + ca.mtimes(matrix, cell.u))]


@dataclass(frozen=True, eq=False)
class Polytope(IndexSet):
    """The vectors y with A·y ≤ b."""

    A: Any
    b: Any

    def _dimension(self) -> int:
        shape, count = _matrix(self.A, "A").shape, _size(_finite(_vector(self.b, "b"), "b"))
        if shape[0] != count:
            raise InputError(f"A has shape {shape}, but b has {count} entries")
        return int(shape[1])

    def _cells(self, y: ca.SX) -> list[Cell]:
        matrix, limits = _matrix(self.A, "A"), _vector(self.b, "b")
        lower, upper = np.full(y.numel(), -np.inf), np.full(y.numel(), np.inf)
        if isinstance(matrix, np.ndarray) and isinstance(limits, np.ndarray):
            if is_large(matrix):
                rows = ca.densify(ca.mtimes(_sparse(matrix), y) - limits)
                cell, faces = (
                    shaped(Shape.REGION, y, y, lower, upper),
                    Faces(matrix, limits, y, rows),
                )
                return [replace(cell, inequalities=tuple(ca.vertsplit(rows)), faces=faces)]
            lower, upper = enclosing_box(matrix, limits)
        return [_region(y, [ca.mtimes(_sparse(matrix), y) <= limits], lower, upper)]


@dataclass(frozen=True, eq=False)
class Simplex(IndexSet):
    """The y with n entries that are ≥ 0 and sum to 1."""

    n: int

    def _dimension(self) -> int:
        return _count(self.n, "n")

    def _cells(self, y: ca.SX) -> list[Cell]:
        if self.n == 1:
            return [listed(y, np.ones((1, 1)))]
        cell = shaped(Shape.SIMPLEX, y, y, np.zeros(self.n), np.ones(self.n))
        return [replace(cell, equalities=(ca.sum1(y) - 1,))]


@dataclass(frozen=True, eq=False)
class Finite(IndexSet):
    """The rows of `points`. A flat list holds scalar points."""

    points: Any

    def _dimension(self) -> int:
        return int(_matrix(self.points, "points").shape[1])

    def _cells(self, y: ca.SX) -> list[Cell]:
        points = _matrix(self.points, "points")
        if isinstance(points, np.ndarray):
            return [listed(y, points)]
        return [single(point.T) for point in ca.vertsplit(points)]


@dataclass(frozen=True, eq=False, init=False)
class Union(IndexSet):
    """The points that lie in any of `sets`."""

    sets: tuple[IndexSet, ...]

    def __init__(self, *sets: IndexSet) -> None:
        object.__setattr__(self, "sets", sets)
        self.__post_init__()

    def _dimension(self) -> int:
        if not self.sets:
            raise InputError("the set is empty: give at least one part")
        if not all(isinstance(part, IndexSet) for part in self.sets):
            raise InputError("each argument must be an index set, as in Union(a, b)")
        dimensions = sorted({part._dimension() for part in self.sets})
        if len(dimensions) > 1:
            raise InputError(f"its parts differ in shape: their dimensions are {dimensions}")
        return dimensions[0]

    def _cells(self, y: ca.SX) -> list[Cell]:
        return [cell for part in self.sets for cell in part._cells(y)]


@dataclass(frozen=True, eq=False)
class Region(IndexSet):
    """The y with `dim` entries and lb ≤ y ≤ ub that meet every comparison in `where(y)`.

    `where` takes a symbol, and returns a comparison or a list of them. Prefer a named set that
    describes the same points, and give finite bounds if you know any.
    """

    dim: int
    where: Callable[[Any], Any]
    lb: Any = None
    ub: Any = None

    def _limits(self) -> tuple[_Data, _Data]:
        lb, ub = -np.inf if self.lb is None else self.lb, np.inf if self.ub is None else self.ub
        return _bounds(lb, ub, _count(self.dim, "dim"))

    def _dimension(self) -> int:
        if not callable(self.where):
            raise InputError("where must be a function of y that returns a list of comparisons")
        return _size(self._limits()[0])

    def _cells(self, y: ca.SX) -> list[Cell]:
        written = self.where(y)
        comparisons = list(written) if isinstance(written, list | tuple) else [written]
        lower, upper = self._limits()
        if isinstance(lower, ca.SX) or isinstance(upper, ca.SX):
            comparisons += [lower <= y, y <= upper]
        return [_region(y, comparisons, _constants(lower, -np.inf), _constants(upper, np.inf))]


def _size(data: _Data) -> int:
    return int(data.shape[0] * (data.shape[1] if len(data.shape) > 1 else 1))


def _count(value: Any, what: str) -> int:
    if not is_count(value):
        raise InputError(f"{what} must be a positive int, not {value!r}")
    return int(value)


def _finite(data: _Data, what: str) -> _Data:
    if isinstance(data, np.ndarray) and not np.isfinite(data).all():
        raise InputError(f"{what} must be finite")
    return data


def _vector(value: Any, what: str) -> _Data:
    data = as_data(value, what)
    if 0 in data.shape:
        raise InputError(f"{what} is empty")
    if sum(size > 1 for size in data.shape) > 1:
        raise InputError(f"{what} has shape {data.shape}, but must be a vector")
    return data.ravel() if isinstance(data, np.ndarray) else ca.vec(data)


def _matrix(value: Any, what: str) -> _Data:
    data = _finite(as_data(value, what), what)
    if 0 in data.shape:
        raise InputError(f"{what} is empty")
    if len(data.shape) > 2:
        raise InputError(f"{what} has shape {data.shape}, but must be a matrix")
    return data if len(data.shape) == 2 else data.reshape(-1, 1)


def _sparse(matrix: _Data) -> ca.DM | ca.SX:
    return ca.sparsify(ca.DM(matrix) if isinstance(matrix, np.ndarray) else matrix)


def _constants(data: _Data, otherwise: float) -> Array:
    if isinstance(data, np.ndarray):
        return data
    return np.array([float(e) if e.is_constant() else otherwise for e in entries(data)])


def _bounds(lb: Any, ub: Any, dim: int | None = None) -> tuple[_Data, _Data]:
    lower, upper = _vector(lb, "the lower bound"), _vector(ub, "the upper bound")
    dim = dim or max(_size(lower), _size(upper))
    if {_size(lower), _size(upper)} - {1, dim}:
        raise InputError(
            f"the shapes don't match: bounds of {_size(lower)} and {_size(upper)} entries "
            f"for {dim} dimensions"
        )
    lower, upper = (b if _size(b) == dim else b * np.ones(dim) for b in (lower, upper))
    low, high = _constants(lower, -np.inf), _constants(upper, np.inf)
    for k in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf)):
        raise InputError(f"the set is empty: its bounds are crossed, {low[k]:g} > {high[k]:g}")
    return lower, upper


def _box(y: ca.SX, lower: _Data, upper: _Data) -> Cell:
    low, high = _constants(lower, np.nan), _constants(upper, np.nan)
    moving = np.flatnonzero(np.isnan(low) | np.isnan(high)).tolist()
    if not moving:
        return listed(y, low[None]) if (low == high).all() else shaped(Shape.BOX, y, y, low, high)
    u, lower, upper = ca.SX.sym("u", len(low)), ca.SX(lower), ca.SX(upper)
    index, conditions = ca.SX(u), []
    for k in moving:
        if high[k] == np.inf:
            index[k], low[k] = lower[k] + u[k], 0.0
        elif low[k] == -np.inf:
            index[k], high[k] = upper[k] + u[k], 0.0
        else:
            # Unlike lo + (hi − lo)·u, this gives both ends exactly.
            index[k], low[k], high[k] = lower[k] * (1 - u[k]) + upper[k] * u[k], 0.0, 1.0
            conditions.append(lower[k] - upper[k])
    return replace(shaped(Shape.BOX, u, index, low, high), conditions=tuple(conditions))


def _unit(shape: Shape, dim: int) -> Cell:
    """The unit ball or sphere."""
    u, ones = ca.SX.sym("u", dim), np.ones(dim)
    if dim == 1:
        ends = np.array([[-1.0], [1.0]])
        return shaped(Shape.BOX, u, u, -ones, ones) if shape is Shape.BALL else listed(u, ends)
    cell, rows = shaped(shape, u, u, -ones, ones), (ca.sumsqr(u) - 1,)
    return (
        replace(cell, inequalities=rows) if shape is Shape.BALL else replace(cell, equalities=rows)
    )


def _region(y: ca.SX, comparisons: list[Any], lower: Array, upper: Array) -> Cell:
    inequalities, equalities, conditions = [], [], []
    for comparison in comparisons:
        for row in smooth_rows(comparison_rows(as_comparison(comparison))):
            if row.expression.is_constant() and float(row.expression) <= 0 and not row.is_equality:
                continue
            if not ca.depends_on(row.expression, y):
                conditions += [row.expression, -row.expression][: 1 + row.is_equality]
            elif row.is_equality:
                equalities.append(row.expression)
            else:
                inequalities.append(row.expression)
    inequalities, lower, upper = as_bounds(y, inequalities, lower, upper)
    shape = Shape.REGION if inequalities or equalities else Shape.BOX
    return replace(
        shaped(shape, y, y, lower, upper),
        inequalities=tuple(inequalities),
        equalities=tuple(equalities),
        conditions=tuple(conditions),
    )
