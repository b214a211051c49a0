"""A search for constraints that cost too much a point for the usual dense samples."""

from __future__ import annotations

import numpy as np

from sip_model.worst_case.search.ascent import local_scales
from sip_model.worst_case.search.climb import climb
from sip_model.worst_case.search.cloud import scatter
from sip_model.worst_case.search.starts import cloud_cells, cloud_hills
from transcriptions.expressions.batch import Array
from transcriptions.problem import ForAll, Peaks
from transcriptions.problem.for_all import Inquiry
from transcriptions.problem.projection import project

# Operations for the samples of a thorough search, and limits on their number.
_THOROUGH_WORK = 1e9
_FEWEST_SAMPLES, _MOST_SAMPLES = 512, 4096
_QUICK_SHARE = 8
_MOST_CELLS = 256
# Peaks this close, as a share of the set, are one.
_SAME_PEAK = 1e-5


def frugal_peaks(
    family: ForAll, x: Array, p: Array, inquiry: Inquiry, cost: float, is_crowded: bool
) -> Peaks | None:
    """None leaves a set to the usual search if it is finite, unbounded, or seems empty.

    Families of the same `cost` get the same samples. In a quick search, one that is far from active
    keeps its best sample as its peak. If there are so many that `is_crowded`, it does so in any
    search, and in a quick one so does a family that is clearly violated.
    """
    domain = family.domain
    if domain.points is not None or not (
        np.isfinite(domain.upper - domain.lower).all() or domain.is_region
    ):
        return None
    count = int(np.clip(_THOROUGH_WORK / cost, _FEWEST_SAMPLES, _MOST_SAMPLES))
    count //= 1 if inquiry.thorough else _QUICK_SHARE
    key = "frugal samples", domain, count, x.tobytes() * domain.moves
    if key not in inquiry.memory:
        cloud = scatter(domain, x, p, count, inquiry.seed)
        inquiry.memory[key] = (
            cloud,
            cloud_cells(cloud, min(count // 4, _MOST_CELLS)) if len(cloud) > 1 else (),
        )
    samples, cells = inquiry.memory[key]
    if not cells:
        return None
    points = samples
    if len(inquiry.seeds):
        seeds, inside = project(domain, x, p, inquiry.seeds)
        points = np.vstack([samples, seeds[inside]])
    values = family.evaluate(x, p, points)
    best, none = [values.argmax()], np.zeros((1, domain.row_count))
    if not (top := values[best[0]]) < np.inf:
        return Peaks(points[best], np.array([np.nan]), none)
    # No climb is likely to gain as much as the best tenth of the samples span.
    rise = top - np.sort(values)[-len(values) // 10]
    is_slack = top + rise < 0 and not family.origin.bounds_objective
    is_clear = is_slack and not inquiry.thorough
    if is_crowded:
        is_clear = is_slack or (top > rise and not inquiry.thorough)
    if is_clear or values.min() == top:
        return Peaks(points[best], values[best], none)
    most = (4 + len(family.support)) * (4 if inquiry.thorough else 1)
    hills = cloud_hills(cells[0], cells[1], values[: len(samples)], least=1)[:most]
    seeded = len(samples) + np.argsort(-values[len(samples) :])[: 1 if is_crowded else most]
    chosen = np.unique(np.concatenate([best, hills, seeded]))
    if is_crowded:
        chosen = chosen[values[chosen] + rise >= min(top, 0.0)]
    return _climbed(family, x, p, points[chosen], samples)


def _climbed(family: ForAll, x: Array, p: Array, starts: Array, samples: Array) -> Peaks:
    scales = local_scales(samples, starts)
    summits = climb(family, x, p, starts, scales, len(samples) ** (-1 / family.domain.dim))
    kept: list[int] = []
    for k in np.argsort(-summits.values, kind="stable"):
        offsets = abs(summits.points[kept] - summits.points[k]) / scales[k]
        if (offsets.max(axis=1) > _SAME_PEAK).all():
            kept.append(k)
    return Peaks(summits.points[kept], summits.values[kept], summits.multipliers[kept])
