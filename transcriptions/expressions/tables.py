"""Read the data of a `casadi.interpolant`, as a spline in tensor-product form.

CasADi has no getters for them, but its labelled serialization holds them to the last bit. Nothing
is taken on trust: a reading counts only if it reproduces the function.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import TypeVar

import casadi as ca
import numpy as np

from transcriptions.expressions.batch import Array

_Item = TypeVar("_Item")

_PROBES = 64
# CasADi fits a spline to given values by an iterative solver, which is about this accurate.
_AGREEMENT = 1e-7
# The values of a spline are turned into its coefficients by a dense inverse for each axis.
MOST_FITTED = 2000


@dataclass(frozen=True, eq=False)
class Table:
    """The sum of coefficients times products of B-splines, with one factor for each axis.

    The first and last of an axis's `knots` are repeated `degree` times. Beyond them a table that
    `extrapolates` continues its end pieces, and any other is 0. The axes of `coefficients` are the
    table's, and then its outputs. Either is None if the caller passes it. Where the caller passes
    values at the points of a grid, `fits` holds for each axis the map from those to coefficients.
    """

    name: str
    degrees: tuple[int, ...]
    shape: tuple[int, ...]
    extrapolates: bool
    knots: tuple[Array, ...] | None
    coefficients: Array | None
    fits: tuple[Array, ...] = ()

    @property
    def dim(self) -> int:
        return len(self.degrees)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def split(self, inputs: Sequence[_Item]) -> tuple[Sequence[_Item], ...]:
        """A call's nonzeros as the point, the grid and the data. The last two may be empty."""
        end = self.dim + (sum(self.shape[:-1]) if self.knots is None else 0)
        return inputs[: self.dim], inputs[self.dim : end], inputs[end:]

    def arranged(self, data: Array) -> Array:
        """CasADi lists the outputs fastest, and then the axes from the first on."""
        return np.moveaxis(data.reshape(self.shape[-1], *self.shape[:-1], order="F"), 0, -1)

    def breaks(self, axis: int) -> Array:
        """The ends of the pieces along an axis."""
        assert self.knots is not None
        return self.knots[axis][self.degrees[axis] : -self.degrees[axis]]


def table_of(function: ca.Function) -> Table | None:
    """None unless it is a linear or B-spline interpolant, or a lone `casadi.bspline`."""
    is_interpolant = function.class_name() in ("LinearInterpolant", "BSplineInterpolant")
    if not (is_interpolant or _is_lone_spline(function)):
        return None
    return _read(_Identified(hash(function), function))


@dataclass(frozen=True)
class _Identified:
    """Python objects for one function share a hash but aren't equal. Holding it keeps the hash."""

    identity: int
    function: ca.Function = field(compare=False)


@lru_cache(maxsize=32)
def _read(key: _Identified) -> Table | None:
    function = key.function
    reader = _linear if function.class_name() == "LinearInterpolant" else _spline
    try:
        table = reader(function, _Fields(function))
        return table if _reproduces(table, function) else None
    except (ValueError, IndexError):
        return None


def _is_lone_spline(function: ca.Function) -> bool:
    if not function.is_a("MXFunction"):
        return False
    codes = [function.instruction_id(k) for k in range(function.n_instructions())]
    return codes == [ca.OP_INPUT] * function.n_in() + [ca.OP_BSPLINE, ca.OP_OUTPUT]


class _Fields:
    """A serialization has two letters a byte. A label is followed by its value, in which every
    number has eight bytes after one for its type, and a vector starts with its length."""

    def __init__(self, function: ca.Function) -> None:
        letters = np.frombuffer(function.serialize({"debug": True}).encode(), np.uint8) - ord("a")
        self._bytes = (letters[::2] | letters[1::2] << 4).tobytes()

    def vector(self, label: str, kind: str, is_last: bool = False) -> Array:
        find = self._bytes.rindex if is_last else self._bytes.index
        start = find(f"{label}VJ".encode()) + len(label) + 2
        count = int(np.frombuffer(self._bytes, "i8", 1, start)[0])
        layout = np.dtype([("type", "u1"), ("value", kind)])
        return np.frombuffer(self._bytes, layout, count, start + 8)["value"].copy()

    def by_axis(self, owner: str, name: str) -> tuple[Array, ...]:
        offsets = self.vector(f"{owner}::offset", "i8")
        return tuple(np.split(self.vector(f"{owner}::{name}", "f8"), offsets[1:-1]))


