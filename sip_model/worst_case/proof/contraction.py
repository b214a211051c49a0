"""Shrink a box, which may be unbounded, around the points where quadratic rows are ≤ 0."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof.intervals import Interval
from sip_model.worst_case.proof.multipliers import solve_linear
from sip_model.worst_case.proof.parabolas import (
    parabola_tops,
    recentered,
    spectral_diagonal,
    upper_sum,
)
from sip_model.worst_case.proof.quadratics import Quadratic
from sip_model.worst_case.proof.work import Work
from transcriptions.expressions.batch import Array

# Beyond this, two linear programs a coordinate take seconds.
_MOST_SIMPLEX_WORK = 2e5


def contracted(box: Interval, rows: Sequence[Quadratic], work: Work) -> Interval:
    """The result has crossed ends if no point is left."""
    dim = box.shape[1]
    minorants = [_separable_minorant(row, work) for row in rows]
    centers, constants, slopes, bends = (
        np.stack(parts, axis=1) for parts in zip(*minorants, strict=True)
    )
    for _ in range(4):
        work.spend(1e6 + 2500 * dim * len(rows))
        steps = _allowed(constants, slopes, bends[0], iv.subtract(box[:, None], centers))
        ends = iv.add(centers, steps)
        before = np.isinf(box).sum()
        box = np.array(
            [np.fmax(box[0], np.fmax.reduce(ends[0])), np.fmin(box[1], np.fmin.reduce(ends[1]))]
        )
        if (box[0] > box[1]).any() or np.isinf(box).sum() in (0, before):
            break
    return box


def _separable_minorant(row: Quadratic, work: Work) -> tuple[Interval, ...]:
    """(z, c, b, d) with row(z + t) ≥ c + b·t + Σ dᵢ·tᵢ²."""
    dim = row.slopes.shape[1]
    if row.coupling is None:
        return np.zeros((2, dim)), row.constant, row.slopes, row.squares
    work.spend(6e5 + 400 * dim**2 + dim**3)
    matrix = row.matrix()
    center = np.linalg.lstsq(matrix[1], -0.5 * row.slopes[1], rcond=None)[0]
    value, gradient = recentered(row.slopes[:, None], matrix[:, None], center[None])
    bends = -spectral_diagonal(iv.negate(matrix))
    return iv.point(center), iv.add(row.constant, value), gradient[:, 0], iv.point(bends)


def _allowed(constants: Interval, slopes: Interval, bends: Interval, box: Interval) -> Interval:
    """The values of each tᵢ that each row allows, given the least that its other terms can be."""
    gains = parabola_tops(iv.negate(slopes), -bends, box)
    is_endless = np.isinf(gains)
    finite = np.where(is_endless, 0.0, gains)
    everything = iv.subtract(iv.point(upper_sum(finite)[:, None]), constants)
    room = iv.point(iv.subtract(everything, iv.point(finite))[1])
    is_limited = is_endless.sum(axis=1, keepdims=True) == is_endless

    # b·t ≤ room, or (t + b/2d)² ≤ room/d + (b/2d)².
    limit = iv.divide(room, slopes)
    line = np.array(
        [np.where(slopes[1] < 0, limit[0], -np.inf), np.where(slopes[0] > 0, limit[1], np.inf)]
    )
    line = np.where(is_limited & (bends >= 0), line, np.nan)
    vertex = iv.scale(np.array(-0.5), iv.divide(slopes, iv.point(bends)))
    spread = iv.add(iv.divide(room, iv.point(bends)), iv.square(vertex))
    radius = iv.sqrt(np.maximum(spread, 0.0))[1]
    curve = np.where(is_limited & (bends > 0), iv.add(vertex, np.array([-radius, radius])), np.nan)
    return np.array([np.fmax(line[0], curve[0]), np.fmin(line[1], curve[1])])


def polytope_box(box: Interval, rows: Sequence[Quadratic], work: Work) -> Interval:
    """Bounds from combinations of affine rows, for a polytope that no single row bounds."""
    dim = box.shape[1]
    ends, axes = np.nonzero(np.isfinite(box))
    if len(rows) + len(ends) <= dim:
        return box
    outward = 2.0 * ends - 1
    faces = iv.point(outward[:, None] * np.eye(dim)[axes])
    normals = np.concatenate([*(row.slopes[:, None] for row in rows), faces], axis=1)
    offsets = np.hstack([*(row.constant for row in rows), iv.point(-outward * box[ends, axes])])
    directions = np.vstack([-np.eye(dim), np.eye(dim)])
    if dim**2 * (dim + len(rows)) > _MOST_SIMPLEX_WORK:
        weights = iv.point(_rough_weights(directions, normals[1], work))
    else:
        weights = iv.point(_best_weights(directions, normals[1], offsets[1], work))
    # direction·u ≤ reach + leak·‖u‖∞ in every direction, which bounds ‖u‖∞ if the leaks are small.
    reach = -iv.matmul(weights, offsets[:, :, None])[0, :, 0]
    leaks = upper_sum(iv.magnitude(iv.subtract(iv.point(directions), iv.matmul(weights, normals))))
    if not (leaks.max() <= 0.25 and np.isfinite(reach).all()):
        return box
    extra = 2 * leaks * np.abs(reach).max() + 1e-300
    lower, upper = iv.add(iv.point(reach), iv.point(extra))[1].reshape(2, dim)
    return iv.intersect(box, np.array([-lower, upper]))


def _best_weights(directions: Array, normals: Array, offsets: Array, work: Work) -> Array:
    """For each direction, the combination ≥ 0 of the normals that gives it and bounds it best."""
    extent, count = (
        1e4 * (1e-3 + np.abs(offsets / (np.abs(normals).max(axis=1) + 1e-30)).max()),
        len(directions),
    )
    return solve_linear(
        extent * directions,
        np.broadcast_to(extent * normals, (count, *normals.shape)),
        np.broadcast_to(offsets, (count, len(offsets))),
        work,
    ).multipliers


def _rough_weights(directions: Array, normals: Array, work: Work) -> Array:
    """Any such combinations, for a box that only has to be finite.

    The normals of a bounded polytope cancel with weights that are all positive. Enough of those
    lift any other weights to zero or above.
    """
    from scipy.optimize import nnls

    work.spend(2 * normals.size * normals.shape[1])
    lengths = np.linalg.norm(normals, axis=1) + 1e-300
    units = normals / lengths[:, None]
    try:
        cancelling = 1 + nnls(units.T, -units.sum(axis=0))[0]
        weights = directions @ np.linalg.pinv(units)
    except (RuntimeError, np.linalg.LinAlgError):
        return np.zeros((len(directions), len(normals)))
    lifts = np.maximum(-weights / cancelling, 0.0).max(axis=1, keepdims=True)
    return np.maximum(weights + lifts * cancelling, 0.0) / lengths
