"""Climb from many points at once to local maxima of g, never leaving the set.

Each step solves a QP on the linearized rows, so faces and corners are met exactly, and is then
projected back onto the set. A damping term plays the part of a trust region.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from transcriptions.expressions.batch import Array
from transcriptions.numerics.qp import solve_qps
from transcriptions.problem import Domain, ForAll
from transcriptions.problem.projection import project

_MOST_STEPS = 50
# A slope this many times the value counts as infinite.
_SINGULAR = 1e8
# A gain below this share of g is rounding. A step that failed may have promised more noise.
_NOISE, _FAILED_NOISE = 1e-14, 1e3
# The radius grows after a step that gains this share of its promise, and shrinks below that one.
_GOOD, _POOR = 0.5, 0.1
# In the start's scales. A climb that can't go further than the least has met a kink.
_LEAST_RADIUS, _MOST_RADIUS = 1e-9, 1e5
# A climb this high is running to a pole.
_BOUNDLESS = 1e30
# Heights this close are those of one peak.
_SAME_HEIGHT = 1e-9
# The least damping, as a share of the derivatives, that keeps the QP well conditioned.
_LEAST_DAMPING = 1e-7


@dataclass(frozen=True, eq=False)
class Summits:
    """Where the climbs ended. A climb that isn't `smooth` stopped short, as on a kink."""

    points: Array
    values: Array
    multipliers: Array
    smooth: NDArray[np.bool_]

    @property
    def has_smooth_top(self) -> bool:
        return bool(
            self.values[self.smooth].max(initial=-np.inf) >= self.values.max() - _SAME_HEIGHT
        )

    def at(self, positions: list[int]) -> Summits:
        return Summits(*(array[positions] for array in vars(self).values()))

    def replaced(self, positions: list[int], others: Summits) -> Summits:
        arrays = [array.copy() for array in vars(self).values()]
        for array, new in zip(arrays, vars(others).values(), strict=True):
            array[positions] = new
        return Summits(*arrays)


def climb(
    family: ForAll, x: Array, p: Array, points: Array, scales: Array, reach: float
) -> Summits:
    """`scales` are each start's lengths along the axes, and `reach` the first step in those."""
    domain, points = family.domain, points.copy()
    values = family.evaluate(x, p, points)
    multipliers = np.zeros((len(points), domain.row_count))
    pinned = np.zeros(points.shape, dtype=bool)
    radii, smooth = np.full(len(points), reach), np.zeros(len(points), dtype=bool)
    going = np.arange(len(points))
    for _ in range(_MOST_STEPS):
        here, scale = points[going], scales[going]
        step, gain, steepness, multipliers[going], pinned[going] = _model_step(
            family, x, p, here, scale, radii[going], multipliers[going], pinned[going]
        )
        trial, inside = project(domain, x, p, here + step * scale, iterations=12)
        heights = family.evaluate(x, p, trial)
        rise = np.where(inside, heights - values[going], -np.inf)
        better = rise > 0
        points[going[better]], values[going[better]] = trial[better], heights[better]
        noise = _NOISE * np.maximum(np.abs(values[going]), np.minimum(steepness, 1.0))
        # A short radius makes any gain small, so judge what a full step would gain.
        smooth[going] = gain <= noise * np.minimum(1.0, 1e4 * radii[going])
        smooth[going] |= ~better & (gain <= _FAILED_NOISE * noise) & (radii[going] >= 1e-3)
        length = np.abs(step).max(axis=1)
        shorter = np.minimum(radii[going], np.maximum(length, radii[going] / 100)) / 4
        longer = radii[going] * np.where(rise > _GOOD * gain, 8.0, 1.0)
        radii[going] = np.minimum(np.where(rise > _POOR * gain, longer, shorter), _MOST_RADIUS)
        is_done = smooth[going]
        # Beside a singularity the steps are tiny whether or not there is more to gain.
        smooth[going] &= steepness < _SINGULAR * np.maximum(np.abs(values[going]), 1.0)
        going = going[~is_done & (radii[going] > _LEAST_RADIUS) & (values[going] < _BOUNDLESS)]
        if not len(going):
            break
    return Summits(points, values, multipliers, smooth)


