"""Find a region that is too thin or too sharp for samples to be projected onto it.

A set that is wrongly taken for empty lets its constraint pass, so this is the last word on that.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from sip_model.worst_case.search.axes import HORIZON
from sip_model.worst_case.search.climb import Summits
from sip_model.worst_case.search.sparse_climb import SparseClimber
from transcriptions.expressions.batch import Array
from transcriptions.problem import Domain, Explicit, Factor, Origin, Shape
from transcriptions.problem.projection import project, row_excess

_MOST_BUMPS = 8
_SHORTEST_DECADE = -16.0


def probe(domain: Domain, x: Array, p: Array, seed: int) -> tuple[Array, bool]:
    """Points of the set; and if there are none, whether that shows it to be empty."""
    random = np.random.default_rng(seed)
    is_bounded = np.isfinite(width := domain.upper - domain.lower)
    shares = random.uniform(0.25, 0.75, (2, domain.dim))
    inward = np.clip(shares, domain.lower + shares, domain.upper - shares)
    starts = np.where(is_bounded, domain.lower + np.nan_to_num(width) * shares, inward)

    def climb(height: ca.SX, origins: Array) -> Summits:
        none, box = ca.SX(0, 1), Factor(Shape.BOX, 0, domain.dim)
        free = replace(domain, inequalities=none, equalities=none, factors=(box,))
        family = Explicit(height, free, Origin("depth", 0))
        return SparseClimber(family).climb(x, p, origins, starts)

    # A bell curve is flat far from its center, but its exponent still points the way.
    bumps = domain.bump_exponents[:_MOST_BUMPS]
    centers = [climb(exponent, starts[:1]).points for exponent in bumps]
    worst_row = ca.mmax(ca.vertcat(-1, domain.inequalities, ca.fabs(domain.equalities)))
    deepest = climb(-worst_row, np.vstack([starts, *centers]))
    points, inside = project(domain, x, p, deepest.points)
    # Anything may overflow at a very distant sample, so take one only if there is no other.
    if (is_near := inside & ((np.abs(points) <= HORIZON) | is_bounded).all(axis=1)).any():
        inside = is_near
    if inside.any():
        found = [_around(domain, x, p, center, random) for center in points[inside]]
        return np.vstack([points[inside], *found]), True
    # In a few dimensions the samples alone are good evidence, if they can cover the box.
    if _is_on_plateau(domain, x, p, deepest.points[deepest.values.argmax()], starts):
        return points[inside], domain.dim <= 3 and bool(is_bounded.all())
    return points[inside], domain.dim <= 3 or bool(deepest.smooth.any())


def _is_on_plateau(domain: Domain, x: Array, p: Array, end: Array, starts: Array) -> bool:
    """Whether the row that is broken most at `end` gave the climb no hint of where it holds."""
    values = domain.row_values(x, p, np.vstack([end, starts]))[0]
    is_equality = np.arange(domain.row_count) >= domain.inequality_count
    worst = int(np.where(is_equality, np.abs(values[0]), values[0]).argmax())
    row = ca.substitute(domain.rows[worst], ca.vertcat(domain.x, domain.p), ca.SX(np.r_[x, p]))
    return np.allclose(values[:, worst], values[0, worst], 1e-4, 0) and ca.depends_on(row, domain.u)


def _around(
    domain: Domain, x: Array, p: Array, center: Array, random: np.random.Generator
) -> Array:
    """Where rays from the center leave the set: along each axis, and in random directions."""
    axes = np.eye(min(domain.dim, 100), domain.dim)
    rays = np.vstack([axes, -axes, random.standard_normal((64, domain.dim))])
    low = np.full((len(rays), 1), _SHORTEST_DECADE)
    high = np.full_like(low, np.log10(HORIZON))

    def along(decades: Array) -> Array:
        return np.clip(center + 10**decades * rays, domain.lower, domain.upper)

    for _ in range(12):
        middle = (low + high) / 2
        is_inside = row_excess(domain, domain.row_values(x, p, along(middle))[0])[:, None] <= 0
        low, high = np.where(is_inside, middle, low), np.where(is_inside, high, middle)
    return along(low)[low[:, 0] > _SHORTEST_DECADE]
