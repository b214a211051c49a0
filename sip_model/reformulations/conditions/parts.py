"""The part of an index set that lies on given sides of some boundaries."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from sip_model.inputs.cells import Cell, product
from sip_model.inputs.values import column
from sip_model.modelling.declarations import Index, Variable
from sip_model.reformulations.conditions.cases import Side
from sip_model.sets import Box
from transcriptions.expressions.definedness import PARTIAL
from transcriptions.expressions.operations import is_affine
from transcriptions.expressions.terms import Terms, below
from transcriptions.problem import Factor, Shape

# `fmax` turns NaN into this much room, which no real row has.
_DEEP = 1e30


def parts_of(
    indices: Sequence[Index], sides: Sequence[Side], variables: Sequence[Variable]
) -> tuple[Cell, ...]:
    """A box that is cut across an axis stays a box, which every method takes. Else it is a region.

    The cells are closed, so a limit that an open side only approaches counts as reached.
    """
    sets, y = [index.cells for index in indices], column([index.symbol for index in indices])
    rows = []
    for side in sides:
        slopes = ca.sparsify(ca.jacobian(side.excess, y))
        owner = next(k for k, i in enumerate(indices) if ca.depends_on(side.excess, i.symbol))
        symbol = indices[owner].symbol
        is_across = slopes.nnz() == 1 and slopes.is_constant() and is_affine(side.excess, y)
        if is_across and all(_is_box(cell) for cell in sets[owner]):
            sets[owner] = tuple(_cut(cell, symbol, side, variables) for cell in sets[owner])
        else:
            rows.append(_inside_if_undefined(side.excess, y))
    return tuple(_restricted(cell, y, rows) if rows else cell for cell in product(sets))


def _is_box(cell: Cell) -> bool:
    """Whether each entry of the index rises with its own coordinate, wherever there are points."""
    if cell.factors != (Factor(Shape.BOX, 0, cell.index.numel()),):
        return False
    slopes = ca.diag(ca.jacobian(cell.index, cell.u))
    # The conditions of a box that moves keep its ends in order.
    return bool(cell.conditions) or (slopes.is_constant() and (ca.DM(slopes).full() > 0).all())


def _cut(cell: Cell, y: ca.SX, side: Side, variables: Sequence[Variable]) -> Cell:
    slopes = ca.DM(ca.gradient(side.excess, y)).full().ravel()
    axis = int(np.abs(slopes).argmax())
    edge = -ca.substitute(side.excess, y, ca.SX.zeros(len(slopes))) / slopes[axis]
    lower, upper = (_corner(cell, ends) for ends in (cell.lower, cell.upper))
    least, most = _range(edge, variables)
    if slopes[axis] > 0:
        is_inside = upper[axis].is_constant() and most <= float(upper[axis])
        upper[axis] = edge if is_inside else ca.fmin(edge, upper[axis])
        is_bare = edge <= lower[axis]
    else:
        is_inside = lower[axis].is_constant() and least >= float(lower[axis])
        lower[axis] = edge if is_inside else ca.fmax(edge, lower[axis])
        is_bare = upper[axis] <= edge
    (part,) = Box(lower, upper)._cells(y)
    # An open side is already empty when its edge reaches the far end.
    is_finite = np.isfinite(cell.lower if slopes[axis] > 0 else cell.upper)[axis]
    emptiness = [lower[axis] - upper[axis] + is_bare] if side.is_open and is_finite else []
    return replace(part, conditions=(*cell.conditions, *part.conditions, *emptiness))


def _corner(cell: Cell, ends: np.ndarray) -> ca.SX:
    corner = ca.densify(ca.substitute(cell.index, cell.u, ca.SX(np.nan_to_num(ends))))
    for axis in np.flatnonzero(np.isinf(ends)).tolist():
        corner[axis] = ends[axis]
    return corner


def _range(edge: ca.SX, variables: Sequence[Variable]) -> tuple[float, float]:
    """Its bounds if it is a variable. They may spare the box a kink where the edge leaves it."""
    for variable in variables:
        if (key := edge.element_hash()) in (hashes := variable.hashes):
            return variable.lower[hashes.index(key)], variable.upper[hashes.index(key)]
    return -np.inf, np.inf


def _inside_if_undefined(excess: ca.SX, y: ca.SX) -> ca.SX:
    """An x at which the condition is NaN must not make both sides empty."""
    terms = below(Terms(y).read(excess))
    is_partial = any(term.code in PARTIAL and not term.varies for term in terms)
    return ca.fmax(excess, -_DEEP) if is_partial else excess


def _restricted(cell: Cell, y: ca.SX, rows: list[ca.SX]) -> Cell:
    more = ca.substitute(rows, [y], [cell.index])
    factors = (Factor(Shape.REGION, 0, len(cell.lower)),)
    return replace(cell, inequalities=(*cell.inequalities, *more), factors=factors)
