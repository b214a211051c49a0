"""Find the local maxima of g on an interval."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from transcriptions.batch import Array
from transcriptions.problem import Family

_MOST_SAMPLES = 1 << 20
_MOST_WORK = 4e8
_MOST_PEAKS = 20_000
# Peaks this many samples apart, or fewer, hint at others that the samples miss.
_CROWDED = 6


def line_maxima(
    family: Family, x: Array, p: Array, grid: Array, seeds: Array
) -> tuple[Array, Array]:
    """Points and values; where g is undefined at a sample, just that point with the value NaN."""
    grid = _with_seeds(grid, seeds)
    values = family.values(x, p, grid)[0][:, 0]
    for _ in range(7):
        top = values.max()
        if not top < np.inf:
            return grid[values.argmax(), None], np.array([np.nan])
        tops, prominences = _crests(values)
        real = prominences > 1e-12 * np.maximum(np.abs(values[tops]), min(1.0, top - values.min()))
        extra = _refinement(grid, tops[real & (prominences > 1e-14)])
        if not 0 < len(extra) <= min(_MOST_SAMPLES, _MOST_WORK / family.values.cost) - len(grid):
            break
        order = np.argsort(np.concatenate([grid, extra]), kind="stable")
        grid = np.concatenate([grid, extra])[order]
        values = np.concatenate([values, family.values(x, p, extra)[0][:, 0]])[order]
    else:
        if not values.max() < np.inf:
            return grid[values.argmax(), None], np.array([np.nan])
        tops, prominences = _crests(values)
        real = prominences > 0
    if len(tops) > 32:
        # Rounding noise on a flat stretch makes thousands of crests, of which a few will do.
        order = np.argsort(-values[tops], kind="stable")
        wanted = real[order] & (prominences[order] > 1e-14)
        wanted[:32] = True
        tops = tops[order[wanted][:_MOST_PEAKS]]
    left, right = grid[np.maximum(tops - 1, 0)], grid[np.minimum(tops + 1, len(grid) - 1)]
    accuracy = 1e-14 * min(1.0, values.max() - values.min()) + 1e-18
    return _climb(family, x, p, grid[tops], left, right, accuracy)


def _with_seeds(grid: Array, seeds: Array) -> Array:
    """Two samples at almost the same place would tie, and cut off a peak's bracket."""
    if not len(seeds):
        return grid
    seeds = np.sort(seeds)
    places = np.searchsorted(grid, seeds).clip(1, len(grid) - 1)
    left, right = grid[places - 1], grid[places]
    least = 1e-7 * (right - left)
    apart = np.minimum(seeds - left, right - seeds) > least
    apart[1:] &= seeds[1:] - seeds[:-1] > least[1:]
    return np.sort(np.concatenate([grid, seeds[apart]]), kind="stable")


def _crests(values: Array) -> tuple[NDArray[np.intp], Array]:
    """The samples that top their neighbours, and how far each is above the lower neighbour."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    tops = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    if not len(tops):
        tops = np.zeros(1, dtype=np.intp)
    return tops, values[tops] - np.minimum(padded[tops], padded[tops + 2])


def _refinement(grid: Array, tops: NDArray[np.intp]) -> Array:
    """Three more samples in every gap where peaks crowd."""
    crowded = tops[1:][tops[1:] - tops[:-1] <= _CROWDED]
    if len(crowded) < 3:
        return np.zeros(0)
    gaps = np.unique((crowded[:, None] + np.arange(-2 * _CROWDED, _CROWDED)).clip(0, len(grid) - 2))
    shares = np.array([0.24, 0.51, 0.77])
    return (grid[gaps, None] + (grid[gaps + 1] - grid[gaps])[:, None] * shares).ravel()


def _climb(
    family: Family, x: Array, p: Array, best: Array, left: Array, right: Array, accuracy: float
) -> tuple[Array, Array]:
    """Newton's method inside each bracket, with bisection where it can't be trusted."""
    no_rows = np.zeros((len(best), 0))
    value, slope, bend = (a[:, 0] for a in family.index_derivatives(x, p, best, no_rows))
    for _ in range(80):
        rising = slope > 0
        if not slope.max() <= np.inf:
            # With no slope to go by, as at the edge of a root, try the wider side.
            rising = np.where(np.isnan(slope), right - best > best - left, rising)
            slope = np.where(np.isnan(slope), np.where(rising, np.inf, -np.inf), slope)
        room = np.where(rising, right, left) - best
        newton = -slope / bend
        step = np.where((bend < 0) & (np.abs(newton) < np.abs(room)), newton, room / 2)
        trial = best + step
        going = np.flatnonzero((slope * step > accuracy + 1e-16 * np.abs(value)) & (trial != best))
        if not len(going):
            break
        trial = trial[going]
        new = family.index_derivatives(x, p, trial, no_rows[: len(going)])
        if not new[0].max() < np.inf:
            return trial[new[0].argmax(), None], np.array([np.nan])
        better = new[0][:, 0] > value[going]
        # The bracket closes in on the lower of the two points.
        lower = np.where(better, best[going], trial)
        from_left = better == rising[going]
        left[going[from_left]], right[going[~from_left]] = lower[from_left], lower[~from_left]
        moved = going[better]
        best[moved] = trial[better]
        value[moved], slope[moved], bend[moved] = (a[better, 0] for a in new)
        # A Newton step this short that gains nothing has met rounding noise.
        stuck = going[~better & (np.abs(step[going]) < 1e-6 * np.abs(room[going]))]
        slope[stuck] = 0.0
    return best, value
