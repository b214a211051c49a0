"""The best free recourse at many index values at once, by damped SQP steps side by side.

At each point: minimize the largest of some rows over v, within v's bounds, while other rows stay
below a ceiling. The answer is a local one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from sip_model.states.newton import Mask
from sip_model.states.system import Controls
from transcriptions.expressions.batch import Array
from transcriptions.numerics.qp import solve_qps

_MOST_STEPS = 60
# Shares of the change that a step of v's own size would make.
_LEAST_GAIN = 1e-12
_SLACK = 1e-11
_LEAST_DAMPING, _MOST_DAMPING = 1e-5, 1e8
# A Newton step this short is taken even if the rows' curvature makes it look bad.
_SHORT_STEP = 1e-4
# Recourse that has grown by this factor and still gains has no best value.
_RUNAWAY = 1e8


class Rows(Protocol):
    """Functions of a table with the index's coordinates and then v, one row a point."""

    def values(self, t: Array) -> Array: ...

    def slopes(self, t: Array) -> Array: ...

    def hessians(self, t: Array, weights: Array) -> Array: ...


class Choice(NamedTuple):
    """v, the rows there, and their multipliers, of which those of the pieces add up to 1."""

    recourse: Array
    values: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Minimax:
    """The rows that are `pieces` are minimized, and those that are `limits` kept down."""

    rows: Rows
    controls: Controls
    pieces: Mask
    limits: Mask

    def solve(self, points: Array, v: Array, ceiling: Array) -> Choice:
        """From recourse `v` that meets the limits."""
        controls, count = self.controls, len(points)
        v, values = v.copy(), self.rows.values(np.hstack([points, v]))
        weights = np.zeros_like(values)
        weights[np.arange(count), np.where(self.pieces, values, -np.inf).argmax(axis=1)] = 1.0
        now, safe = Choice(v, values, weights), Choice(v.copy(), values.copy(), weights.copy())
        is_bounded = np.isfinite(controls.upper - controls.lower).all()
        damping = np.full(count, 0.01 if is_bounded else 0.3)
        is_endless = np.zeros(count, dtype=bool)
        going = np.flatnonzero(np.isfinite(values[:, self.pieces | self.limits]).all(axis=1))
        for _ in range(_MOST_STEPS):
            if not len(going):
                break
            is_done, is_better = self._advance(points, now, going, ceiling[going], damping[going])
            damping[going] = np.maximum(
                damping[going] * np.where(is_better, 0.1, 10), _LEAST_DAMPING
            )
            self._remember(now, safe, going, ceiling[going])
            is_endless[going] = (abs(v[going]) > _RUNAWAY * self._sizes(controls.start)).any(axis=1)
            going = going[~is_done & ~is_endless[going] & (damping[going] < _MOST_DAMPING)]
        is_lost = ~self._meets(values, ceiling) if self.limits.any() else is_endless
        for final, earlier in zip(now, safe, strict=True):
            final[is_lost] = earlier[is_lost]
        return now

    def _remember(self, now: Choice, safe: Choice, going: Array, ceiling: Array) -> None:
        """The last choice within the limits, or with no limits the first that is good enough."""
        if self.limits.any():
            chosen = going[self._meets(now.values[going], ceiling)]
        else:
            chosen = going[self._top(safe.values[going]) >= 0]
        for kept, latest in zip(safe, now, strict=True):
            kept[chosen] = latest[chosen]

    def _advance(
        self, points: Array, now: Choice, going: Array, ceiling: Array, damping: Array
    ) -> tuple[Mask, Mask]:
        """Take one step where it helps. Returns who has converged, and whose step was taken."""
        here = Choice(*(part[going] for part in now))
        step, weights, linear, unit = self._model_step(points[going], here, ceiling, damping)
        is_solved = np.isfinite(linear[:, self.pieces]).all(axis=1)
        trial = here.recourse + np.nan_to_num(step) * self._sizes(here.recourse)
        trial = np.clip(trial, self.controls.lower, self.controls.upper)
        values = self.rows.values(np.hstack([points[going], trial]))
        penalty = 2 * np.nan_to_num(weights[:, self.limits])
        before, predicted, after = (
            self._top(rows)
            + (penalty * np.maximum(rows[:, self.limits] - ceiling[:, None], 0)).sum(1)
            for rows in (here.values, linear, values)
        )
        gain = before - predicted
        is_short = (abs(step).max(axis=1) < _SHORT_STEP) & (damping < 1) & np.isfinite(after)
        is_better = is_solved & ((before - after >= 0.1 * gain) | is_short)
        now.recourse[going[is_better]], now.values[going[is_better]] = (
            trial[is_better],
            values[is_better],
        )
        now.weights[going[is_solved]] = weights[is_solved]
        is_done = is_solved & (gain <= _LEAST_GAIN * unit + 1e-15 * abs(before))
        return is_done, is_better

    def _model_step(
        self, points: Array, here: Choice, ceiling: Array, damping: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The step in v's sizes, the multipliers, the rows' linear model after the step, and the
        unit of the pieces. The model is NaN where the QP has no solution."""
        t, sizes = np.hstack([points, here.recourse]), self._sizes(here.recourse)
        count, width = sizes.shape
        used = self.pieces | self.limits
        slopes = np.nan_to_num(self.rows.slopes(t) * sizes[:, None, :], posinf=1e8, neginf=-1e8)
        bending = self.rows.hessians(t, here.weights) * sizes[:, :, None] * sizes[:, None, :]
        curvatures, axes = np.linalg.eigh(np.where(abs(bending) < 1e100, bending, 0.0))
        lengths = np.linalg.norm(slopes, axis=2)
        unit = (here.weights * lengths)[:, self.pieces].sum(axis=1) + abs(curvatures).max(axis=1)
        unit = np.maximum(unit, 1e-6 * lengths[:, self.pieces].max(axis=1))
        unit[unit == 0] = 1.0

        # The QP's last variable is the change in the largest piece, in that unit.
        quadratic = damping[:, None, None] * np.eye(width + 1)
        convex = (axes * abs(curvatures)[:, None, :]) @ axes.swapaxes(1, 2)
        quadratic[:, :width, :width] += convex / unit[:, None, None]
        normals = np.dstack([slopes, -unit[:, None] * self.pieces])[:, used]
        norms = np.linalg.norm(normals, axis=2)
        norms[norms == 0] = 1.0
        level = np.where(self.pieces, self._top(here.values)[:, None], ceiling[:, None])
        room = (level - here.values)[:, used] / norms + _SLACK * self.limits[used]
        normals /= norms[:, :, None]
        free = np.full((count, 1), np.inf)
        lower = np.hstack([(self.controls.lower - here.recourse) / sizes, -free])
        upper = np.hstack([(self.controls.upper - here.recourse) / sizes, free])
        gradient = np.tile(np.eye(width + 1)[-1], (count, 1))
        found, duals, _ = solve_qps(quadratic, gradient, normals, room - np.inf, room, lower, upper)

        weights = np.zeros_like(here.values)
        weights[:, used] = np.maximum(duals, 0.0) / norms
        weights /= weights[:, self.pieces].sum(axis=1, keepdims=True)
        step = found[:, :width]
        broken = ((normals @ found[:, :, None])[:, :, 0] - room).max(axis=1)
        is_solved = (broken <= 1e-8) & np.isfinite(weights).all(axis=1)
        linear = here.values + (slopes @ step[:, :, None])[:, :, 0]
        return step, weights, np.where(is_solved[:, None], linear, np.nan), unit

    def _top(self, values: Array) -> Array:
        return values[:, self.pieces].max(axis=1)

    def _meets(self, values: Array, ceiling: Array) -> Mask:
        return values[:, self.limits].max(axis=1) <= ceiling + 1e-8

    def _sizes(self, v: Array) -> Array:
        width, start = self.controls.upper - self.controls.lower, abs(self.controls.start)
        usual = np.where(start > 0, start, 1.0)
        # A bound far beyond the start says nothing about the size.
        usual = np.where((width > 0) & (width < 100 * usual), width, usual)
        return np.maximum(abs(v), usual)
