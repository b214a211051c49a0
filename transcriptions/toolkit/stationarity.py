"""The step to a point that a method reached without multipliers."""

from __future__ import annotations

import numpy as np

from transcriptions.expressions.batch import Array
from transcriptions.numerics.multipliers import fit_multipliers
from transcriptions.problem import Measure, Problem, Step

# An objective that is zero and flat at its minimum is judged on this scale.
_LEAST_SCALE = 1e-2


def fitted_step(problem: Problem, x: Array, nodes: tuple[Array, ...]) -> tuple[Step, float]:
    """The multipliers that best meet the KKT conditions at x, and the gradient that they leave.

    They minimize the Lagrangian's gradient together with Σ multiplier·slack. That residual is
    relative, and bounds the first-order gain from changing each xᵢ by max(1, |xᵢ|).
    """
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

    gradient, rows = jacobian[0] * size, np.vstack(normals) * size
    weights = fit_multipliers(gradient, rows, -np.concatenate(values))
    left = gradient + weights[weights > 0] @ rows[weights > 0]
    residual = np.abs(left).max() / max(abs(objective), np.abs(gradient).max(), _LEAST_SCALE)
    duals, opposite, *sampled, _ = np.split(weights, ends)
    duals[equalities] -= opposite
    return Step(x, tuple(map(Measure, nodes, sampled)), duals), float(np.fmin(residual, np.inf))
