"""Free recourse as a function of the index: what is best done at each of its values."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from sip_model.states.composed import Composed
from sip_model.states.memo import PointMemo
from sip_model.states.minimax import Choice, Minimax
from sip_model.states.newton import Mask
from sip_model.states.sensitivity import By, States
from transcriptions.expressions.batch import Array
from transcriptions.expressions.operations import is_affine

# Starts besides `init`, for rows that are not linear in the recourse.
_TRIALS = 6
_FEASIBLE = 1e-9


class Policy:
    """Its rows are the system's constraints, the states' margin if any, and the objectives."""

    def __init__(self, states: States) -> None:
        system = states.system
        self.states, self.controls = states, system.controls
        self.expressions = states.charted(ca.vertcat(system.constraints, system.objectives))
        self.composed = Composed(states, self.expressions)
        self._margin = int(system.constraints.numel())
        count = self.expressions.numel() + bool(states.size)
        self.is_objective = np.arange(count) >= count - system.objectives.numel()
        width = 2 * (self.controls.size + count)
        self._safest = PointMemo(self._find_safest, width, states.influences)
        self._best = PointMemo(self._find_best, width, states.influences)

    def safest(self, x: Array, p: Array, points: Array) -> Choice:
        """The recourse that makes the largest constraint least."""
        return self._unpacked(self._safest(x, p, points))

    def best(self, x: Array, p: Array, points: Array) -> Choice:
        """That with the least objective, among those that are feasible or as near as can be."""
        if not self.is_objective.any():
            return self.safest(x, p, points)
        return self._unpacked(self._best(x, p, points))

    def roomiest(self, x: Array, p: Array, points: Array, level: float) -> Choice:
        """That which leaves the most room in the constraints and in objective ≤ `level`."""
        rows = _Rows(self, x, p, -level * self.is_objective)
        everything = np.ones_like(self.is_objective)
        problem = Minimax(rows, self.controls, everything, ~everything)
        return problem.solve(points, self.best(x, p, points).recourse, np.zeros(len(points)))

    def values(self, x: Array, p: Array, t: Array) -> Array:
        values = self.composed.values(x, p, t)
        if not self.states.size:
            return values
        return np.insert(values, self._margin, self.states.margins(x, p, t), axis=1)

    def slopes(self, x: Array, p: Array, t: Array, by: By) -> Array:
        slopes = self.composed.slopes(x, p, t, by)
        if not self.states.size:
            return slopes
        return np.insert(slopes, self._margin, self.states.margin_slopes(x, p, t, by), axis=1)

    def hessians(self, x: Array, p: Array, t: Array, weights: Array) -> Array:
        if self.is_linear:
            return np.zeros((len(t), self.controls.size, self.controls.size))
        weights = np.delete(weights, self._margin, axis=1) if self.states.size else weights
        return self.composed.hessians(x, p, t, By.RECOURSE, weights)

    @cached_property
    def is_linear(self) -> bool:
        return not self.states.size and is_affine(self.expressions, self.controls.symbols)

    def _find_safest(self, x: Array, p: Array, points: Array) -> Array:
        """A local answer that is infeasible gets a second start, as far from the first as any."""
        pieces, level = ~self.is_objective, np.zeros(len(points))
        problem = Minimax(_Rows(self, x, p, 0.0), self.controls, pieces, np.zeros_like(pieces))
        v = self._best_trial(x, p, points, pieces)
        found = problem.solve(points, v, level)
        tops = found.values[:, pieces].max(axis=1)
        if not self.is_linear and (doubtful := tops > _FEASIBLE).any():
            trials = self._trials
            distances = abs(trials - found.recourse[doubtful, None]) / (
                np.ptp(trials, axis=0) + 1e-300
            )
            other = problem.solve(
                points[doubtful], trials[distances.sum(axis=2).argmax(axis=1)], level[doubtful]
            )
            is_better = other.values[:, pieces].max(axis=1) < tops[doubtful] - _FEASIBLE
            for mine, theirs in zip(found, other, strict=True):
                mine[np.flatnonzero(doubtful)[is_better]] = theirs[is_better]
        return np.hstack(found)

    def _find_best(self, x: Array, p: Array, points: Array) -> Array:
        limits, ceiling = ~self.is_objective, np.zeros(len(points))
        v = np.tile(self.controls.start, (len(points), 1))
        if limits.any():
            safest = self.safest(x, p, points)
            v, ceiling = safest.recourse, np.maximum(safest.values[:, limits].max(axis=1), 0.0)
        if not self.is_linear:
            v = self._best_trial(x, p, points, self.is_objective, v, ceiling)
        rows = _Rows(self, x, p, 0.0)
        problem = Minimax(rows, self.controls, self.is_objective, limits, are_constraints=False)
        return np.hstack(problem.solve(points, v, ceiling))

    def _best_trial(
        self,
        x: Array,
        p: Array,
        points: Array,
        pieces: Mask,
        known: Array | None = None,
        ceiling: Array | None = None,
    ) -> Array:
        """The trial with the least pieces. Given a `known` one, only feasible trials compete."""
        trials = np.broadcast_to(self._trials, (len(points), *self._trials.shape))
        if known is not None:
            trials = np.concatenate([known[:, None], trials], axis=1)
        count = trials.shape[1]
        t = np.hstack([points.repeat(count, axis=0), trials.reshape(len(points) * count, -1)])
        values = self.values(x, p, t).reshape(len(points), count, -1)
        scores = np.nan_to_num(values[:, :, pieces].max(axis=2), nan=np.inf)
        if ceiling is not None:
            excess = values[:, :, ~pieces].max(axis=2, initial=-np.inf) - ceiling[:, None]
            scores[~(excess <= _FEASIBLE)] = np.inf
        return trials[np.arange(len(points)), scores.argmin(axis=1)]

    @cached_property
    def _trials(self) -> Array:
        """`init`, and a Latin hypercube within the bounds or a few of its sizes around it."""
        controls = self.controls
        if self.is_linear:
            return controls.start[None]
        reach = 3 * np.maximum(abs(controls.start), 1.0)
        lower = np.where(controls.lower > -np.inf, controls.lower, controls.start - reach)
        upper = np.where(controls.upper < np.inf, controls.upper, controls.start + reach)
        strata = np.tile(np.arange(_TRIALS)[:, None] + 0.5, controls.size)
        shares = np.random.default_rng(0).permuted(strata, axis=0) / _TRIALS
        return np.vstack([controls.start, lower + shares * (upper - lower)])

    def _unpacked(self, table: Array) -> Choice:
        size = self.controls.size
        return Choice(*np.split(table, [size, 2 * size, 2 * size + len(self.is_objective)], axis=1))


@dataclass(frozen=True, eq=False)
class _Rows:
    """A policy's rows at one design, each plus its `shift`."""

    policy: Policy
    x: Array
    p: Array
    shift: Array | float

    def values(self, t: Array) -> Array:
        return self.policy.values(self.x, self.p, t) + self.shift

    def slopes(self, t: Array) -> Array:
        return self.policy.slopes(self.x, self.p, t, By.RECOURSE)

    def hessians(self, t: Array, weights: Array) -> Array:
        return self.policy.hessians(self.x, self.p, t, weights)
