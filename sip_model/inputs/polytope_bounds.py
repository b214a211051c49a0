"""A box around a polytope, for sampling, grids and proofs."""

from __future__ import annotations

import casadi as ca
import numpy as np

from sip_model.inputs.values import InputError
from transcriptions.expressions.batch import Array

# Two linear programs a coordinate cost more than they give beyond this.
_MOST_DIMENSIONS = 40
# With more entries than this, reading the rows as expressions takes over a tenth of a second.
_MOST_READ_ENTRIES = 10_000
# In more dimensions, a row or two for each coordinate outweighs the rest of the set.
_FEW_DIMENSIONS = 10


def is_large(matrix: Array) -> bool:
    """Whether the polytope is better kept as numbers."""
    return matrix.shape[1] > _MOST_DIMENSIONS and int(np.count_nonzero(matrix)) > _MOST_READ_ENTRIES


def as_bounds(
    y: ca.SX, rows: list[ca.SX], lower: Array, upper: Array
) -> tuple[list[ca.SX], Array, Array]:
    """The same set, with rows such as yᵢ − 1 ≤ 0 moved into the bounds if there are many axes."""
    if len(lower) <= _FEW_DIMENSIONS:
        return rows, lower, upper
    axes = {entry.element_hash(): axis for axis, entry in enumerate(y.nonzeros())}
    lower, upper, kept = lower.copy(), upper.copy(), []
    for row in rows:
        sign, term, constant = _signed_term(row)
        axis, bound = axes.get(term.element_hash()), -sign * constant + 0.0
        # Crossed bounds stay rows, so that the set is found empty like any other.
        if axis is not None and sign > 0 and bound >= lower[axis]:
            upper[axis] = min(upper[axis], bound)
        elif axis is not None and sign < 0 and bound <= upper[axis]:
            lower[axis] = max(lower[axis], bound)
        else:
            kept.append(row)
    return kept, lower, upper


def _signed_term(row: ca.SX) -> tuple[float, ca.SX, float]:
    """Such that the row is exactly sign·term + constant."""
    if row.op() == ca.OP_NEG:
        sign, term, constant = _signed_term(row.dep(0))
        return -sign, term, -constant
    if row.op() in (ca.OP_ADD, ca.OP_SUB):
        signs = 1.0, 1.0 if row.op() == ca.OP_ADD else -1.0
        for own, other in ((0, 1), (1, 0)):
            if row.dep(other).is_constant():
                term, constant = row.dep(own), signs[other] * float(row.dep(other))
                is_negated = term.op() == ca.OP_NEG
                return (
                    (-signs[own], term.dep(0), constant)
                    if is_negated
                    else (signs[own], term, constant)
                )
    return 1.0, row, 0.0


def enclosing_box(matrix: Array, limits: Array) -> tuple[Array, Array]:
    """Bounds that hold on {matrix·y ≤ limits}; infinite where none are known."""
    from scipy.optimize import linprog

    dim = matrix.shape[1]
    unknown = np.full(dim, -np.inf), np.full(dim, np.inf)
    if dim > _MOST_DIMENSIONS:
        return unknown
    directions = np.vstack([np.eye(dim), -np.eye(dim)])
    weights = []
    for direction in directions:
        result = linprog(-direction, A_ub=matrix, b_ub=limits, bounds=(None, None))
        if result.status != 0:
            if linprog(np.zeros(dim), A_ub=matrix, b_ub=limits, bounds=(None, None)).status == 2:
                raise InputError("the set is empty: no y has A·y <= b")
            return unknown
        weights.append(np.maximum(-result.ineqlin.marginals, 0))
    # Weak duality makes the bounds independent of the LP solver's accuracy:
    # direction·y ≤ weights·limits + residual·‖y‖∞, and so ‖y‖∞ ≤ 2·max(weights·limits).
    duals = np.array(weights)
    reach = duals @ limits
    rounding = 1e-12 * (duals @ np.abs(matrix)).sum(axis=1)
    residual = np.abs(duals @ matrix - directions).sum(axis=1) + rounding
    if residual.max() > 0.25:
        return unknown
    reach += 1e-12 * duals @ np.abs(limits)
    reach += 2 * residual * np.abs(reach).max()
    return -reach[dim:], reach[:dim]
