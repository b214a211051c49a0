"""Take starts up to peaks by the climber that suits the family, and say if they got there."""

from __future__ import annotations

import numpy as np

from sip_model.worst_case.search.axes import spans_decades
from sip_model.worst_case.search.climb import Summits, climb
from sip_model.worst_case.search.ridge import follow_ridges
from sip_model.worst_case.search.sparse_climb import SparseClimber
from sip_model.worst_case.search.starts import Positions
from transcriptions.expressions.batch import Array
from transcriptions.expressions.operations import JUMPS, KINKS, ROOTS
from transcriptions.problem import ForAll, Peaks, Problem

# Beyond this, a dense step costs more than a sparse climb by IPOPT.
DENSE_DIMENSIONS = 30
# In local scales: summits this close are one peak, and rough ones this close lie on one ridge.
_SAME_PEAK, _SAME_RIDGE = 1e-5, 0.03
# A peak is confirmed by climbs from so many samples that are this far below it, if two end this
# near to its height.
_WITNESSES, _BELOW, _SAME_HEIGHT = 12, 1e-5, 1e-7


class Ascent:
    """One family at one x. The `samples` of its set, where g has `values`, show the set's size."""

    def __init__(
        self, problem: Problem, family: ForAll, x: Array, samples: Array, values: Array
    ) -> None:
        self._cache, self._family = problem.cache, family
        self._x, self._p = x, problem.parameter_values
        self._samples, self._values = samples, values

    def linear_peak(self) -> Peaks | None:
        """The one peak, if naming the kinks makes the lower level a linear program."""
        if not (self._has_kinks and self._sparse.is_linear(self._x, self._p)):
            return None
        top = self._climb_by_ipopt(self._samples[[self._values.argmax()]])
        return Peaks(top.points, top.values, top.multipliers) if top.smooth.all() else None

    def peaks(self, starts: Array, thorough: bool) -> Peaks:
        family, domain = self._family, self._family.domain
        scales = local_scales(self._samples, starts)
        if domain.dim > DENSE_DIMENSIONS and family.closed_form is not None:
            summits = self._climb_by_ipopt(starts)
            is_settled = summits.has_smooth_top
        else:
            reach = len(self._samples) ** (-1 / domain.dim)
            summits = climb(family, self._x, self._p, starts, scales, reach)
            summits = self._finish_rough(summits, scales, thorough)
            is_settled = (
                summits.has_smooth_top
                or not (self._should_converge or (domain.dim > 1 and domain.has_step_row))
                or self._is_reached_again(summits)
            )
        kept = summits.at(list(_distinct(summits, scales, _SAME_PEAK)))
        return Peaks(kept.points, kept.values, kept.multipliers, is_settled)

    @property
    def _has_kinks(self) -> bool:
        """Ridges in a few dimensions don't count, since they are quicker to follow directly."""
        family = self._family
        return family.domain.dim > 3 and family.has(KINKS | ROOTS, of_index=True)

    @property
    def _should_converge(self) -> bool:
        """Where all is smooth, a climb stops short on a cusp, or through bad conditioning."""
        domain = self._family.domain
        if domain.dim == 1 or not domain.row_count or self._family.closed_form is None:
            return False
        return not self._family.has(KINKS | ROOTS | JUMPS, of_index=True)

    @property
    def _sparse(self) -> SparseClimber:
        if (key := ("sparse climber", self._family)) not in self._cache:
            self._cache[key] = SparseClimber(self._family)
        climber: SparseClimber = self._cache[key]
        return climber

    def _climb_by_ipopt(self, starts: Array) -> Summits:
        return self._sparse.climb(self._x, self._p, starts, self._samples)

    def _finish_rough(self, summits: Summits, scales: Array, thorough: bool) -> Summits:
        family = self._family
        rough = [k for k in _distinct(summits, scales, _SAME_RIDGE) if not summits.smooth[k]]
        if not (rough := rough[: 8 if thorough else 3]):
            return summits
        has_roots = thorough and family.domain.dim > 1 and family.has(ROOTS, of_index=True)
        if self._has_kinks or has_roots or self._should_converge:
            summits = summits.replaced(rough, self._climb_by_ipopt(summits.points[rough]))
        if rough := [k for k in rough if not summits.smooth[k]]:
            ends = follow_ridges(family, self._x, self._p, summits.at(rough), scales[rough])
            summits = summits.replaced(rough, ends)
        return summits

    def _is_reached_again(self, summits: Summits) -> bool:
        """Climbs from nearby samples meet at a peak on a cusp, but stall at different heights."""
        top, height = summits.points[summits.values.argmax()], summits.values.max()
        if len(below := self._samples[self._values < height - _BELOW]) < 2:
            return True
        distances = np.abs((below - top) / local_scales(self._samples, top[None])).max(axis=1)
        starts = np.unique(below[np.argsort(distances)[:_WITNESSES]], axis=0)
        scales = local_scales(self._samples, starts)
        ends = climb(self._family, self._x, self._p, starts, scales, reach=0.01).values
        return bool(
            ends.max() <= height + _SAME_HEIGHT and (ends >= height - _SAME_HEIGHT).sum() >= 2
        )


def local_scales(points: Array, starts: Array) -> Array:
    """A length for each axis at each start: the set's extent, or the start's own magnitude."""
    columns = np.ascontiguousarray(points.T)  # NumPy reduces long rows far faster.
    low, high = columns.min(axis=1), columns.max(axis=1)
    extent = np.maximum(high - low, 1e-6 * (high - low).max() + 1e-12)
    wide = np.array([spans_decades(a, b) for a, b in zip(low, high, strict=True)])
    floor = np.where((low > 0) | (high < 0), 0.0, np.where(extent > 1e7, 1.0, 1e-2))
    return np.where(wide, np.minimum(np.abs(starts) + floor, extent), extent)


def _distinct(summits: Summits, scales: Array, apart: float) -> Positions:
    """Highest first, without those that lie within `apart` of a higher one."""
    order = np.argsort(-summits.values, kind="stable")
    kept = []
    while len(order):
        kept.append(order[0])
        offsets = np.abs(summits.points[order] - summits.points[order[0]]) / scales[order[0]]
        order = order[offsets.max(axis=1) > apart]
    return np.array(kept, dtype=np.intp)
