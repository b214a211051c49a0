"""Dense convex QPs, one or many at a time, by the active-set solver DAQP in CasADi's wheel."""

from __future__ import annotations

from functools import lru_cache

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from transcriptions.batch import Array, evaluate

# DAQP takes anything beyond 1e30 as no bound.
_INFINITY = 1e31


@lru_cache(maxsize=256)
def _solver(size: int, rows: int, count: int) -> ca.Function:
    if count > 1:
        return _solver(size, rows, 1).map(count)
    shapes = {"h": ca.Sparsity.dense(size, size), "a": ca.Sparsity.dense(rows, size)}
    accuracy = {"primal_tol": 1e-11, "dual_tol": 1e-14, "iter_limit": 1000 + 50 * size}
    return ca.conic("qp", "daqp", shapes, {"error_on_fail": False, "daqp": accuracy})


def solve_qps(
    hessians: Array,
    gradients: Array,
    matrices: Array,
    row_lower: Array,
    row_upper: Array,
    lower: Array,
    upper: Array,
) -> tuple[Array, Array, Array]:
    """Minimize ½·dᵀHd + gradient·d with lower ≤ d ≤ upper and row_lower ≤ matrix·d ≤ row_upper.

    The first axis of every argument counts the QPs. Returns d and the multipliers of the rows and
    of the bounds. A QP that fails leaves numbers that mean nothing, so callers judge the result.
    """
    count, rows, size = matrices.shape
    limits = [np.clip(a, -_INFINITY, _INFINITY) for a in (row_lower, row_upper, lower, upper)]
    no_start = [np.zeros((count, width)) for width in (size, size, rows, 0, 0)]
    results = [np.zeros((count, width)) for width in (size, 1, rows, size)]
    inputs = [hessians, gradients, matrices.transpose(0, 2, 1), *limits, *no_start]
    evaluate(_solver(size, rows, count), inputs, results)
    return results[0], results[2], results[3]


def solve_qp(
    hessian: Array,
    gradient: Array,
    normals: Array,
    is_equality: NDArray[np.bool_],
    limits: Array,
    lower: Array,
    upper: Array,
) -> tuple[Array, Array, NDArray[np.bool_]] | None:
    """One QP with the rows normals·d ≤ or = limits, whose normals are about 1 long.

    Returns d, the rows' multipliers and which bounds bind, or None if that can't be verified.
    DAQP squares the condition number, so only its active set is kept, and the rest solved again.
    """
    size, diagonal = len(gradient), hessian.diagonal()
    unit = np.sqrt(diagonal.max() * diagonal.min())
    floors = np.where(is_equality, limits, -np.inf)
    arguments = hessian / unit, gradient / unit, normals, floors, limits, lower, upper
    _, (row_weights,), (bound_weights,) = solve_qps(*(array[None] for array in arguments))

    rows, at_bounds = np.flatnonzero(row_weights), bound_weights != 0
    binding, targets = normals[rows], limits[rows]
    if at_bounds.any():
        binding = np.vstack([binding, np.eye(size)[at_bounds]])
        targets = np.concatenate([targets, np.where(bound_weights > 0, upper, lower)[at_bounds]])
    system = np.zeros((size + len(targets), size + len(targets)))
    system[:size, :size], system[size:, :size], system[:size, size:] = hessian, binding, binding.T
    try:
        solution = np.linalg.solve(system, np.concatenate([-gradient, targets]))
    except np.linalg.LinAlgError:
        return None
    step, multipliers = solution[:size], np.zeros(len(limits))
    multipliers[rows] = solution[size : size + len(rows)]

    excess = normals @ step - limits
    broken = np.where(is_equality, np.abs(excess), excess).max(initial=0.0)
    broken = max(broken, np.maximum(lower - step, step - upper).max())
    signs = np.concatenate([~is_equality[rows], np.sign(bound_weights[at_bounds])])
    signs[len(rows) :] *= (lower < upper)[at_bounds]
    wrong_sign = -(signs * solution[size:]).min(initial=0.0)
    is_feasible = broken <= 1e-10 + 1e-7 * np.abs(step).max()
    if not (is_feasible and wrong_sign <= 1e-7 * np.abs(solution[size:]).max(initial=0.0)):
        return None
    return step, multipliers, at_bounds
