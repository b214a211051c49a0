"""Find a region that is too thin or too sharp for samples to be projected onto it.

A set that is wrongly taken for empty lets its constraint pass, so this is the last word on that.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from sip_model.search.sparse_climb import SparseClimber
from transcriptions.batch import Array
from transcriptions.problem import Domain, Factor, Family, Origin, Shape
from transcriptions.projection import project, row_excess


def probe(domain: Domain, x: Array, p: Array, seed: int) -> tuple[Array, bool]:
    """Points of the set, and whether the search for its deepest point converged."""
    random = np.random.default_rng(seed)
    is_bounded = np.isfinite(width := domain.upper - domain.lower)
    shares = random.uniform(0.25, 0.75, (2, domain.dim))
    inward = np.clip(shares, domain.lower + shares, domain.upper - shares)
    starts = np.where(is_bounded, domain.lower + np.nan_to_num(width) * shares, inward)
    deepest = SparseClimber(_depth(domain)).climb(x, p, starts, starts)
    points, inside = project(domain, x, p, deepest.points)
    if not inside.any():
        return points[inside], bool(deepest.smooth.any())
    center = points[inside][0]
    return np.vstack([points[inside], _around(domain, x, p, center, random)]), True


def _depth(domain: Domain) -> Family:
    """By how much the worst row holds, up to 1, on the domain's box."""
    worst = ca.mmax(ca.vertcat(-1, domain.inequalities, ca.fabs(domain.equalities)))
    none, box = ca.SX(0, 1), Factor(Shape.BOX, 0, domain.dim)
    free = replace(domain, inequalities=none, equalities=none, factors=(box,))
    return Family(-worst, free, Origin("depth", None))


def _around(
    domain: Domain, x: Array, p: Array, center: Array, random: np.random.Generator
) -> Array:
    """Where rays from the center leave the set: along each axis, and in random directions."""
    axes = np.eye(min(domain.dim, 100), domain.dim)
    rays = np.vstack([axes, -axes, random.standard_normal((64, domain.dim))])
    low, high = np.full((len(rays), 1), -16.0), np.full((len(rays), 1), 9.0)

    def along(exponents: Array) -> Array:
        return np.clip(center + 10**exponents * rays, domain.lower, domain.upper)

    for _ in range(12):
        middle = (low + high) / 2
        is_inside = row_excess(domain, domain.row_values(x, p, along(middle))[0])[:, None] <= 0
        low, high = np.where(is_inside, middle, low), np.where(is_inside, high, middle)
    return along(low)[low[:, 0] > -16]
