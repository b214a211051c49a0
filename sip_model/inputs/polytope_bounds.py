"""A box around a polytope, for sampling, grids and proofs."""

from __future__ import annotations

import numpy as np

from sip_model.inputs.values import InputError
from transcriptions.expressions.batch import Array

# Two linear programs a coordinate cost more than they give beyond this.
_MOST_DIMENSIONS = 40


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
