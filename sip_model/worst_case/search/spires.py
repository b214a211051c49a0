"""Tell a pole from a peak by g's values alone, for kinds whose denominators can't be read."""

from __future__ import annotations

import numpy as np

from transcriptions.expressions.batch import Array
from transcriptions.problem import ForAll

# Each coordinate takes four values of g, and a value may take a simulation.
_MOST_DIMENSIONS = 4
# All distances are shares of the set's width.
_PROBES = np.array([1e-6, -1e-6, 1e-3, -1e-3])
# On a slope, the near probes differ from the peak by 0.001 of what the far ones do.
_SHARP = 0.005
# Differences below this share of g's size may be the error of a solver inside g.
_NOISE = 1e-9
_ZOOM = np.outer([1, -1], 2.0 ** -np.arange(8, 48)).ravel()
_MOST_ZOOMS = 40
_RUNGS = 10.0 ** -np.arange(6, 10)
# Each decade nearer to a pole adds this many times as much, if it is as strong as 1/√distance.
_STEEP = 3.0


def pole_beside(family: ForAll, x: Array, p: Array, peak: Array) -> Array | None:
    """A pole that a climb was heading for when it stopped at `peak`, on a small bounded box."""
    domain = family.domain
    widths = domain.upper - domain.lower
    if domain.row_count or domain.dim > _MOST_DIMENSIONS or not np.isfinite(widths).all():
        return None

    def around(point: Array, way: Array, shares: Array) -> tuple[Array, Array]:
        points = np.clip(point + shares[:, None] * way, domain.lower, domain.upper)
        return points, family.evaluate(x, p, points)

    top = family.evaluate(x, p, peak[None])[0]
    for way in np.diag(widths):
        near, far = np.abs(around(peak, way, _PROBES)[1] - top).reshape(2, 2).max(axis=1)
        if not near > max(_SHARP * far, _NOISE * (1 + abs(top))):
            continue
        best, height = peak, top
        for _ in range(_MOST_ZOOMS):
            points, values = around(best, way, _ZOOM)
            if not np.fmax.reduce(values) > height + _NOISE * abs(height):
                break
            best, height = points[np.nanargmax(values)], np.nanmax(values)
        for side in (way, -way):
            rises = np.diff(around(best, side, _RUNGS)[1])
            if rises[0] > _NOISE and (rises[1:] > _STEEP * rises[:-1]).all():
                return best
    return None
