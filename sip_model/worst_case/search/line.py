"""Find the local maxima of g on an interval."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sip_model.worst_case.search.breakpoints import CALLS
from transcriptions.expressions.batch import Array
from transcriptions.expressions.clock import require_time
from transcriptions.problem import ForAll

_MOST_SAMPLES = 1 << 20
_MOST_REFINEMENTS = 7
_MOST_WORK = 4e8
_MOST_PEAKS, _MOST_TABLE_PEAKS = 20_000, 200
# Peaks this many samples apart, or fewer, hint at others that the samples miss.
_CROWDED = 6
_MANY_CRESTS = 500
# Multiples of the last sample on an infinite side.
_FARTHER = 1e9
_LADDER = 10.0 ** np.arange(42)
# So many crests are climbed even if they may be rounding noise.
_FEW_PEAKS = 32
# A crest that stands out by less than this, or by this share of g, is noise.
_LEAST_PROMINENCE, _PROMINENT_SHARE = 1e-14, 1e-12
# A g that doubles over this many last decades of the ladder grows for ever.
_STEADY_DECADES = 5
# Two samples closer than this share of their gap would tie, and cut off a peak's bracket.
_TIE = 1e-7
# Enough bisections to exhaust a float.
_MOST_STEPS = 80


def line_maxima(
    family: ForAll, x: Array, p: Array, grid: Array, seeds: Array
) -> tuple[Array, Array]:
    """Points and values; where g is undefined at a sample, just that point with the value NaN."""
    grid = _with_seeds(_outward(family, x, p, grid), seeds)
    values = family.evaluate(x, p, grid[:, None])
    for refinements in range(_MOST_REFINEMENTS + 1):
        if not (top := values.max()) < np.inf:
            return grid[values.argmax(), None], np.array([np.nan])
        spread = top - values.min()
        tops, prominences = _crests(values)
        if len(tops) <= 3:
            break
        sizes = np.maximum(abs(values[tops]), min(1.0, spread))
        real = prominences > _LEAST_PROMINENCE + _PROMINENT_SHARE * sizes
        if len(tops) > _FEW_PEAKS + 2 * len(family.support):
            real &= ~(prominences < _rounding(family, x, p, grid[tops]))
        if np.count_nonzero(real) > _MANY_CRESTS:
            # Terms that hold no x may cancel too, which costs more to find out.
            real[real] = ~(prominences[real] < 2 * family.rounding(x, p, grid[tops[real], None]))
        extra = _refinement(grid, tops[real])
        room = min(_MOST_SAMPLES, _MOST_WORK / family.cost) - len(grid)
        if not 0 < len(extra) <= room or refinements == _MOST_REFINEMENTS:
            break
        order = np.argsort(np.concatenate([grid, extra]), kind="stable")
        grid = np.concatenate([grid, extra])[order]
        values = np.concatenate([values, family.evaluate(x, p, extra[:, None])])[order]
    if len(tops) > _FEW_PEAKS:
        # Rounding noise on a flat stretch makes thousands of crests, of which a few will do.
        order = np.argsort(-values[tops], kind="stable")
        wanted = real[order]
        wanted[:_FEW_PEAKS] = True
        tops = tops[order[wanted][: _most_peaks(family)]]
    left, right = grid[np.maximum(tops - 1, 0)], grid[np.minimum(tops + 1, len(grid) - 1)]
    accuracy = 1e-14 * min(1.0, spread) + 1e-18
    derivatives = family.along_line(x, p)
    brackets = zip(left.tolist(), grid[tops].tolist(), right.tolist(), strict=True)
    peaks = np.array([_climb(derivatives, *bracket, accuracy) for bracket in brackets])
    return peaks[:, 0], peaks[:, 1]


def _most_peaks(family: ForAll) -> int:
    """Dense data can have a peak in every cell. The highest are known from the breakpoints."""
    if family.has(CALLS, of_index=True):
        return _MOST_TABLE_PEAKS + 8 * len(family.support)
    return _MOST_PEAKS


def _rounding(family: ForAll, x: Array, p: Array, points: Array) -> Array:
    """About how far rounding moves g at each point, judged by the size of its terms in x."""
    gradients = family.linearize(x, p, points[:, None])[1]
    return 1e-15 * (abs(gradients) @ abs(x[family.support]))


def _outward(family: ForAll, x: Array, p: Array, grid: Array) -> Array:
    """More samples on an infinite side where g is rising or will, while it stays finite."""
    for bound, last, inner in ((family.domain.lower[0], 0, 1), (family.domain.upper[0], -1, -2)):
        if not math.isinf(bound):
            continue
        outer, before = family.evaluate(x, p, grid[[last, inner], None])
        noise = np.fmax(1e-9 * abs(outer), _rounding(family, x, p, grid[[last]])[0])
        is_rising = outer > before + noise
        if reach := max(_FARTHER * is_rising, _late_growth(family, x, p, grid[last])):
            far = grid[last] * np.geomspace(1.01, reach, len(grid) // 2)
            is_finite = family.evaluate(x, p, far[:, None]) < np.inf
            grid = np.sort(np.concatenate([grid, far[is_finite]]))
    return grid


def _late_growth(family: ForAll, x: Array, p: Array, end: float) -> float:
    """A multiple of `end` at which g is positive on its way to infinity, or 0 if there is none.

    A polynomial whose top coefficient is a hair on the wrong side turns up only very far out.
    Rounding can make g positive there too, but it doesn't make it grow steadily.
    """
    heights = family.evaluate(x, p, end * _LADDER[:, None])
    heights = heights[np.logical_and.accumulate(heights < np.inf)]
    is_growing = (heights[:-1] > 0) & (heights[1:] > 2 * heights[:-1])
    steady = int(np.logical_and.accumulate(is_growing[::-1]).sum())
    return (
        max(float(_LADDER[len(heights) - steady]), _FARTHER) if steady >= _STEADY_DECADES else 0.0
    )


def _with_seeds(grid: Array, seeds: Array) -> Array:
    if not len(seeds):
        return grid
    seeds = np.sort(seeds)
    places = 1 + grid[1:-1].searchsorted(seeds)
    left, right = grid[places - 1], grid[places]
    least = _TIE * (right - left)
    apart = np.minimum(abs(seeds - left), abs(right - seeds)) > least
    apart[1:] &= seeds[1:] - seeds[:-1] > least[1:]
    return np.sort(np.concatenate([grid, seeds[apart]]), kind="stable")


def _crests(values: Array) -> tuple[NDArray[np.intp], Array]:
    """The samples that top their neighbours, and how far each is above the lower neighbour."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    (tops,) = ((values > padded[:-2]) & (values >= padded[2:])).nonzero()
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
    derivatives: Callable[[float], list[float]],
    left: float,
    best: float,
    right: float,
    accuracy: float,
) -> tuple[float, float]:
    """Newton's method inside the bracket, with bisection where it can't be trusted."""
    require_time()
    value, slope, bend = derivatives(best)
    for _ in range(_MOST_STEPS):
        if math.isnan(slope):
            # With no slope to go by, as at the edge of a root, try the wider side.
            slope = math.inf if right - best > best - left else -math.inf
        room = (right if slope > 0 else left) - best
        step = -slope / bend if bend < 0 and abs(slope) < -bend * abs(room) else room / 2
        trial = best + step
        if not slope * step > accuracy + 1e-16 * abs(value) or trial == best:
            break
        found = derivatives(trial)
        if not found[0] < math.inf:
            return trial, math.nan
        # The bracket closes in on the lower of the two points.
        if found[0] > value:
            left, right = (best, right) if step > 0 else (left, best)
            best, (value, slope, bend) = trial, found
        elif abs(step) < 1e-6 * abs(room):
            break  # A Newton step this short that gains nothing has met rounding noise.
        else:
            left, right = (left, trial) if step > 0 else (trial, right)
    return best, value
