"""Choose the samples to climb from: one on each hill, the highest hills first."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from transcriptions.expressions.batch import Array
from transcriptions.problem import ForAll

Positions = NDArray[np.intp]


def grid_hills(values: Array) -> Positions:
    """The flat positions in a tensor grid of values that top their neighbours along every axis."""
    is_top = np.ones(values.shape, dtype=bool)
    for axis in range(values.ndim):
        along, mask = np.moveaxis(values, axis, 0), np.moveaxis(is_top, axis, 0)
        mask[1:] &= along[1:] > along[:-1]
        mask[:-1] &= along[:-1] >= along[1:]
    tops = np.flatnonzero(is_top)
    return tops[np.argsort(-values.ravel()[tops], kind="stable")]


def cloud_cells(points: Array, cells: int) -> tuple[Array, Positions]:
    """Coordinates in which the cloud is evenly spread, and one of about `cells` labels a point."""
    count, dim = points.shape
    marks = np.sort(points[:: max(1, count // 256)], axis=0)
    ranks = np.empty_like(points)
    for axis in range(dim):
        levels = np.unique(marks[:, axis])
        ranks[:, axis] = np.interp(points[:, axis], levels, np.linspace(0, 1, len(levels)))
    used = min(dim, int(np.log2(cells)))
    slices = max(2, int(cells ** (1 / used) + 1e-9))
    digits = np.minimum((ranks[:, :used] * slices).astype(np.intp), slices - 1)
    return ranks, digits @ slices ** np.arange(used)


def cloud_hills(ranks: Array, labels: Positions, values: Array, least: int) -> Positions:
    """Of the best points of all cells, those that top their nearest neighbours.

    Neighbours say little in many dimensions, so the next best make the count up to `least`.
    """
    order = np.argsort(-values, kind="stable")
    champions = order[np.sort(np.unique(labels[order], return_index=True)[1])]
    places = ranks[champions]
    distances = (places**2).sum(axis=1) - 2 * places @ places.T
    neighbours = min(len(champions) - 1, 4 if ranks.shape[1] > 1 else 2)
    near = np.argpartition(distances, neighbours, axis=1)[:, : neighbours + 1]
    is_top = near.min(axis=1) >= np.arange(len(champions))
    is_top[:least] = True
    return champions[is_top]


def sweep_axes(family: ForAll, x: Array, p: Array, points: Array) -> Array:
    """Improve points of a finite box by a global search along each axis in turn.

    No sample is likely to have ten coordinates on their best hills at once; this puts them there.
    """
    domain, points = family.domain, points.copy()
    shares, everyone = np.linspace(0, 1, 48), np.arange(len(points))
    for axis in [*range(domain.dim)] * 2:
        trials = np.repeat(points[:, None, :], len(shares) + 1, axis=1)
        trials[:, 1:, axis] = domain.lower[axis] * (1 - shares) + domain.upper[axis] * shares
        trials = trials.clip(domain.lower, domain.upper)
        values = family.evaluate(x, p, trials.reshape(-1, domain.dim)).reshape(len(points), -1)
        points = trials[everyone, values.argmax(axis=1)]
    return points
