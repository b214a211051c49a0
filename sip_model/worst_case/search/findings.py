"""What no finite peak shows: a pole, a gap in g's domain, or growth without end."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sip_model.worst_case.search.growth import find_growth
from sip_model.worst_case.search.poles import find_singularity, hazards_of
from sip_model.worst_case.search.spires import pole_beside
from transcriptions.expressions.batch import Array
from transcriptions.problem import ForAll, Peaks, Problem
from transcriptions.problem.projection import project

POLE = "has a pole"
GROWTH = "grows without bound far out on its set"

# A peak this high may be a climb into a pole.
_SUSPICIOUS = 1e6
_PEAK_STARTS, _SAMPLE_STARTS = 8, 256


class Findings:
    """Those of one family, over the searches of one solve."""

    def __init__(self, problem: Problem, family: ForAll) -> None:
        self._problem, self._family = problem, family
        # Where the last look found a singular point; no row if it found none.
        self._last: Array | None = None
        self._for_every_x: Peaks | None = None

    def around(
        self, search: Callable[[], Peaks], samples: Callable[[], Array], x: Array, thorough: bool
    ) -> Peaks:
        """The peaks of `search`, or in their place a singular point with the value NaN.

        Growth that no x can stop counts as singular, and other growth is the peaks' `doubt`. Once a
        look has found nothing, quick searches look again only at a very high peak.
        """
        family, p = self._family, self._problem.parameter_values
        if family.domain.points is not None:
            return search()
        if self._for_every_x is not None:
            return self._for_every_x
        is_first = self._last is None
        if self._last is None or len(self._last):
            known = np.zeros((0, family.domain.dim)) if self._last is None else self._last
            if (singular := self._singular(known, samples, x)) is not None:
                return singular
        if not (peaks := search()).top > -np.inf:
            return peaks
        if thorough or peaks.top > _SUSPICIOUS or (is_first and family.closed_form is None):
            peaks = self._singular(peaks.points[:_PEAK_STARTS], samples, x) or peaks
        if not (peaks.top < np.inf and (thorough or is_first)):
            return peaks
        if (growth := find_growth(family, x, p, peaks.points)) and growth.is_inevitable:
            self._for_every_x = self._undefined_at(growth.point, GROWTH)
            return self._for_every_x
        return replace(peaks, is_settled=False, doubt=GROWTH) if growth and thorough else peaks

    def _singular(self, starts: Array, samples: Callable[[], Array], x: Array) -> Peaks | None:
        family, p = self._family, self._problem.parameter_values
        self._last = starts[:0]
        if family.closed_form is None and len(starts):
            if (pole := pole_beside(family, x, p, starts[0])) is None:
                return None
            self._last = pole[None]
            return self._undefined_at(pole, POLE)
        if (hazards := hazards_of(self._problem, family)) is None:
            return None
        if len(starts) and family.domain.moves:
            starts, is_inside = project(family.domain, x, p, starts)
            starts = starts[is_inside]
        if len(others := samples()):
            chosen = np.random.default_rng(0).integers(len(others), size=_SAMPLE_STARTS)
            starts = np.vstack([starts, others[chosen]])
        if (found := find_singularity(family, hazards, x, p, starts)) is None:
            return None
        self._last = found.point[None]
        return self._undefined_at(found.point, POLE if found.is_pole else "")

    def _undefined_at(self, point: Array, cause: str) -> Peaks:
        multipliers = np.zeros((1, self._family.domain.row_count))
        return Peaks(point[None], np.array([np.nan]), multipliers, doubt=cause)
