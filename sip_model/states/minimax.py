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

_MOST_STEPS, _MOST_MENDINGS = 60, 3
# Shares of the change that a step of v's own size would make.
_LEAST_GAIN = 1e-12
_SLACK, _ROUNDING = 1e-11, 1e-15
# In the rows' own units, a limit may be passed by this much, and a step uses a tenth of it.
_LEEWAY = 1e-8
_LEAST_DAMPING, _MOST_DAMPING = 1e-5, 1e8
# A Newton step this short is taken even if the rows' curvature makes it look bad.
_SHORT_STEP = 1e-4
# Recourse that has grown by such a factor and still gains has no best value. The second is
# for an objective, which is then said to be −∞.
_RUNAWAY, _BOUNDLESS = 1e8, 1e30
# A size follows the rows once it is off by this factor, down to this share of the usual one.
_FAR_OFF, _LEAST_SIZE = 8.0, 1e-15


class Rows(Protocol):
    """Functions of a table with the index's coordinates and then v, one row a point."""

    def values(self, t: Array) -> Array: ...

    def slopes(self, t: Array) -> Array: ...

    def hessians(self, t: Array, weights: Array) -> Array: ...


class Choice(NamedTuple):
    """v and its natural sizes, the rows there, and their multipliers, of which those of the pieces
    add up to 1."""

    recourse: Array
    sizes: Array
    values: Array
    weights: Array

    def take(self, other: Choice, points: Array) -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[points] = theirs[points]


