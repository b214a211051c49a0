"""Linear programs, by HiGHS in SciPy."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from transcriptions.expressions.batch import Array
from transcriptions.expressions.clock import require_time, seconds_left

# The least that HiGHS accepts.
_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
# An answer must meet its conditions to this share of the size of their terms.
_ACCURACY = 1e-10
# From this many entries on, the interior-point method is faster than the simplex method.
_LARGE = 50_000


class Vertex(NamedTuple):
    """A maximizer, and the multipliers of the rows."""

    point: Array
    multipliers: Array


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """{lower ≤ v ≤ upper : matrix·v ≤ limits, or = where `is_equality`}, with a sparse matrix."""

    matrix: Any
    limits: Array
    is_equality: NDArray[np.bool_]
    lower: Array
    upper: Array
    _last: list[tuple[Array, Array, float]] = field(default_factory=list, init=False)

    def maximize(self, slope: Array) -> Vertex | None:
        """None unless there is a maximizer that passes a check. Raises `OutOfTime`."""
        for point, multipliers, steepness in self._last:
            # A slope that has only been scaled needs no new solve.
            vertex = Vertex(point, multipliers * np.abs(slope).max() / steepness)
            if self._is_optimal(vertex, slope):
                return vertex
        found = self.guess(slope)
        if found is None or not self._is_optimal(found, slope):
            return None
        self._last[:] = [(*found, np.abs(slope).max() or 1.0)]
        return found

    def within(self, reach: float) -> Polyhedron:
        """The part that is within `reach` times its own size of the origin."""
        far = reach * self._equilibrated[2]
        lower, upper = (
            np.where(np.isinf(end), np.sign(end) * far, end) for end in (self.lower, self.upper)
        )
        return replace(self, lower=lower, upper=upper)

    def guess(self, slope: Array) -> Vertex | None:
        """The solver's answer, which its absolute tolerances may have spoilt."""
        from scipy.optimize import linprog

        if not all(np.isfinite(data).all() for data in (slope, self.limits, self.matrix.data)):
            return None
        scaled, row_sizes, sizes = self._equilibrated
        limits, equal = self.limits / row_sizes, self.is_equality
        steepness = np.abs(slope * sizes).max() or 1.0
        require_time()
        result = linprog(
            -slope * sizes / steepness,
            scaled[~equal],
            limits[~equal],
            scaled[equal],
            limits[equal],
            np.column_stack([self.lower / sizes, self.upper / sizes]),
            method="highs-ipm" if scaled.nnz > _LARGE else "highs-ds",
            options={**_TOLERANCES, "presolve": False, "time_limit": max(seconds_left(), 0.0)},
        )
        if result.status != 0:
            require_time()
            return None
        multipliers = np.empty(len(limits))
        multipliers[~equal] = np.maximum(-result.ineqlin.marginals, 0.0)
        multipliers[equal] = -result.eqlin.marginals
        point = np.clip(result.x * sizes, self.lower, self.upper)
        return Vertex(point, multipliers * steepness / row_sizes)

    @cached_property
    def _equilibrated(self) -> tuple[Any, Array, Array]:
        """The matrix with entries and limits of about 1, and the sizes of its rows and of v."""
        from scipy.sparse import diags

        entries, sizes = abs(self.matrix).tocoo(), np.ones(len(self.lower))
        row_sizes = np.ones(len(self.limits))
        for _ in range(3):
            sizes = 1 / _largest(entries.col, entries.data / row_sizes[entries.row], len(sizes))
            row_sizes = _largest(entries.row, entries.data * sizes[entries.col], len(row_sizes))
        ends = np.abs(np.r_[self.limits / row_sizes, self.lower / sizes, self.upper / sizes])
        extent = np.median(ends[usable]) if (usable := (ends > 0) & (ends < np.inf)).any() else 1.0
        scaled = diags(1 / row_sizes) @ self.matrix @ diags(sizes)
        return scaled.tocsr(), extent * row_sizes, extent * sizes

    def _is_optimal(self, vertex: Vertex, slope: Array) -> bool:
        (point, multipliers), (_, row_sizes, sizes) = vertex, self._equilibrated
        rows, magnitudes = self.matrix @ point - self.limits, abs(self.matrix)
        excess = np.where(self.is_equality | (multipliers > 0), np.abs(rows), rows)
        if (excess > _ACCURACY * (magnitudes @ np.abs(point) + row_sizes)).any():
            return False
        # What the rows leave of the slope must press on a bound.
        rest = slope - self.matrix.T @ multipliers
        room = np.where(rest > 0, self.upper - point, point - self.lower)
        reach = np.abs(point) + sizes
        gain = np.abs(rest) @ np.where(room < np.inf, room, reach)
        return bool(
            gain <= _ACCURACY * (np.abs(slope) + magnitudes.T @ np.abs(multipliers)) @ reach
        )


def _largest(groups: Array, values: Array, count: int) -> Array:
    """The largest value in each group; 1 for a group with none above zero."""
    largest = np.zeros(count)
    np.maximum.at(largest, groups, values)
    return np.where(largest > 0, largest, 1.0)