def _model_step(
    family: ForAll,
    x: Array,
    p: Array,
    points: Array,
    scale: Array,
    radii: Array,
    multipliers: Array,
    pinned: NDArray[np.bool_],
) -> tuple[Array, Array, Array, Array, NDArray[np.bool_]]:
    """The scaled step, its predicted gain, the size of the derivatives, and what binds it."""
    domain, (count, dim) = family.domain, points.shape
    _, slope, hessian = family.index_model(x, p, points, multipliers)
    # An infinite slope, as at the edge of a root, still shows the way.
    slope = np.nan_to_num(slope * scale, posinf=_SINGULAR, neginf=-_SINGULAR)
    bending = -hessian.reshape(count, dim, dim) * scale[:, :, None] * scale[:, None, :]
    # A curvature that would overflow below is of no more use than an infinite one.
    bending = np.where(np.abs(bending) < 1e300, bending, 0.0)
    normals, lengths, limits = _linearized_rows(domain, x, p, points, scale)

    # Stiffening the binding directions changes no step along the face, and makes the model
    # concave wherever the peak is a strict one.
    stiffness = np.abs(bending).max(axis=(1, 2))
    binding = normals * (multipliers != 0)[:, :, None]
    across = binding.transpose(0, 2, 1) @ binding + pinned[:, :, None] * np.eye(dim)
    curvatures, axes = np.linalg.eigh(bending + 100 * stiffness[:, None, None] * across)
    free_slope = np.linalg.norm(slope * ~pinned, axis=1)
    steepness = np.linalg.norm(slope, axis=1) + stiffness + 1e-300
    damping = np.maximum(free_slope / radii, _LEAST_DAMPING * steepness)
    curvatures = np.maximum(curvatures, 0) + damping[:, None]
    unit = curvatures.max(axis=1, keepdims=True)
    model = (axes * (curvatures / unit)[:, None, :]) @ axes.transpose(0, 2, 1)

    row_lower = np.where(np.arange(domain.row_count) < domain.inequality_count, -np.inf, limits)
    lower, upper = (domain.lower - points) / scale, (domain.upper - points) / scale
    step, row_weights, bound_weights = solve_qps(
        model, -slope / unit, normals, row_lower, limits, lower, upper
    )
    step = np.nan_to_num(step, posinf=0.0, neginf=0.0)
    row_weights = np.nan_to_num(row_weights * unit / lengths, posinf=0.0, neginf=0.0)
    gain = unit[:, 0] * np.einsum("ki,kij,kj->k", step, model, step) / 2
    gain = np.maximum(gain, np.einsum("ki,ki->k", slope, step) - gain)
    # Rounding leaves a step onto a bound just short of it.
    step *= np.where(bound_weights != 0, 1 + 1e-9, 1.0)
    return step, gain, steepness, row_weights, bound_weights != 0


def _linearized_rows(
    domain: Domain, x: Array, p: Array, points: Array, scale: Array
) -> tuple[Array, Array, Array]:
    """Unit normals, their lengths before scaling, and how far each row allows a step to go."""
    count, dim = points.shape
    if not domain.row_count:
        return np.zeros((count, 0, dim)), np.ones((count, 0)), np.zeros((count, 0))
    rows, normals = domain.row_slopes(x, p, points)
    normals = np.nan_to_num(normals.reshape(count, -1, dim), posinf=0, neginf=0) * scale[:, None, :]
    lengths = np.linalg.norm(normals, axis=2)
    is_flat = lengths < 1e-150
    lengths[is_flat] = 1.0
    limits = np.maximum(-rows / lengths, 0.0)
    limits[:, domain.inequality_count :] = 0.0
    return normals / lengths[:, :, None], lengths, limits
