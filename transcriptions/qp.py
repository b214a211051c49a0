"""Dense convex QPs, one or many at a time, by the active-set solver DAQP in CasADi's wheel."""

from __future__ import annotations

from functools import lru_cache

import casadi as ca
import numpy as np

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