def _linear(function: ca.Function, fields: _Fields) -> Table:
    sizes = np.diff(fields.vector("Interpolant::offset", "i8")).tolist()
    grids, values = (
        fields.by_axis("Interpolant", "grid"),
        fields.vector("Interpolant::values", "f8"),
    )
    knots = tuple(np.pad(grid, 1, "edge") for grid in grids) if len(grids[0]) else None
    table = Table(
        function.name(), (1,) * len(sizes), (*sizes, function.nnz_out()), True, knots, None
    )
    return replace(table, coefficients=table.arranged(values)) if len(values) else table


def _spline(function: ca.Function, fields: _Fields) -> Table:
    knots = fields.by_axis("BSplineCommon", "knots")
    degrees = tuple(fields.vector("BSplineCommon::degree", "i8").tolist())
    sizes = [len(own) - degree - 1 for own, degree in zip(knots, degrees, strict=True)]
    table = Table(function.name(), degrees, (*sizes, function.nnz_out()), False, knots, None)
    for axis, own in enumerate(knots):
        breaks = table.breaks(axis)
        if (
            len(breaks) < 2
            or (np.diff(breaks) <= 0).any()
            or (own[[0, -1]] != breaks[[0, -1]]).any()
        ):
            raise ValueError("only the knots at the ends may be repeated, and those must be")
    if function.n_in() == 1:
        # Those of the derivatives that CasADi has cached come before its own.
        coefficients = fields.vector("BSpline::coeffs", "f8", is_last=True)
        return replace(table, coefficients=table.arranged(coefficients))
    if function.is_a("MXFunction"):
        return table
    if max(sizes) > MOST_FITTED:
        raise ValueError("too large to fit")
    grids = fields.by_axis("Interpolant", "grid")
    fits = (np.linalg.inv(_basis(*own)) for own in zip(knots, degrees, grids, strict=True))
    return replace(table, fits=tuple(fits))


def _basis(knots: Array, degree: int, points: Array) -> Array:
    """Each B-spline at each point, with one row a point."""
    from scipy.interpolate import BSpline

    return BSpline.design_matrix(points, knots, degree).toarray()


def _reproduces(table: Table, function: ca.Function) -> bool:
    """At random points, and with random data where the caller passes them."""
    rng = np.random.default_rng(0)
    knots = table.knots or [
        np.pad(rng.uniform(1, 2, n).cumsum(), 1, "edge") for n in table.shape[:-1]
    ]
    passed = [] if table.knots else [np.concatenate([own[1:-1] for own in knots])]
    if (coefficients := table.coefficients) is None:
        passed.append(rng.normal(size=table.size))
        coefficients = table.arranged(passed[-1])
        for axis, fit in enumerate(table.fits):
            coefficients = np.moveaxis(np.tensordot(fit, coefficients, (1, axis)), 0, axis)
    count = _PROBES if table.coefficients is not None else 4
    points = np.array([rng.uniform(own[0], own[-1], count) for own in knots])
    if [function.nnz_in(k) for k in range(function.n_in())] != [table.dim, *map(len, passed)]:
        return False
    bases = [_basis(*own) for own in zip(knots, table.degrees, points, strict=True)]
    ours = np.tensordot(bases[0], coefficients, 1)
    for basis in bases[1:]:
        ours = np.einsum("pk,pk...->p...", basis, ours)
    theirs = function(points, *passed).full().T
    accuracy = _AGREEMENT if table.fits else 1e-12
    return bool(np.abs(ours - theirs).max() <= accuracy * np.abs(coefficients).max())