@dataclass(frozen=True, eq=False)
class Minimax:
    """The rows that are `pieces` are minimized, and those that are `limits` kept down.

    If the pieces `are_constraints` and fall without end, the first choice that meets them is kept.
    Other pieces that do are −∞, with the recourse left at its start.
    """

    rows: Rows
    controls: Controls
    pieces: Mask
    limits: Mask
    are_constraints: bool = True

    def solve(self, points: Array, v: Array, ceiling: Array) -> Choice:
        """From recourse `v` that meets the limits."""
        controls, count = self.controls, len(points)
        v, values = v.copy(), self.rows.values(np.hstack([points, v]))
        weights = np.zeros_like(values)
        weights[np.arange(count), np.where(self.pieces, values, -np.inf).argmax(axis=1)] = 1.0
        now = Choice(v, np.maximum(abs(v), controls.usual_sizes), values, weights)
        safe, first = (Choice(*(part.copy() for part in now)) for _ in range(2))
        horizon = None
        is_bounded = np.isfinite(controls.upper - controls.lower).all()
        damping = np.full(count, 0.01 if is_bounded else 0.3)
        is_endless, is_within = np.zeros(count, dtype=bool), np.ones(count, dtype=bool)
        going = np.flatnonzero(np.isfinite(values[:, self.pieces | self.limits]).all(axis=1))
        for _ in range(_MOST_STEPS):
            if not len(going):
                break
            is_done, is_better, is_within[going] = self._advance(
                points, now, going, ceiling[going], damping[going]
            )
            damping[going] = np.maximum(
                damping[going] * np.where(is_better, 0.1, 10), _LEAST_DAMPING
            )
            self._remember(now, safe, going, is_within[going])
            if horizon is None:
                horizon = now.sizes * (_RUNAWAY if self.are_constraints else _BOUNDLESS)
            is_endless[going] = (abs(v[going]) > horizon[going]).any(axis=1)
            going = going[~is_done & ~is_endless[going] & (damping[going] < _MOST_DAMPING)]
        for _ in range(_MOST_MENDINGS):
            if len(astray := np.flatnonzero(~is_within)):
                is_within[astray] = self._mend(points, now, astray, ceiling[astray])
        first.values[:, self.pieces] = -np.inf
        now.take(safe, ~is_within)
        now.take(safe if self.are_constraints else first, is_endless & is_within)
        return now

    def _remember(self, now: Choice, safe: Choice, going: Array, is_within: Mask) -> None:
        """The first choice that meets constraints, or else the last within the limits."""
        chosen = going[self._top(safe.values[going]) >= 0 if self.are_constraints else is_within]
        safe.take(now, chosen)

    def _advance(
        self, points: Array, now: Choice, going: Array, ceiling: Array, damping: Array
    ) -> tuple[Mask, Mask, Mask]:
        """Take one step where it helps.

        Returns who has converged, whose step was taken, and who is within the limits.
        """
        here = Choice(*(part[going] for part in now))
        t = np.hstack([points[going], here.recourse])
        slopes, bending = self.rows.slopes(t), self.rows.hessians(t, here.weights)
        now.sizes[going] = here.sizes[:] = sizes = self._sizes(here, slopes, bending)
        slopes = np.nan_to_num(slopes * sizes[:, None, :], posinf=1e8, neginf=-1e8)
        bending = bending * sizes[:, :, None] * sizes[:, None, :]
        step, weights, linear, unit = self._model_step(here, slopes, bending, ceiling, damping)
        is_solved = np.isfinite(linear[:, self.pieces]).all(axis=1)
        trial = here.recourse + np.nan_to_num(step) * sizes
        trial = np.clip(trial, self.controls.lower, self.controls.upper)
        values = self.rows.values(np.hstack([points[going], trial]))
        penalty = 2 * np.nan_to_num(weights[:, self.limits])
        before, predicted, after = (
            self._top(rows)
            + (penalty * np.maximum(rows[:, self.limits] - ceiling[:, None], 0)).sum(1)
            for rows in (here.values, linear, values)
        )
        gain = before - predicted
        is_short = (abs(step).max(axis=1) < _SHORT_STEP) & (damping < 1)
        is_short &= after - before <= _SHORT_STEP * unit
        is_better = is_solved & ((before - after >= 0.1 * gain) | is_short)
        now.recourse[going[is_better]], now.values[going[is_better]] = (
            trial[is_better],
            values[is_better],
        )
        now.weights[going[is_solved]] = weights[is_solved]
        is_done = is_solved & (gain <= _LEAST_GAIN * unit + 1e-15 * abs(before))
        return is_done, is_better, self._meets(now.values[going], slopes, ceiling)

    def _mend(self, points: Array, now: Choice, astray: Array, ceiling: Array) -> Mask:
        """The shortest step back within the limits, which says who has got there.

        A QP's own error shows in large rows, so this one is in units of the violation.
        """
        v, sizes, values, _ = (part[astray] for part in now)
        slopes = np.nan_to_num(self.rows.slopes(np.hstack([points[astray], v])) * sizes[:, None])
        norms = np.linalg.norm(slopes, axis=2)
        norms[norms == 0] = 1.0
        room = ((ceiling[:, None] + _leeway(slopes) / 2 - values) / norms)[:, self.limits]
        unit = np.maximum(-room.min(axis=1, keepdims=True), _ROUNDING)
        bounds = [(b - v) / (unit * sizes) for b in (self.controls.lower, self.controls.upper)]
        identity = np.tile(np.eye(self.controls.size), (len(v), 1, 1))
        normals = (slopes / norms[:, :, None])[:, self.limits]
        step = solve_qps(
            identity, 0 * v, normals, np.full_like(room, -np.inf), room / unit, *bounds
        )[0]
        v = np.clip(v + step * unit * sizes, self.controls.lower, self.controls.upper)
        now.recourse[astray] = v
        now.values[astray] = values = self.rows.values(np.hstack([points[astray], v]))
        return self._meets(values, slopes, ceiling)

    def _model_step(
        self, here: Choice, slopes: Array, bending: Array, ceiling: Array, damping: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The step in v's sizes, the multipliers, the rows' linear model after the step, and the
        unit of the pieces. The model is NaN where the QP has no solution."""
        sizes, used = here.sizes, self.pieces | self.limits
        count, width = sizes.shape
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
        slack = np.minimum(_SLACK * norms, _LEEWAY / 10) * self.limits[used]
        room = ((level - here.values)[:, used] + slack) / norms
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

    def _meets(self, values: Array, slopes: Array, ceiling: Array) -> Mask:
        excess = values - ceiling[:, None] - _leeway(slopes)
        return excess[:, self.limits].max(axis=1, initial=0.0) <= 0

    def _sizes(self, here: Choice, slopes: Array, bending: Array) -> Array:
        """They stay as they are, unless all rows agree that they are far too small or too large.

        A row's say is the step that changes it by the size of its terms.
        """
        v, slopes = abs(here.recourse), abs(slopes)
        terms = abs(here.values) + (slopes * v[:, None]).sum(axis=2)
        with np.errstate(all="ignore"):
            steps = (terms[:, :, None] / slopes)[:, self.pieces | self.limits]
            steps[~((steps > 0) & (steps < np.inf))] = np.nan
            # Near a row's extreme, its slope would allow any step.
            curved = (here.weights * terms).sum(axis=1)[:, None] / abs(bending.diagonal(0, 1, 2))
        shortest = np.minimum(np.fmin.reduce(steps, axis=1), np.sqrt(curved))
        sizes = np.fmax(here.sizes, shortest / _FAR_OFF)
        sizes = np.fmin(sizes, _FAR_OFF * np.fmax.reduce(steps, axis=1))
        usual, width = self.controls.usual_sizes, self.controls.upper - self.controls.lower
        return np.maximum(v, sizes.clip(_LEAST_SIZE * usual, np.maximum(width, usual)))


def _leeway(slopes: Array) -> Array:
    """By how much each limit may be passed."""
    lengths = abs(slopes).sum(axis=2)
    return _LEEWAY * np.minimum(lengths, 1.0) + _ROUNDING * lengths
