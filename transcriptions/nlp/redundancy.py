"""Which of a problem's finite constraints seem to follow from the others."""

from __future__ import annotations

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from transcriptions.expressions.batch import Array
from transcriptions.expressions.operations import is_affine
from transcriptions.numerics.rank import DEPENDENT, dependent_rows
from transcriptions.problem import Problem

# Beyond this many equalities²·variables, the dense algebra would take seconds.
_MOST_STEPS = 2e8
_MOST_NEWTON_STEPS = 30


def redundant_rows(problem: Problem, x: Array, lower: Array, upper: Array) -> NDArray[np.bool_]:
    """The rows that hold no free variable, and the equalities that depend on others near x.

    It is a guess, so whoever leaves them out must check them afterwards.
    """
    finite, is_free = problem.finite, lower < upper
    if not finite.origins:
        return np.zeros(0, dtype=bool)
    key = is_free.tobytes(), lower[~is_free].tobytes(), problem.parameter_values.tobytes()
    known, is_redundant = problem.cache.get("redundant rows", (None, None))
    if key != known:
        is_redundant = _holds_none(problem, np.flatnonzero(is_free).tolist())
        rows = np.flatnonzero(finite.is_equality & ~is_redundant)
        if len(rows) > 1 and len(rows) ** 2 * len(x) <= _MOST_STEPS:
            is_redundant[rows] = _dependent(problem, rows, x, lower, upper)
        problem.cache["redundant rows"] = key, is_redundant
    return is_redundant


def _holds_none(problem: Problem, entries: list[int]) -> NDArray[np.bool_]:
    if not entries:
        return np.ones(len(problem.finite.origins), dtype=bool)
    rows = ca.densify(problem.finite.rows)
    return ~np.array(ca.which_depends(rows, problem.x[entries], 1, True), dtype=bool)


def _dependent(
    problem: Problem, rows: NDArray[np.intp], x: Array, lower: Array, upper: Array
) -> NDArray[np.bool_]:
    """Judged where the equalities hold: a total balance follows from the others only there."""
    # A start is often symmetric or zero, and gradients vanish there by accident.
    nudge = 0.01 * np.random.default_rng(0).uniform(0.5, 1, len(x)) * _sizes(x, lower, upper)
    x = np.clip(np.where(x + nudge < upper, x + nudge, x - nudge), lower, upper)
    normals, lengths = _linearized(problem, rows, *_restored(problem, rows, x, lower, upper))
    if not np.isfinite(normals).all():
        return np.zeros(len(rows), dtype=bool)
    # Keep the linear rows, since they have no second root, and then the most sensitive.
    is_bent = np.array([not is_affine(problem.finite.rows[k], problem.x) for k in rows.tolist()])
    order, is_dependent = np.lexsort((-lengths, is_bent)), np.zeros(len(rows), dtype=bool)
    is_dependent[order] = dependent_rows(normals[order])
    return is_dependent


def _restored(
    problem: Problem, rows: NDArray[np.intp], x: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """A point near x that meets the rows, as far as Gauss–Newton gets, and the sizes there."""
    size, p = _sizes(x, lower, upper), problem.parameter_values
    for _ in range(min(_MOST_NEWTON_STEPS, int(2 * _MOST_STEPS / len(rows) ** 2 / len(x)))):
        normals, lengths = _linearized(problem, rows, x, size)
        residuals = problem.finite.values(x, p)[1][rows] / lengths
        if not np.isfinite(normals).all() or not np.abs(residuals).max() > 1e-6 * DEPENDENT:
            break
        step = size * np.linalg.lstsq(normals, -residuals, rcond=0.1 * DEPENDENT)[0]
        for share in 0.5 ** np.arange(20):
            trial = x + share * step
            left = problem.finite.values(trial, p)[1][rows] / lengths
            if left @ left < residuals @ residuals:
                break
        else:
            break
        x, size = trial, _sizes(trial, lower, upper)
    return x, size


def _sizes(x: Array, lower: Array, upper: Array) -> Array:
    return np.where(lower < upper, np.maximum(np.abs(x), 1.0), 0.0)


def _linearized(
    problem: Problem, rows: NDArray[np.intp], x: Array, size: Array
) -> tuple[Array, Array]:
    """The rows' gradients in x / size as unit vectors, and their lengths."""
    jacobian = problem.finite.gradients(x, problem.parameter_values)[1:][rows] * size
    lengths = np.linalg.norm(jacobian, axis=1)
    lengths[lengths == 0] = 1.0
    return jacobian / lengths[:, None], lengths
