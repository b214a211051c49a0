"""Tell whether g grows without bound on an unbounded set, however slowly."""

from __future__ import annotations

import itertools

import numpy as np

from transcriptions.expressions.batch import Array
from transcriptions.problem import Domain, ForAll
from transcriptions.problem.projection import row_excess

# Four samples a decade, as far as floats go. The step is irrational, to meet a wave at all phases.
_DISTANCES = 10.0 ** np.arange(1, 300, 0.25 * 2**0.05)
# A bounded g may well rise for this many samples, which reach 10²⁴.
_LEAST_REACH = 90
# Each time the distance is squared, even log(log(y)) rises by the same amount, while the rises of
# a g that levels off as slowly as −1/log(y) halve.
_STEADY = 0.8
# A rise below this share of the terms of g may be rounding.
_ROUNDING = 1e-14
# Operations for all the rays together.
_MOST_WORK = 2e7
_MOST_RAYS = 64


def find_growth(family: ForAll, x: Array, p: Array, starts: Array) -> Array | None:
    """A far point on a ray along which g grows steadily. Rays leave from the first of `starts`."""
    domain = family.domain
    if np.isfinite(domain.upper - domain.lower).all() or not len(starts):
        return None
    most = min(max(int(_MOST_WORK / (len(_DISTANCES) * (family.cost + domain.dim))), 2), _MOST_RAYS)
    with np.errstate(all="ignore"):
        for direction in _directions(domain, starts)[:most]:
            ray = starts[0] + _DISTANCES[:, None] * direction
            if domain.row_count:
                is_inside = row_excess(domain, domain.row_values(x, p, ray)[0]) <= 0
                ray = ray[np.logical_and.accumulate(is_inside)]
            if len(ray) > _LEAST_REACH and (far := _grows(family, x, p, ray)) is not None:
                return far
    return None


def _directions(domain: Domain, starts: Array) -> list[Array]:
    """Towards the starts, along each open side, and along the diagonals between two sides."""
    least = np.where(np.isinf(domain.lower), -np.inf, 0.0)
    most = np.where(np.isinf(domain.upper), np.inf, 0.0)
    sides = [
        sign * (np.arange(domain.dim) == axis)
        for sign, ends in ((1.0, most), (-1.0, least))
        for axis in np.flatnonzero(ends)[:_MOST_RAYS]
    ]
    diagonals = itertools.islice(itertools.combinations(sides, 2), _MOST_RAYS)
    found = [*starts[:4].clip(least, most), *sides, *(a + b for a, b in diagonals)]
    units = [way / np.abs(way).max() + 0.0 for way in found if way.any()]
    return list({way.tobytes(): way for way in units}.values())


def _grows(family: ForAll, x: Array, p: Array, ray: Array) -> Array | None:
    values = family.evaluate(x, p, ray)
    # Beyond an overflow, the values say nothing.
    count = int(np.logical_and.accumulate(np.isfinite(values)).sum())
    if count <= _LEAST_REACH:
        return None
    ends = [count >> k for k in range(4, -1, -1)]
    tops = [start + int(values[start:stop].argmax()) for start, stop in itertools.pairwise(ends)]
    heights, rises = values[tops], np.diff(values[tops])
    if not ((rises > 0).all() and (rises[1:] >= _STEADY * rises[:-1]).all()):
        return None
    # More samples come nearer to the crest of a bounded wave, but by far less than its height.
    if heights[-1] - heights[0] < 0.5 * np.ptp(values[ends[0] : ends[1]]):
        return None
    # A g that levels off only very far out has stopped rising by the end.
    if values[count * 7 // 8 : count].max() <= values[: count * 5 // 8].max():
        return None
    terms = np.abs(family.linearize(x, p, ray[tops[1:]])[1]) @ np.abs(x[family.support])
    noise = _ROUNDING * np.fmax(np.abs(heights[1:]), terms)
    return ray[tops[-1]] if (rises > noise).all() else None
