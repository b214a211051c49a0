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

# A peak this high may be a climb into a pole.
_SUSPICIOUS = 1e6
_PEAK_STARTS, _SAMPLE_STARTS = 8, 256


class Findings:
    """Those of one family, over the searches of one solve."""

    def __init__(self, problem: Problem, family: ForAll) -> None:
        self._problem, self._family = problem, family
        self._is_cleared = False

    def added_to(
        self, peaks: Peaks, x: Array, samples: Callable[[], Array], thorough: bool
    ) -> Peaks:
        """A singular point replaces the peaks, with the value NaN, and growth is their `doubt`.

        Once no singular point was found, quick searches look again only at a very high peak.
        """
        family, p = self._family, self._problem.parameter_values
        if family.domain.points is not None or not peaks.top > -np.inf:
            return peaks
        if thorough or not self._is_cleared or peaks.top > _SUSPICIOUS:
            singular = self._singular(peaks, x, samples)
            self._is_cleared = singular is None
            if singular is not None:
                return singular
        if thorough and find_growth(family, x, p, peaks.points) is not None:
            return replace(peaks, is_settled=False, doubt=GROWTH)
        return peaks

    def _singular(self, peaks: Peaks, x: Array, samples: Callable[[], Array]) -> Peaks | None:
        family, p = self._family, self._problem.parameter_values
        if (hazards := hazards_of(self._problem, family)) is None:
            return None
        starts = peaks.points[:_PEAK_STARTS]
        if len(others := samples()):
            chosen = np.random.default_rng(0).integers(len(others), size=_SAMPLE_STARTS)
            starts = np.vstack([starts, others[chosen]])
        if (found := find_singularity(family, hazards, x, p, starts)) is None:
            return None
        multipliers = np.zeros((1, family.domain.row_count))
        doubt = POLE if found.is_pole else ""
        return Peaks(found.point[None], np.array([np.nan]), multipliers, doubt=doubt)
