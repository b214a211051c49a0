"""Leave a stationary point at which the objective curves downwards along the constraints."""

from __future__ import annotations

import numpy as np

from sip_model.worst_case.search import Point, Search
from transcriptions.expressions.batch import Array
from transcriptions.problem import Step

# The eigenvalues of a dense Hessian cost more than a solve beyond this.
_MOST_VARIABLES = 200
# The step away, as a share of the variables' sizes.
_STEP = 0.05
# Within this share of its size, a variable counts as held by its bound.
_ON_BOUND = 1e-6
# Singular values below this share of the largest belong to normals that repeat others.
_DEPENDENT = 1e-4


def off_saddle(search: Search, point: Point, step: Step, least_gain: float) -> Point | None:
    """A point nearby with a lower Lagrangian, as a symmetric start often leaves one."""
    problem = point.problem
    is_flat = problem.finite.is_linear and all(family.is_linear for family in problem.families)
    is_opaque = any(family.is_lifted or family.domain.moves for family in problem.families)
    if is_flat or is_opaque or len(point.x) > _MOST_VARIABLES:
        return None
    if (direction := _negative_curvature(point, step, least_gain)) is None:
        return None
    level = _lagrangian(point, step)
    for x in (point.x + direction, point.x - direction):
        trial = search.at(np.clip(x, problem.lower, problem.upper), point.seeds)
        # Peaks that move with x add curvature, which only a search shows.
        if trial.is_defined and _lagrangian(trial, step) < level - least_gain:
            return trial.tight
    return None


def _negative_curvature(point: Point, step: Step, least_gain: float) -> Array | None:
    problem, x = point.problem, point.x
    size = np.maximum(np.abs(x), 1.0)
    is_free = np.minimum(x - problem.lower, problem.upper - x) > _ON_BOUND * size
    is_free[list(problem.integers)] = False
    forces = _forces(point, step) * size
    is_binding = np.abs(forces).max(axis=1) > least_gain
    is_binding[: len(step.duals)] |= problem.finite.is_equality
    if not is_free.any() or not len(tangents := _tangents(forces[is_binding][:, is_free])):
        return None
    moves = np.zeros((len(tangents), len(x)))
    moves[:, is_free] = _STEP * tangents * size[is_free]
    if not np.isfinite(reduced := moves @ _hessian(point, step) @ moves.T).all():
        return None
    curvatures, vectors = np.linalg.eigh(reduced)
    return vectors[:, 0] @ moves if curvatures[0] / 2 < -least_gain else None


def _forces(point: Point, step: Step) -> Array:
    """Each constraint's gradient times its multiplier, one a row."""
    problem, x, p = point.problem, point.x, point.problem.parameter_values
    rows = [step.duals[:, None] * problem.finite.gradients(x, p)[1:]]
    for family, measure in zip(problem.families, step.masses, strict=True):
        if (used := measure.weights > 0).any():
            rows.append(np.zeros((used.sum(), len(x))))
            slopes = family.linearize(x, p, measure.points[used])[1]
            rows[-1][:, family.support] = measure.weights[used, None] * slopes
    return np.nan_to_num(np.vstack(rows), posinf=0.0, neginf=0.0)


def _hessian(point: Point, step: Step) -> Array:
    problem, x, p = point.problem, point.x, point.problem.parameter_values
    hessian = np.zeros((len(x), len(x)))
    if not problem.finite.is_linear:
        hessian += problem.finite.hessian(x, p, step.duals)
    for family, measure in zip(problem.families, step.masses, strict=True):
        if not family.is_linear and (used := measure.weights > 0).any():
            own = family.weighted_hessian(x, p, measure.points[used], measure.weights[used])
            hessian[np.ix_(family.support, family.support)] += own
    return hessian


def _tangents(normals: Array) -> Array:
    """An orthonormal basis of the directions along all the constraints, one a row."""
    lengths = np.linalg.norm(normals, axis=1)
    units = normals[lengths > 0] / lengths[lengths > 0, None]
    squares, axes = np.linalg.eigh(units.T @ units)
    return axes.T[squares <= _DEPENDENT**2 * squares[-1]]


def _lagrangian(point: Point, step: Step) -> float:
    """With each weight at the peak that is nearest to its node."""
    total = point.objective + step.duals @ point.rows
    for measure, peaks in zip(step.masses, point.peaks, strict=True):
        for node, weight in zip(measure.points, measure.weights, strict=True):
            if weight > 0 and len(peaks.values):
                total += weight * peaks.values[np.abs(peaks.points - node).max(axis=1).argmin()]
    return float(total)
