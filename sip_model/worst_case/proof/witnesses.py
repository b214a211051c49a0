"""Look for points of the set at which a constraint fails, in plain floating point."""

from __future__ import annotations

import numpy as np

from sip_model.worst_case.proof.work import Work
from transcriptions.expressions.batch import Array
from transcriptions.problem import ForAll

_MOST_KEPT = 16
_MOST_PROJECTED = 32
_PROJECTIONS = 8
# A violation within rounding noise of this many times tol shows nothing.
_LOUD = 100.0


class Witnesses:
    """`points` are the worst found so far, worst first, and `values` has infinity for NaN."""

    def __init__(self, family: ForAll, x: Array, p: Array, tol: float, work: Work) -> None:
        self._family, self._data, self._tol, self._work = family, (x, p), tol, work
        self.points = np.zeros((0, family.domain.dim))
        self.values = np.zeros(0)

    def examine(self, points: Array) -> Array:
        """Keep the violations among `points`, or near them in the set, and return g there."""
        domain = self._family.domain
        values = self._heights(points)
        suspects = np.argsort(-values, kind="stable")[: np.count_nonzero(values > self._tol)]
        if not len(suspects):
            return values
        if domain.has_conditions and (domain.condition_values(*self._data) > 0).any():
            return values
        found, heights = points[suspects], values[suspects]
        if domain.row_count and domain.points is None:
            found = self._in_set(found)
            heights = self._heights(found)
        is_real = heights > self._tol
        if is_real.any():
            noise = 2 * self._family.rounding(*self._data, found)
            is_real &= ~((heights < noise) & (noise > _LOUD * self._tol))
        found = np.vstack([self.points, found[is_real]])
        heights = np.concatenate([self.values, heights[is_real]])
        kept = np.argsort(-heights, kind="stable")[:_MOST_KEPT]
        self.points, self.values = found[kept], heights[kept]
        return values

    def _heights(self, points: Array) -> Array:
        self._work.spend(1e5 + 10 * len(points) * self._family.cost)
        values = self._family.evaluate(*self._data, points)
        return np.where(np.isnan(values), np.inf, values)

    def _excess(self, rows: Array) -> Array:
        is_equality = np.arange(rows.shape[1]) >= self._family.domain.inequality_count
        return np.where(is_equality, np.abs(rows), rows)

    def _in_set(self, points: Array) -> Array:
        """Those that are inside, and some others after projecting them on their worst rows."""
        domain = self._family.domain
        self._work.spend(1e5 + 10 * len(points) * domain.row_values.cost)
        is_inside = (self._excess(domain.row_values(*self._data, points)[0]) <= 0).all(axis=1)
        if is_inside.any():
            return points[is_inside]
        points = points[:: -(-len(points) // _MOST_PROJECTED)]
        each = np.arange(len(points))
        for _ in range(_PROJECTIONS):
            self._work.spend(6e4 + 10 * len(points) * domain.row_slopes.cost)
            rows, normals = domain.row_slopes(*self._data, points)
            excess = self._excess(rows)
            worst = excess.argmax(axis=1)
            normal = normals.reshape(len(points), domain.row_count, domain.dim)[each, worst]
            # No float may meet an equality exactly.
            rounding = 4e-16 * np.abs(normal * points).sum(axis=1)
            is_inside = excess[each, worst] <= rounding * (worst >= domain.inequality_count)
            if is_inside.all():
                break
            target = rows[each, worst] + rounding * (worst < domain.inequality_count)
            step = np.where(is_inside, 0.0, target / (normal**2).sum(axis=1))[:, None] * normal
            points = np.clip(points - np.nan_to_num(step), domain.lower, domain.upper)
        return points[is_inside]
