"""Multipliers for a point that came without any, and how far it is from stationary."""

from __future__ import annotations

import numpy as np

from transcriptions.expressions.batch import Array
from transcriptions.problem import Measure, Problem, Step

# An objective that is zero and flat at its minimum is judged on this scale.
_LEAST_SCALE = 1e-2


def fitted_step(problem: Problem, x: Array, nodes: tuple[Array, ...]) -> tuple[Step, float]:
    """The multipliers that best meet the KKT conditions at x, and the gradient that they leave.

    They minimize the Lagrangian's gradient together with Σ multiplier·slack. That residual is
    relative, and bounds the first-order gain from changing each xᵢ by max(1, |xᵢ|).
    """
    from scipy.optimize import nnls

    finite, p, size = problem.finite, problem.parameter_values, np.maximum(np.abs(x), 1.0)
    objective, rows = finite.values(x, p)
    jacobian, equalities = finite.gradients(x, p), np.flatnonzero(finite.is_equality)
    normals, values = [jacobian[1:], -jacobian[1:][equalities]], [rows, -rows[equalities]]
    for family, points in zip(problem.families, nodes, strict=True):
        heights, slopes = family.linearize(x, p, points)
        normals.append(np.zeros((len(points), len(x))))
        normals[-1][:, family.support] = slopes
        values.append(heights)
    ends = np.cumsum([len(part) for part in values])
    normals += [np.eye(len(x)), -np.eye(len(x))]
    values += [x - problem.upper, problem.lower - x]

    slacks = np.maximum(-np.concatenate(values), 0)
    columns = np.column_stack([np.vstack(normals) * size, slacks])
    lengths = np.linalg.norm(columns, axis=1)
    usable = np.isfinite(lengths) & (lengths > 0)
    target = np.append(-jacobian[0] * size, 0.0)
    weights, residual = np.zeros(len(slacks)), np.inf
    if np.isfinite(target).all():
        if usable.any():
            units = columns[usable] / lengths[usable, None]
            weights[usable] = nnls(units.T, target, maxiter=100 * len(units))[0] / lengths[usable]
        left = (target - weights[usable] @ columns[usable])[:-1]
        residual = np.abs(left).max() / max(abs(objective), np.abs(target).max(), _LEAST_SCALE)
    duals, opposite, *sampled, _ = np.split(weights, ends)
    duals[equalities] -= opposite
    return Step(x, tuple(map(Measure, nodes, sampled)), duals), float(residual)
