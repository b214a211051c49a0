"""Where an index's set lies and how large it is, as expressions of the model's data."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from sip_model.inputs.cells import Cell
from sip_model.inputs.values import column
from sip_model.modelling.declarations import Index
from sip_model.worst_case.search.cloud import scatter
from transcriptions.expressions.batch import Array, Single, dense
from transcriptions.expressions.operations import is_affine
from transcriptions.problem import Problem, Shape

_SAMPLES = 64


def landmarks(index: Index) -> ca.SX:
    """Three values of the index as columns: its centre, and two that lie far apart."""
    cell, points = index.cells[0], _samples(index.cells[0])
    order = points.sum(axis=1).argsort()
    places = _center(cell, points), points[order[0]], points[order[-1]]
    return ca.hcat([_charted(cell, cell.index, place) for place in places])


def center_at(index: Index, problem: Problem, x: Array) -> Array:
    return Single([problem.x, problem.p], dense(landmarks(index)[:, 0]))(
        x, problem.parameter_values
    )


def typical(index: Index, seed: int) -> ca.SX:
    """A value of the index with nothing special about it, if the set has one."""
    cell = index.cells[seed % len(index.cells)]
    points = _samples(cell)
    # Every fourth sample of a box is a corner.
    return _charted(cell, cell.index, points[(-1 - 4 * seed) % len(points)])


def frame(index: Index) -> tuple[ca.SX, ca.SX]:
    """The centre and the half-widths of about the box around the set."""
    low, high = ca.SX(np.inf), ca.SX(-np.inf)
    for cell in index.cells:
        points = _samples(cell)
        is_bounded = np.isfinite(cell.upper - cell.lower) & (not _is_region(cell))
        lower = np.where(is_bounded, cell.lower, np.quantile(points, 0.05, axis=0))
        upper = np.where(is_bounded, cell.upper, np.quantile(points, 0.95, axis=0))
        middle = _charted(cell, cell.index, (lower + upper) / 2)
        slopes = _charted(cell, ca.jacobian(cell.index, cell.u), (lower + upper) / 2)
        half = ca.mtimes(ca.fabs(slopes), ca.DM((upper - lower) / 2)) if len(lower) else 0
        low, high = ca.fmin(low, middle - half), ca.fmax(high, middle + half)
    return (low + high) / 2, (high - low) / 2


def is_convex(index: Index) -> bool:
    """Whether the set is evidently convex."""
    cell = index.cells[0]
    if len(index.cells) > 1 or (cell.points is not None and len(cell.points) > 1):
        return False
    if any(factor.shape is Shape.SPHERE for factor in cell.factors):
        return False
    return not _is_region(cell) or is_affine(_rows(cell), cell.u)


def _rows(cell: Cell) -> ca.SX:
    return column([*cell.inequalities, *cell.equalities])


def _is_region(cell: Cell) -> bool:
    return any(factor.shape is Shape.REGION for factor in cell.factors)


def _charted(cell: Cell, expression: ca.SX, u: Array) -> ca.SX:
    return ca.substitute(expression, cell.u, ca.SX(u)) if len(u) else expression


def _samples(cell: Cell) -> Array:
    """Points of the cell, or of its box if the model's data decide which belong to it."""
    if cell.points is not None or not len(cell.lower):
        return np.zeros((1, 0)) if cell.points is None else cell.points
    none, numbers = ca.SX(0, 1), np.zeros(0)
    own = {entry.element_hash() for entry in cell.u.nonzeros()}
    is_fixed = all(symbol.element_hash() in own for symbol in ca.symvar(_rows(cell)))
    if is_fixed and len(found := scatter(cell.domain(none, none), numbers, numbers, _SAMPLES, 0)):
        return found
    box = replace(cell, factors=tuple(replace(f, shape=Shape.BOX) for f in cell.factors))
    return scatter(box.domain(none, none), numbers, numbers, _SAMPLES, 0)


def _center(cell: Cell, points: Array) -> Array:
    shapes = {factor.shape for factor in cell.factors}
    if cell.points is None and shapes <= {Shape.BOX, Shape.BALL}:
        is_bounded = np.isfinite(cell.upper - cell.lower)
        ends = np.where(is_bounded, [cell.lower, cell.upper], np.clip(0, cell.lower, cell.upper))
        return ends.mean(axis=0)
    offsets = (points - np.median(points, axis=0)) / (np.ptp(points, axis=0) + 1e-300)
    return points[np.square(offsets).sum(axis=1).argmin()]
