"""What no finite peak shows: a pole, a gap in g's domain, or growth without end."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sip_model.worst_case.search.growth import find_growth
from sip_model.worst_case.search.poles import find_singularity, hazards_of
from transcriptions.expressions.batch import Array
from transcriptions.problem import ForAll, Peaks, Problem

POLE = "has a pole"
GROWTH = "grows without bound towards the far end of its set"

# Even a quick search asks whether a peak this high is a climb into a pole.
_SUSPICIOUS = 1e9
_PEAK_STARTS, _SAMPLE_STARTS = 8, 256


def with_findings(
    problem: Problem, family: ForAll, x: Array, peaks: Peaks, samples: Callable[[], Array] | None
) -> Peaks:
    """A singular point replaces the peaks, with the value NaN, and growth becomes their `doubt`.

    A thorough search passes its `samples` of the set, to look for singular points from.
    """
    domain, p = family.domain, problem.parameter_values
    if domain.points is not None or not peaks.top > (-np.inf if samples else _SUSPICIOUS):
        return peaks
    if (hazards := hazards_of(problem, family)) is not None:
        starts = peaks.points[:_PEAK_STARTS]
        if samples is not None and len(others := samples()):
            chosen = np.random.default_rng(0).integers(len(others), size=_SAMPLE_STARTS)
            starts = np.vstack([starts, others[chosen]])
        if (found := find_singularity(family, hazards, x, p, starts)) is not None:
            multipliers = np.zeros((1, domain.row_count))
            return Peaks(
                found.point[None], np.array([np.nan]), multipliers, doubt=POLE * found.is_pole
            )
    if samples is not None and find_growth(family, x, p, peaks.points) is not None:
        return replace(peaks, is_settled=False, doubt=GROWTH)
    return peaks
