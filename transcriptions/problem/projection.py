"""Move many points onto a domain at once."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from transcriptions.expressions.batch import Array
from transcriptions.expressions.clock import require_time
from transcriptions.problem.domain import Domain
from transcriptions.problem.faces import Faces

# Distances to the set, relative to the size of the point.
_CLOSE_ENOUGH = 1e-15
_INSIDE = 1e-11
# Operations in one step of all points. More would strain the memory, and hold up a time limit.
_MOST_WORK = 2e8


def row_excess(domain: Domain, rows: Array) -> Array:
    """By how much each point breaks its worst row; infinite where a row is undefined."""
    excess = np.array(rows)
    excess[:, domain.inequality_count :] = np.abs(rows[:, domain.inequality_count :])
    return np.nan_to_num(excess.max(axis=1), nan=np.inf, posinf=np.inf)


def project(
    domain: Domain, x: Array, p: Array, points: Array, iterations: int = 70
) -> tuple[Array, NDArray[np.bool_]]:
    """Nearby points of the set, by Gauss–Newton steps on the broken rows, and which got there.

    Points that didn't get there are left where their rows were least broken.
    """
    points = np.clip(points, domain.lower, domain.upper)
    if not domain.row_count:
        return points, np.ones(len(points), dtype=bool)
    if domain.faces and (inside := _is_within(domain.faces, points)).all():
        return points, inside
    work = domain.row_count * domain.dim * min(domain.row_count, domain.dim)
    if len(points) > 1 and len(points) * work > _MOST_WORK:
        halves = [project(domain, x, p, half, iterations) for half in np.array_split(points, 2)]
        return np.vstack([half[0] for half in halves]), np.concatenate([half[1] for half in halves])
    best, least = points.copy(), np.full(len(points), np.inf)
    distances, idle = np.full(len(points), np.inf), np.zeros(len(points), dtype=int)
    moving = np.arange(len(points))
    floor = min(1.0, float((domain.upper - domain.lower).max()))
    for _ in range(iterations):
        require_time()
        rows, normals = domain.row_slopes(x, p, points)
        excess = row_excess(domain, rows)
        broken = rows > 0
        broken[:, domain.inequality_count :] = True
        normals = np.nan_to_num(normals.reshape(*rows.shape, domain.dim), posinf=0.0, neginf=0.0)
        lengths = np.sqrt(np.einsum("kqm,kqm->kq", normals, normals)) + 1e-300
        if np.isinf(lengths).any():
            # The squares overflowed. An infinite length would put a far point at distance zero.
            lengths = np.minimum(np.hypot.reduce(normals, axis=2), 1e308) + 1e-300
        gaps = np.where(broken, rows / lengths, 0.0)
        distance = np.abs(gaps).max(axis=1) / np.maximum(np.abs(points).max(axis=1), floor)
        better = excess < least[moving]
        idle[moving] = np.where(excess < 0.9 * least[moving], 0, idle[moving] + 1)
        improved = moving[better]
        best[improved], least[improved] = points[better], excess[better]
        distances[improved] = distance[better]
        patience = np.where(distances[moving] <= _INSIDE, 1, 8)
        going = (distance > _CLOSE_ENOUGH) & (distance < 1e100) & (idle[moving] < patience)
        going &= np.isfinite(excess)
        if not going.any():
            break
        moving, points = moving[going], points[going]
        units = (normals * (broken / lengths)[:, :, None])[going]
        step = _shortest_step(units, gaps[going])
        blocked = ((points <= domain.lower) & (step < 0)) | ((points >= domain.upper) & (step > 0))
        if blocked.any():
            step = _shortest_step(units * ~blocked[:, None, :], gaps[going])
        points = np.clip(points + step, domain.lower, domain.upper)
    return best, distances <= _INSIDE


def _is_within(faces: Faces, points: Array) -> NDArray[np.bool_]:
    gaps = (faces.values(points) / faces.lengths).max(axis=1)
    return np.asarray(gaps <= _INSIDE * np.abs(points).max(axis=1))


def _shortest_step(normals: Array, gaps: Array) -> Array:
    """For each point, the shortest d that makes normals·d + gaps least."""
    _, rows, dim = normals.shape
    across = normals.transpose(0, 2, 1)
    if rows <= dim:
        weights = np.linalg.solve(normals @ across + 1e-13 * np.eye(rows), gaps[:, :, None])
        return -(across @ weights)[:, :, 0]
    pull = across @ gaps[:, :, None]
    return -np.linalg.solve(across @ normals + 1e-11 * np.eye(dim), pull)[:, :, 0]
