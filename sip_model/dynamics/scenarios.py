"""Search the uncertain indices for the scenarios in which a constraint comes closest to failing.

Each costs a simulation, so there are far fewer samples than for an explicit constraint. Time is
cut into windows that are searched apart: a peak that is level in the uncertain indices would hide
all others that are not yet above it.
"""

from __future__ import annotations

import numpy as np

from sip_model.dynamics.instants import Timeline
from sip_model.dynamics.sampled import Sampled
from sip_model.worst_case.search.ascent import local_scales
from sip_model.worst_case.search.climb import climb
from sip_model.worst_case.search.cloud import scatter
from transcriptions.expressions.batch import Array
from transcriptions.problem import ForAll, Scope

_WINDOWS = 8
# For a quick and for a thorough search: samples for each dimension up to the fourth, and climbs.
_SAMPLES = 12, 64
_CLIMBS = 3, 10
# Scenarios closer than this share of the set are the same.
_SAME = 1e-5
_FIRST_SCENARIOS = 5
_MOST_RIPPLES = 40


def scenario_samples(family: Sampled, x: Array, p: Array, thorough: bool, seed: int) -> Array:
    domain = family.other_domain
    if domain.points is not None or not domain.dim:
        return np.zeros((1, 0)) if domain.points is None else domain.points
    count = _SAMPLES[thorough] * min(domain.dim, 4) + 4 * (1 + thorough) * _ripples(family)
    return np.unique(scatter(domain, x, p, max(count, 16), seed), axis=0)


def first_scenarios(family: Sampled, x: Array, p: Array) -> Array:
    """The middle of the set, and a few points as far from it and each other as can be."""
    samples = scenario_samples(family, x, p, False, 0)
    if len(samples) <= 1:
        return samples
    unit = (samples - samples.mean(axis=0)) / (np.ptp(samples, axis=0) + 1e-300)
    chosen, gaps = [int(np.linalg.norm(unit, axis=1).argmin())], np.full(len(unit), np.inf)
    while len(chosen) < min(_FIRST_SCENARIOS + 2 * _ripples(family), len(unit)):
        gaps = np.minimum(gaps, np.linalg.norm(unit - unit[chosen[-1]], axis=1))
        chosen.append(int(gaps.argmax()))
    return samples[chosen]


def _ripples(family: Sampled) -> int:
    """About how many peaks a solution may have over the scenarios, where time can't take them."""
    systems = family.formula.systems
    controls = sum(signal.values.numel() for system in systems for signal in system.controls)
    return 0 if family.running else min(max(len(family.support) - controls, 0), _MOST_RIPPLES)


def window_heights(family: Sampled, x: Array, p: Array, samples: Array) -> Array:
    """The largest sampled g in each window of time, one row a scenario."""
    if family.running is None:
        return family.evaluate(x, p, samples)[:, None]
    lines = [Timeline(family, x, p, others) for others in samples]
    shares = lines[0].samples()
    points = np.vstack([line.points(shares) for line in lines])
    heights = family.evaluate(x, p, points).reshape(len(samples), -1)
    return np.maximum.reduceat(heights, shares.searchsorted(np.arange(_WINDOWS) / _WINDOWS), axis=1)


def worst_scenarios(
    family: Sampled, x: Array, p: Array, samples: Array, heights: Array, thorough: bool
) -> Array:
    """Local maxima of the windows' `heights`, climbed from the most promising samples."""
    unit = samples / (np.ptp(samples, axis=0) + 1e-300)
    distances = np.linalg.norm(unit[:, None] - unit, axis=2)
    near = np.argsort(distances, axis=1, kind="stable")[:, : 2 * unit.shape[1] + 1]
    falls = heights - heights[near].min(axis=1)
    is_hill = (heights >= heights[near].max(axis=1)) & (falls > 1e-11 * np.abs(heights).max())
    # A summit may be about as far above its sample as the neighbours are below.
    promise = np.where(is_hill, heights + falls, -np.inf).ravel()
    most = min(_CLIMBS[thorough] + _ripples(family), int((promise >= min(heights.max(), 0)).sum()))
    starts, windows = np.unravel_index(np.argsort(-promise)[:most], heights.shape)

    best = heights.max(axis=1).argmax()
    found, values = [samples[[best]]], [heights[best].max(keepdims=True)]
    for window in np.unique(windows):
        points = samples[starts[windows == window]]
        reach = len(samples) ** (-1 / unit.shape[1])
        summits = climb(
            _Highest(family, window), x, p, points, local_scales(samples, points), reach
        )
        found.append(summits.points)
        values.append(summits.values)
        if best in starts[windows == window] and window == heights[best].argmax():
            found[0], values[0] = found[0][:0], values[0][:0]
    ranked = np.vstack(found)[np.argsort(-np.concatenate(values), kind="stable")]
    gaps = (np.abs(ranked[:, None] - ranked) / local_scales(samples, ranked)).max(axis=2)
    return ranked[~np.tril(gaps < _SAME, -1).any(axis=1)]


class _Highest(ForAll):
    """The largest g in one window of time, as a function of the other coordinates."""

    def __init__(self, family: Sampled, window: int) -> None:
        super().__init__(family.other_domain, family.origin)
        self._family, self._window = family, window
        self._tops: dict[bytes, tuple[Array, float]] = {}

    def _top(self, x: Array, p: Array, others: Array) -> tuple[Array, float]:
        if (key := others.tobytes()) not in self._tops:
            line = Timeline(self._family, x, p, others)
            shares = line.samples()
            if self._family.running is not None:
                shares = shares[np.abs(shares * _WINDOWS - self._window - 0.5) <= 0.5]
            shares, heights = line.peaks(shares, thorough=False, most=2)
            self._tops[key] = line.points(shares)[0], float(heights[0])
        return self._tops[key]

    def evaluate(self, x: Array, p: Array, points: Array) -> Array:
        # Infinite where it is undefined, so that a climb goes there and reports it.
        return np.nan_to_num([self._top(x, p, others)[1] for others in points], nan=np.inf)

    def impose(self, scope: Scope, nodes: Array) -> None:
        raise TypeError("this is only for climbing")

    def index_model(
        self, x: Array, p: Array, points: Array, multipliers: Array
    ) -> tuple[Array, Array, Array]:
        """That of g at the worst instant, which follows the scenario if it is a smooth peak."""
        family, axis = self._family, self._family.time_axis
        tops = np.array([self._top(x, p, others)[0] for others in points])
        values, slopes, hessians = family.index_model(x, p, tops, multipliers)
        if axis is None:
            return values, slopes, hessians
        hessians = hessians.reshape(len(points), family.domain.dim, -1)
        bend, mixed = hessians[:, axis, axis], hessians[:, axis]
        span = family.domain.upper[axis] - family.domain.lower[axis]
        is_free = np.abs(slopes[:, axis]) < -1e-5 * span * bend
        give = np.where(is_free, 1 / bend, 0.0)[:, None, None]
        hessians = hessians - give * mixed[:, :, None] * mixed[:, None]
        hessians = np.delete(np.delete(hessians, axis, 1), axis, 2)
        return values, family.others(slopes), hessians.reshape(len(points), -1)
