"""Read a PyROS uncertainty set as indices of a model.

Every continuous PyROS set, a user's own too, states itself as constraints on the parameters and on
auxiliary variables. Linear equations are solved, and what remains is split into independent groups
of coordinates, each of which becomes the most specific of our sets that it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from pyomo.contrib.pyros.uncertainty_sets import Geometry
from scipy.sparse.csgraph import connected_components

from sip_model.errors import ModelError
from sip_model.model import Model
from sip_model.pyomo.expressions import Translator
from sip_model.sets import Ellipsoid, Finite, IndexSet, Interval, Polytope, Region
from transcriptions.expressions.batch import Array
from transcriptions.expressions.operations import JUMPS, is_affine, may_switch

_ROUNDING = 1e-12
_EMPTY = "The uncertainty_set is empty: its constraints contradict each other."


@dataclass(frozen=True, eq=False)
class _Row:
    """expression ≤ 0, or = 0."""

    expression: ca.SX
    is_equality: bool = False


def add_uncertainty(model: Model, uncertainty_set: Any, names: Sequence[str]) -> ca.SX:
    """Declare indices in `model`, and return the parameters `names` as expressions of them."""
    if uncertainty_set.geometry is Geometry.DISCRETE_SCENARIOS:
        try:
            scenarios = np.array(uncertainty_set.scenarios, dtype=float)
        except (AttributeError, NotImplementedError):
            raise ModelError(
                f"A {type(uncertainty_set).__name__} with a discrete part is not supported, as in "
                "PyROS: mark each part with mark_index."
            ) from None
        if not len(scenarios):
            raise ModelError(_EMPTY)
        return model.index(",".join(names), Finite(scenarios))
    z, rows = _constraints(uncertainty_set)
    count = z.numel()
    names = [*names, *(f"{names[0]}.auxiliary[{k}]" for k in range(count - len(names)))]
    enclosure = np.tile([-np.inf, np.inf], (count, 1))
    for k, bounds in enumerate(uncertainty_set.parameter_bounds or []):
        enclosure[k] = np.where([bound is None for bound in bounds], enclosure[k], bounds)

    point, free = _solve_equations(z, rows, uncertainty_set.dim)
    rows = [row for row in rows if not (row.is_equality and is_affine(row.expression, z))]
    rows = [_Row(ca.substitute(row.expression, z, point), row.is_equality) for row in rows]
    indices = ca.SX(z)
    for group, members in _independent_groups(z, free, rows):
        index_set = _most_specific(z[group], members, enclosure[group])
        indices[group] = model.index(",".join(names[k] for k in group), index_set)
    return ca.substitute(point[: uncertainty_set.dim], z, indices)


def _constraints(uncertainty_set: Any) -> tuple[ca.SX, list[_Row]]:
    """Symbols z for the parameters and then the auxiliary variables, and the rows on them."""
    stated = uncertainty_set.set_as_constraint()
    variables = [*stated.uncertain_param_vars, *stated.auxiliary_vars]
    z = ca.SX.sym("z", len(variables))
    translate = Translator(_refuse_variable)
    for position, variable in enumerate(variables):
        if not variable.is_continuous():
            raise ModelError("An uncertainty_set with integer variables is not supported.")
        translate.bind(variable, z[position])
    ranges = [(variable.lb, variable, variable.ub) for variable in variables]
    ranges += [(row.lb, row.body, row.ub) for row in stated.uncertainty_cons]
    rows = []
    for lower, written, upper in ranges:
        body = translate(written, "The uncertainty_set")
        if lower is not None and lower == upper:
            rows.append(_Row(body - upper, is_equality=True))
        else:
            rows += [_Row(lower - body)] if lower is not None else []
            rows += [_Row(body - upper)] if upper is not None else []
    return z, rows


def _refuse_variable(leaf: Any) -> None:
    if leaf.is_variable_type() and not leaf.fixed:
        raise ModelError(
            f"The uncertainty_set holds the variable {leaf.name!r}: for a set that depends on "
            "variables, use mark_index."
        )


def _taylor(expression: ca.SX, z: ca.SX, at: Array) -> tuple[float, Array]:
    value, slope = ca.Function("taylor", [z], [expression, ca.gradient(expression, z)])(at)
    return float(value), slope.full().ravel()


def _solve_equations(z: ca.SX, rows: list[_Row], dim: int) -> tuple[ca.SX, list[int]]:
    """z as an expression of the entries that the linear equations leave free, and those entries."""
    count = z.numel()
    matrix, offset, is_free = np.eye(count), np.zeros(count), np.ones(count, dtype=bool)
    for row in rows:
        if not (row.is_equality and is_affine(row.expression, z)):
            continue
        value, normal = _taylor(row.expression, z, offset)
        slope = normal @ matrix
        slope[np.abs(slope) <= _ROUNDING * (np.abs(normal) @ np.abs(matrix))] = 0.0
        if not slope.any():
            if abs(value) > _ROUNDING * (1 + np.abs(normal) @ np.abs(offset)):
                raise ModelError(_EMPTY)
            continue
        # Auxiliary variables stay where possible, since their bounds are the simple ones.
        pivot = int(np.argmax(np.abs(slope[:dim] if slope[:dim].any() else slope)))
        column = matrix[:, pivot] / slope[pivot]
        matrix, offset = matrix - np.outer(column, slope), offset - column * value
        matrix[:, pivot], is_free[pivot] = 0.0, False
    point = ca.densify(ca.mtimes(ca.sparsify(ca.DM(matrix)), z) + offset)
    return point, np.flatnonzero(is_free).tolist()


def _independent_groups(
    z: ca.SX, free: list[int], rows: list[_Row]
) -> list[tuple[list[int], list[_Row]]]:
    holds = np.array([ca.which_depends(row.expression, z, 1, False) for row in rows], dtype=bool)
    holds = holds.reshape(len(rows), z.numel())
    for row, held in zip(rows, holds, strict=True):
        if not held.any():
            value = float(ca.evalf(row.expression))
            if (abs(value) if row.is_equality else value) > _ROUNDING:
                raise ModelError(_EMPTY)
    _, labels = connected_components(holds.T @ holds, directed=False)
    groups = [[k for k in free if labels[k] == label] for label in dict.fromkeys(labels[free])]
    return [
        (group, [row for row, held in zip(rows, holds, strict=True) if held[group].any()])
        for group in groups
    ]


def _most_specific(y: ca.SX, rows: list[_Row], enclosure: Array) -> IndexSet:
    """The set where `rows` hold, which is known to lie between the columns of `enclosure`."""
    dim = y.numel()
    lower, upper = np.full(dim, -np.inf), np.full(dim, np.inf)
    normals, limits, curved, coupling = [], [], [], []
    for row in rows:
        if row.is_equality or not is_affine(row.expression, y):
            curved.append(row)
            continue
        value, normal = _taylor(row.expression, y, np.zeros(dim))
        normals.append(normal)
        limits.append(-value)
        if np.count_nonzero(normal) != 1:
            coupling.append(row)
        elif normal[k := int(np.flatnonzero(normal)[0])] > 0:
            upper[k] = min(upper[k], -value / normal[k])
        else:
            lower[k] = max(lower[k], -value / normal[k])
    if not curved and dim > 1:
        return Polytope(np.array(normals), np.array(limits))
    ellipsoids = [found for row in curved if (found := _ellipsoid(row, y)) is not None]
    if len(rows) == 1 and ellipsoids:
        return ellipsoids[0]
    for ellipsoid in ellipsoids:
        reach = np.linalg.norm(ellipsoid.matrix, axis=1)
        lower = np.maximum(lower, ellipsoid.center - reach)
        upper = np.minimum(upper, ellipsoid.center + reach)
    lower, upper = np.maximum(lower, enclosure[:, 0]), np.minimum(upper, enclosure[:, 1])
    if (lower > upper + _ROUNDING * (1 + np.abs(upper))).any():
        raise ModelError(_EMPTY)
    upper = np.maximum(lower, upper)
    if not curved and not coupling:
        return Interval(lower[0], upper[0])

    def where(index: ca.SX) -> list[ca.SX]:
        sides = [(ca.substitute(row.expression, y, index), row) for row in curved + coupling]
        return [side == 0 if row.is_equality else side <= 0 for side, row in sides]

    return Region(dim, where, lower, upper)


def _ellipsoid(row: _Row, y: ca.SX) -> Ellipsoid | None:
    hessian = ca.hessian(row.expression, y)[0]
    if row.is_equality or not hessian.is_constant() or may_switch(row.expression, y, JUMPS):
        return None
    curvature = ca.evalf(hessian).full()
    scale = np.sqrt(np.abs(np.diag(curvature)))
    if not scale.all() or np.linalg.eigvalsh(curvature / np.outer(scale, scale))[0] <= _ROUNDING:
        return None
    center = np.zeros(y.numel())
    for _ in range(2):  # the second step regains the digits lost to a distant center
        center = center - np.linalg.solve(curvature, _taylor(row.expression, y, center)[1])
    depth = -_taylor(row.expression, y, center)[0]
    if depth < -_ROUNDING:
        raise ModelError(_EMPTY)
    axes = np.linalg.inv(np.linalg.cholesky(curvature)).T
    return Ellipsoid(center, np.sqrt(2 * max(depth, 0.0)) * axes)
