"""Tell whether g grows without bound on an unbounded set, however slowly."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from sip_model.worst_case.search.axes import HORIZON
from transcriptions.expressions.batch import Array
from transcriptions.problem import Domain, ForAll
from transcriptions.problem.projection import project, row_excess

# Four samples a decade, as far as floats go. The step is irrational, to meet a wave at all phases.
_DISTANCES = 10.0 ** np.arange(1, 300, 0.25 * 2**0.05)
# A bounded g may well rise for this many samples, which reach 10²⁴.
_LEAST_REACH = 90
# Each time the distance is squared, even log(log(y)) rises by the same amount, while the rises of
# a g that levels off as slowly as −1/log(y) halve.
_STEADY = 0.8
# A rise below this share of the terms of g may be rounding.
_ROUNDING = 1e-14
# So may this multiple of the rounding that g shows, where terms without x cancel.
_MOST_NOISE = 4.0
# Operations for all the rays together.
_MOST_WORK = 2e7
_MOST_RAYS = 64


class Growth(NamedTuple):
    """g grows steadily towards the far `point`. If it `is_inevitable`, it does so for every x."""

    point: Array
    is_inevitable: bool


def find_growth(family: ForAll, x: Array, p: Array, starts: Array) -> Growth | None:
    """Along a ray from the first of `starts`."""
    domain = family.domain
    if np.isfinite(domain.upper - domain.lower).all() or not len(starts):
        return None
    most = min(max(int(_MOST_WORK / (len(_DISTANCES) * (family.cost + domain.dim))), 2), _MOST_RAYS)
    with np.errstate(all="ignore"):
        base = _base(domain, x, p, starts[0])
        for direction in _directions(domain, starts)[:most]:
            ray = base + _DISTANCES[:, None] * direction
            if domain.row_count:
                is_inside = row_excess(domain, domain.row_values(x, p, ray)[0]) <= 0
                ray = ray[np.logical_and.accumulate(is_inside)]
            if len(ray) > _LEAST_REACH and (growth := _grows(family, x, p, ray)) is not None:
                return growth
    return None


def _base(domain: Domain, x: Array, p: Array, start: Array) -> Array:
    """A start that is already far out would hide the first part of a ray, so it is drawn in."""
    home = np.clip(0.0, domain.lower, domain.upper)
    is_far = np.isinf(domain.upper - domain.lower) & (np.abs(start - home) > HORIZON)
    near, is_inside = project(domain, x, p, np.where(is_far, home, start)[None])
    return near[0] if is_inside[0] else start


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
    units = [way / np.abs(way).max() + 0.0 for way in found if 0 < np.abs(way).max() < np.inf]
    return list({way.tobytes(): way for way in units}.values())


def _grows(family: ForAll, x: Array, p: Array, ray: Array) -> Growth | None:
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
    slopes = np.abs(family.linearize(x, p, ray[tops])[1])
    noise = _ROUNDING * np.fmax(np.abs(heights), slopes @ np.abs(x[family.support]))
    noise = np.fmax(noise, _MOST_NOISE * family.rounding(x, p, ray[tops]))
    if not (rises > noise[1:]).all():
        return None
    # Where the coefficients of x don't grow, it is the part without x that does.
    is_inevitable = (slopes <= slopes[0]).all() and family.is_linear and not family.domain.moves
    return Growth(ray[tops[-1]], bool(is_inevitable))
