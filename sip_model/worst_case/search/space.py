"""Find the local maxima of g on a set in several dimensions, or on any set that has rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sip_model.worst_case.search.ascent import DENSE_DIMENSIONS, Ascent
from sip_model.worst_case.search.axes import axis_samples
from sip_model.worst_case.search.cloud import scatter
from sip_model.worst_case.search.poles import is_interior
from sip_model.worst_case.search.starts import (
    Positions,
    cloud_cells,
    cloud_hills,
    grid_hills,
    sweep_axes,
)
from sip_model.worst_case.search.thin_sets import probe
from transcriptions.expressions.batch import Array
from transcriptions.problem import Domain, ForAll, Peaks, Problem
from transcriptions.problem.projection import project

# Samples an axis of a grid, by dimension, in a quick search and in a thorough one.
_GRID_COUNTS = {2: (41, 201), 3: (11, 35)}
# A quick cloud has this many points a dimension, within limits on its numbers and on its work.
_CLOUD_POINTS, _MOST_NUMBERS, _MOST_WORK = 1024, 40_000, 4_000_000
# A thorough cloud is this many times as large.
_THOROUGH_FACTOR = 6
# Cells of a cloud, each of which may hold a hill: quick, and thorough.
_CELL_COUNTS = (256, 1024)
# Sweeps along the axes cost too much beyond this, even for a thorough search.
_MOST_SWEPT_AXES = 200


@dataclass(frozen=True, eq=False)
class Samples:
    """Points of a domain: a tensor grid of some `shape`, or a cloud divided into `cells`.

    Unless `is_settled`, there are none although the set may not be empty.
    """

    points: Array
    shape: tuple[int, ...] | None = None
    cells: tuple[Array, Positions] | None = None
    is_settled: bool = True


def sample_space(domain: Domain, x: Array, p: Array, thorough: bool, seed: int) -> Samples:
    if not domain.row_count and domain.dim <= 3:
        count = _GRID_COUNTS[2 if domain.dim == 2 else 3][thorough]
        axes = [
            axis_samples(low, high, count, seed + 7 * k, crowd_ends=False)
            for k, (low, high) in enumerate(zip(domain.lower, domain.upper, strict=True))
        ]
        mesh = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        return Samples(mesh.reshape(-1, domain.dim), shape=mesh.shape[:-1])
    count = min(_CLOUD_POINTS * min(domain.dim, 4), max(32, _MOST_NUMBERS // domain.dim))
    # A step onto the set solves a linear system for each point.
    work = domain.row_count * domain.dim * min(domain.row_count, domain.dim)
    count = min(count, max(128, _MOST_WORK // max(work, 1))) * (_THOROUGH_FACTOR if thorough else 1)
    points = scatter(domain, x, p, count, seed + thorough)
    is_scant = len(points) <= (0 if domain.faces else domain.dim)
    if domain.row_count and (is_scant or (thorough and domain.bump_exponents)):
        found, is_settled = probe(domain, x, p, seed)
        if not len(points := np.vstack([points, found])):
            return Samples(points, is_settled=is_settled)
    if domain.dim > DENSE_DIMENSIONS:
        return Samples(points)
    return Samples(points, cells=cloud_cells(points, _CELL_COUNTS[thorough]))


def space_maxima(
    problem: Problem, family: ForAll, x: Array, samples: Samples, seeds: Array, thorough: bool
) -> Peaks:
    """The peaks; where g is undefined at a sample, just that point with the value NaN."""
    domain, p = family.domain, problem.parameter_values
    seeds, inside = project(domain, x, p, seeds) if len(seeds) else (seeds, np.zeros(0, dtype=bool))
    points = np.vstack([samples.points, seeds[inside]])
    values = family.evaluate(x, p, points)
    if len(undefined := _undefined(domain, x, p, points, values)):
        return Peaks(undefined[:1], np.array([np.nan]), np.zeros((1, domain.row_count)))
    if not len(points):
        return Peaks(points, values, np.zeros((0, domain.row_count)), samples.is_settled)
    values[np.isnan(values)] = -np.inf
    ascent = Ascent(problem, family, x, points, values)
    if (peak := ascent.linear_peak()) is not None:
        return peak
    starts = points[_starts(family, samples, values, thorough)]
    is_plain_box = not domain.row_count and np.isfinite(domain.upper - domain.lower).all()
    if is_plain_box and 3 < domain.dim <= (_MOST_SWEPT_AXES if thorough else DENSE_DIMENSIONS):
        starts = np.vstack([sweep_axes(family, x, p, starts[: 8 if thorough else 2]), starts])
    return ascent.peaks(starts, thorough)


def _undefined(domain: Domain, x: Array, p: Array, points: Array, values: Array) -> Array:
    """A NaN on a curved boundary doesn't count: rounding may have put the point outside."""
    suspects = points[~(values < np.inf)]
    if not domain.inequality_count or len(suspects) in (0, len(points)):
        return suspects
    return suspects[is_interior(domain, x, p, suspects) | (values[~(values < np.inf)] == np.inf)]


def _starts(family: ForAll, samples: Samples, values: Array, thorough: bool) -> Positions:
    count, dim = samples.points.shape
    seeded = count + np.argsort(-values[count:], kind="stable")
    if dim > DENSE_DIMENSIONS or not count:
        best = np.argsort(-values[:count], kind="stable")
        return np.concatenate([seeded[:2], best[: 4 if thorough else 1]])
    if family.index_slope is not None and family.domain.is_polyhedral:
        return np.array([values.argmax()])  # A linear program has one hill.
    most = (24 + 2 * len(family.support)) * (8 if thorough else 1)
    if samples.shape is not None:
        hills = grid_hills(values[:count].reshape(samples.shape))
        most *= 4
    else:
        assert samples.cells is not None
        hills = cloud_hills(*samples.cells, values[:count], least=dim * (4 if thorough else 1))
    return np.concatenate([[values.argmax()], hills[:most], seeded[:most]])
