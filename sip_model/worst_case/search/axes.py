"""Where to sample along one axis."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from transcriptions.expressions.batch import Array

# An infinite axis is sampled out to this distance.
HORIZON = 1e9
_GOLDEN = (5**0.5 - 1) / 2
# Beyond this ratio of its ends, or this width around zero, an interval is sampled by decades too.
_WIDE_RATIO, _WIDE_AROUND_ZERO = 100, 1000
# The smallest magnitude that such samples take, around zero.
_FIRST_DECADE = 1e-4
# In spacings: too little for two samples to change places.
_JITTER = 0.4
# An infinite side is sampled evenly this far, and by decades from there.
_EVEN_REACH = 10
# First nodes stay this near, since the rows of far ones would dwarf the others.
_NODE_REACH = 100


def spans_decades(lower: float, upper: float) -> bool:
    """Whether evenly spaced samples would miss what happens at small magnitudes."""
    if lower > 0 or upper < 0:
        return max(abs(lower), abs(upper)) > _WIDE_RATIO * min(abs(lower), abs(upper))
    return upper - lower > _WIDE_AROUND_ZERO


def geometric(lower: float, upper: float, count: int) -> Array:
    """Points of a finite interval, evenly spaced in the logarithm of their magnitude."""
    if lower > 0 or upper < 0:
        return np.geomspace(lower, upper, count).clip(lower, upper)
    sides = [end for end in (lower, upper) if end != 0]
    parts = [
        np.geomspace(np.sign(s) * min(_FIRST_DECADE, abs(s)), s, count // len(sides)) for s in sides
    ]
    return np.concatenate([[0.0], *parts]).clip(lower, upper)


@lru_cache(maxsize=64)
def _unit_samples(count: int, seed: int, crowd_ends: bool) -> Array:
    """Points of [0, 1]. They are jittered, or a wave with their period would look flat."""
    jitter = ((np.arange(count) + seed) * _GOLDEN) % 1 - 0.5
    even = (np.arange(count) + _JITTER * jitter) / (count - 1)
    # Functions are often singular at round places.
    parts = [even[1:-1], np.linspace(0, 1, 5 if count < 100 else 21)]
    if crowd_ends:
        # Polynomials of high degree, roots and boundary layers all vary fastest at the ends.
        ends = np.concatenate([np.geomspace(1e-9, 1e-5, 9), np.geomspace(2e-5, 0.02, count // 16)])
        parts += [ends, 1 - ends]
    return np.unique(np.concatenate(parts))


def axis_samples(lower: float, upper: float, count: int, seed: int, crowd_ends: bool) -> Array:
    """About `count` sorted points of an interval, with both ends; more if it spans decades."""
    if lower == upper:
        return np.array([lower])
    if np.isinf(upper - lower):
        anchor = lower if lower > -np.inf else upper if upper < np.inf else 0.0
        unit = _unit_samples(count, seed, crowd_ends)
        offsets = np.concatenate(
            [_EVEN_REACH * unit, np.geomspace(_EVEN_REACH + 0.5, HORIZON, count)]
        )
        points = np.concatenate([anchor - offsets, anchor + offsets, -offsets, offsets])
        return np.unique(points[(lower <= points) & (points <= upper)])
    points = lower + (upper - lower) * _unit_samples(count, seed, crowd_ends)
    points[-1] = upper
    if spans_decades(lower, upper):
        return np.unique(np.concatenate([points, geometric(lower, upper, count)]))
    if lower < 0 < upper and lower != -upper:
        return np.unique(np.append(points, 0.0))
    return points


@lru_cache(maxsize=64)
def _chebyshev(count: int) -> Array:
    return (1 - np.cos(np.linspace(0, np.pi, count))) / 2


def axis_nodes(lower: float, upper: float, count: int) -> Array:
    """First nodes for an NLP. Chebyshev spacing keeps polynomial fits well conditioned."""
    if np.isinf(upper - lower):
        points = axis_samples(lower, upper, count, 0, crowd_ends=False)
        return points[np.abs(points) <= _NODE_REACH + np.abs(points).min()]
    points = lower + (upper - lower) * _chebyshev(count)
    points[-1] = upper
    if spans_decades(lower, upper):
        return np.unique(np.concatenate([points, geometric(lower, upper, count)]))
    return points
