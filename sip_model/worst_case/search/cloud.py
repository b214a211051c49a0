"""Scatter points over a domain of any shape, with many on its boundary."""

from __future__ import annotations

import itertools
from functools import lru_cache

import numpy as np

from sip_model.worst_case.search.axes import HORIZON, geometric, spans_decades
from sip_model.worst_case.search.polytopes import along_rays
from transcriptions.expressions.batch import Array
from transcriptions.problem import Domain, Shape
from transcriptions.problem.projection import project, row_excess

# A set that its rows miss by less than this may be empty only through rounding, so it counts.
_ALMOST_INSIDE = 2e-9
# Draws reach this far past a box and are clipped to it, so that many land on its faces.
_OVERHANG = 0.08
# Up to this dimension a lattice spreads points better than chance does.
_LATTICE_DIMENSIONS = 6
# The golden ratio and its kin, which solve r^(dim + 1) = r + 1, give the best lattices.
_GOLDEN_RATIOS = (1.618033988750, 1.324717957245, 1.220744084606)
_PRIMES = (2.0, 3.0, 5.0, 7.0, 11.0, 13.0)
# On an infinite side, the decades of most distances, and of the few that go to the horizon.
_USUAL_DECADES, _ALL_DECADES = (-0.5, 1.5), (-3, np.log10(HORIZON))
# The share of those that start from the finite end, and not from zero.
_FROM_BOUND = 0.7


def scatter(domain: Domain, x: Array, p: Array, count: int, seed: int) -> Array:
    """About `count` points of the domain, in an order that makes any prefix well spread.

    There are none if it seems to be empty.
    """
    random = np.random.default_rng(seed)
    unit = _unit_cloud(count, domain.dim, seed)
    points = np.hstack(
        [
            _draw(f.shape, unit[:, part], domain.lower[part], domain.upper[part], random)
            for f in domain.factors
            for part in [slice(f.start, f.stop)]
        ]
    )
    if not domain.is_region:
        return points
    if domain.faces:
        inside, is_bound = along_rays(domain.faces, count, random), domain.faces.matrix.any(axis=0)
        return np.where(is_bound, inside, points[: len(inside)])
    return _fill_region(domain, x, p, points, unit, random)


@lru_cache(maxsize=16)
def _unit_cloud(count: int, dim: int, seed: int) -> Array:
    """Evenly spread points of the unit cube: a Kronecker sequence, or random in many dimensions."""
    random = np.random.default_rng([seed, 1])
    if dim > _LATTICE_DIMENSIONS:
        return random.random((count, dim))
    if dim <= len(_GOLDEN_RATIOS):
        steps = _GOLDEN_RATIOS[dim - 1] ** -np.arange(1.0, dim + 1)
    else:
        steps = np.sqrt(_PRIMES[:dim])
    return (random.random(dim) + np.arange(count)[:, None] * steps) % 1


def _draw(
    shape: Shape, unit: Array, lower: Array, upper: Array, random: np.random.Generator
) -> Array:
    count, dim = unit.shape
    if shape in (Shape.BOX, Shape.REGION):
        return _in_box(unit, lower, upper, random)
    if shape is Shape.SIMPLEX:
        weights = -np.log1p(-unit) * (random.random(unit.shape) < 1.5 * random.random((count, 1)))
        weights[np.arange(count), np.arange(count) % dim] += 1e-300
        vertices = min(dim, count // 2)
        weights[: 2 * vertices : 2] = np.eye(vertices, dim)
        return weights / weights.sum(axis=1, keepdims=True)
    cube = 2 * unit - 1 if dim <= 3 else random.standard_normal(unit.shape)
    poles = min(dim, count // 8)
    cube[: 4 * poles : 2] = np.vstack([np.eye(poles, dim), -np.eye(poles, dim)])
    lengths = np.linalg.norm(cube, axis=1, keepdims=True)
    if shape is Shape.SPHERE:
        return cube / lengths
    radii = lengths if dim <= 3 else 1.5 * random.random((count, 1)) ** (1 / 3)
    radii = np.minimum(radii, 1.0)
    radii[1] = 0.0
    return cube * (radii / lengths)


def _in_box(unit: Array, lower: Array, upper: Array, random: np.random.Generator) -> Array:
    count, dim = unit.shape
    unit = np.clip((1 + 2 * _OVERHANG) * unit - _OVERHANG, 0, 1)
    # Every fourth point is a corner, until there are no more.
    if 2**dim <= count // 4:
        unit[: 4 * 2**dim : 4] = list(itertools.product((0.0, 1.0), repeat=dim))
    else:
        unit[::4] = np.round(unit[::4])
        unit[0], unit[4] = 0.0, 1.0
    unit[1] = 0.5
    with np.errstate(invalid="ignore"):  # Unbounded axes are drawn again below.
        points = np.clip(lower * (1 - unit) + upper * unit, lower, upper)
    if np.isinf(upper - lower).any():
        scales = 10 ** np.where(
            np.arange(count) % 8 == 7,
            random.uniform(*_ALL_DECADES, count),
            random.uniform(*_USUAL_DECADES, count),
        )
        outward = np.where(
            lower > -np.inf, lower + scales[:, None] * unit, upper - scales[:, None] * unit
        )
        around = np.clip(scales[:, None] * (2 * unit - 1), lower, upper)
        use_bound = np.isfinite(outward) & (random.random((count, 1)) < _FROM_BOUND)
        points = np.where(np.isinf(upper - lower), np.where(use_bound, outward, around), points)
    for axis, (low, high) in enumerate(zip(lower, upper, strict=True)):
        if np.isfinite(high - low) and spans_decades(low, high):
            chosen = np.less(random.random(count), 0.5)
            chosen[::4] = False
            points[chosen, axis] = random.choice(geometric(low, high, 4096), chosen.sum())
    return points


def _fill_region(
    domain: Domain, x: Array, p: Array, draws: Array, unit: Array, random: np.random.Generator
) -> Array:
    """Scouts find where the set is, however thin; then a second draw covers just that place."""
    scout_count = max(8, len(draws) // 16)
    scouts, arrived = project(domain, x, p, draws[:scout_count])
    found = np.vstack([scouts[arrived], _inside(domain, x, p, draws[scout_count:])])
    if not len(found):
        return scouts[row_excess(domain, domain.row_values(x, p, scouts)[0]) <= _ALMOST_INSIDE]
    low, high = found.min(axis=0), found.max(axis=0)
    second = low + (high - low) * (1.5 * unit - 0.25)
    # Chords between known points fill a thin convex set, which a box hardly hits.
    ends = found[random.integers(len(found), size=(2, len(second[::3])))]
    second[::3] = ends[0] + random.uniform(-0.2, 1.2, (len(ends[0]), 1)) * (ends[1] - ends[0])
    second = np.clip(second, domain.lower, domain.upper)
    edge_count = len(second) // (2 if domain.row_count > domain.inequality_count else 8)
    edge, arrived = project(domain, x, p, second[:edge_count], iterations=25)
    return np.vstack([edge[arrived], found, _inside(domain, x, p, second[edge_count:])])


def _inside(domain: Domain, x: Array, p: Array, points: Array) -> Array:
    return points[row_excess(domain, domain.row_values(x, p, points)[0]) <= 0]
