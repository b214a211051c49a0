"""The check of first-order optimality, which takes no method's word and shares no code with one.

A *cut* is the linearization of the objective or of a constraint, with its slack at x. The point is
stationary if some multipliers cancel the objective's gradient and leave no gap Σ multiplier·slack.
The method's multipliers are tried first. If they fail, better ones are fitted, and cuts from nearby
points join in, as in a bundle method: at a kink, no single gradient tells the truth.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from sip_model.driver.kink_bounds import with_kinks_bounded
from sip_model.worst_case.search import Point, Search
from transcriptions.expressions.batch import Array, Batch
from transcriptions.expressions.operations import KINKS
from transcriptions.problem import ForAll, Problem, Step

# The largest residual that counts as stationary, unless tol is looser.
_ACCURACY = 1e-5
# Cuts come from no further away than this share of the variables' sizes.
_NEIGHBOURHOOD = 1e-2
# Far enough beside a kink or an undefined slope to see one side of it.
_BESIDE = 1e-9
_MOST_IDLE_FITS = 4
_HUGE = 1e100


@dataclass(frozen=True, eq=False)
class Stationarity:
    """`residual` is relative: about the share of the objective that a step could gain.

    `forces` are, on the same scale, the terms that balance at each variable.
    """

    residual: float
    holds: bool
    forces: Array


class _Cuts(NamedTuple):
    """One row a cut. Those of the objective come with `is_objective`."""

    normals: Array
    slacks: Array
    is_objective: Array


def _joined(*parts: _Cuts) -> _Cuts:
    return _Cuts(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def check_stationarity(
    search: Search, point: Point, step: Step, tol: float, floor: float, tick: Callable[[], None]
) -> Stationarity:
    """An objective below `floor` is judged on that scale. `tick` is called before each fit."""
    accuracy = max(_ACCURACY, 10 * tol)
    check = _Check(point, accuracy, floor)
    for at_peaks in (False, True):
        cuts, weights = check.cuts_of(step, at_peaks)
        if (found := check.judge(cuts, weights)).holds:
            return found
    if (bounded := with_kinks_bounded(point, step)) is not None:
        found = _by_bundle(*bounded, _Check(bounded[1], accuracy, floor), tick)
        return replace(found, forces=found.forces[: len(point.x)])
    return _by_bundle(search, point, step, check, tick)


def _by_bundle(
    search: Search, point: Point, step: Step, check: _Check, tick: Callable[[], None]
) -> Stationarity:
    cuts, weights = check.cuts_of(step, at_peaks=True)
    best = found = check.judge(cuts, weights)
    own = check.cuts_of(step, at_peaks=False)[0]
    cuts, idle = _joined(cuts, own, check.cuts_at(point), check.bounds()), 0
    for _ in range(30 + 4 * len(point.x)):
        tick()
        cuts, weights, descent = check.fit(cuts)
        last, found = found, check.judge(cuts, weights)
        idle = 0 if found.residual < 0.999 * last.residual else idle + 1
        best = min(best, found, key=lambda verdict: verdict.residual)
        if best.holds or idle > _MOST_IDLE_FITS:
            break
        cuts = _joined(cuts, check.cuts_at(search.at(check.neighbour(descent), point.seeds)))
    return best


class _Check:
    def __init__(self, point: Point, accuracy: float, floor: float) -> None:
        self._point, self._problem, self._accuracy = point, point.problem, accuracy
        problem, self._x, self._p = point.problem, point.x, point.problem.parameter_values
        self._size = np.maximum(np.abs(point.x), 1.0) * (problem.lower < problem.upper)
        self._size[list(problem.integers)] = 0.0
        self._jacobian = _bounded(problem.finite.gradients(point.x, self._p))
        self._scale = max(abs(point.objective), floor)
        steepness = np.abs(self._jacobian[0]) * self._size
        self._steepness = steepness[steepness < _HUGE].max(initial=self._scale)

    def cuts_of(self, step: Step, at_peaks: bool) -> tuple[_Cuts, Array]:
        """The cuts at x that the method has put weight on, or those at the nearest peaks."""
        cuts = [self._finite_cuts(self._point, self._jacobian)]
        opposite = -step.duals[self._problem.finite.is_equality]
        weights = [np.ones(1), np.maximum(step.duals, 0), np.maximum(opposite, 0)]
        for family, measure, peaks in zip(
            self._problem.families, step.masses, self._point.peaks, strict=True
        ):
            if not len(peaks.values) or not (is_used := measure.weights > 0).any():
                continue
            points, gammas = measure.points[is_used], None
            # Only a peak is known to lie in a set that moves.
            if at_peaks or family.domain.moves:
                owners = [np.abs(peaks.points - u).max(axis=1).argmin() for u in points]
                points = peaks.points[owners]
                gammas = peaks.multipliers[owners] if family.domain.moves else None
            cuts.append(self._family_cuts(family, self._x, points, gammas))
            weights.append(measure.weights[is_used])
        return _joined(*cuts), np.concatenate(weights)

    def cuts_at(self, near: Point) -> _Cuts:
        cuts = [self._finite_cuts(near, _bounded(self._problem.finite.gradients(near.x, self._p)))]
        for family, peaks, own in zip(
            self._problem.families, near.peaks, self._point.peaks, strict=True
        ):
            if not len(points := peaks.points[: 20 + 2 * len(family.support)]):
                continue
            gammas = peaks.multipliers[: len(points)] if family.domain.moves else None
            cuts.append(self._family_cuts(family, near.x, points, gammas))
            if family.has(KINKS, of_index=True) and not family.domain.row_count:
                cuts.append(self._family_cuts(family, near.x, _beside(family, points[:10]), None))
            if peaks.top > self._accuracy and own.top < -self._accuracy:
                cuts.append(self._edge_cuts(family, near.x, points[:1]))
        return _joined(*cuts)

    def bounds(self) -> _Cuts:
        rooms = np.array([self._x - self._problem.lower, self._problem.upper - self._x])
        sides, entries = np.nonzero(rooms < _NEIGHBOURHOOD * self._size)
        normals = (np.arange(len(self._x)) == entries[:, None]) * (2.0 * sides[:, None] - 1)
        return _Cuts(normals, rooms[sides, entries], np.zeros(len(sides)))

    def judge(self, cuts: _Cuts, weights: Array) -> Stationarity:
        is_used = weights > 0
        normals, weights = cuts.normals[is_used], weights[is_used]
        gradient, gap = weights @ normals, weights @ cuts.slacks[is_used]
        room = np.where(gradient > 0, self._x - self._problem.lower, self._problem.upper - self._x)
        gains = np.abs(gradient) * np.minimum(self._size / self._steepness, room / self._scale)
        residual = float(np.nan_to_num(np.max([gains.max(), gap / self._scale]), nan=np.inf))
        residual = residual if cuts.is_objective[is_used].any() else np.inf
        forces = weights @ np.abs(normals) * self._size / self._steepness
        return Stationarity(residual, residual <= self._accuracy, forces)

    def fit(self, cuts: _Cuts) -> tuple[_Cuts, Array, Array]:
        """The usable cuts, their best weights, and the relative descent that is left."""
        from scipy.optimize import nnls

        gradients = cuts.normals * self._size / self._steepness
        # The last equation makes the objective's weights sum to about 1.
        columns = np.column_stack([gradients, cuts.slacks / self._scale, cuts.is_objective])
        lengths = np.linalg.norm(columns, axis=1)
        is_usable = (lengths > 0) & (lengths < np.inf)
        cuts, columns = _Cuts(*(a[is_usable] for a in cuts)), columns[is_usable]
        weights, target = np.zeros(len(columns)), np.append(np.zeros(len(self._x) + 1), 1.0)
        if cuts.is_objective.any():
            units = columns / lengths[is_usable, None]
            weights = nnls(units.T, target, maxiter=100 * len(units))[0] / lengths[is_usable]
            weights /= weights @ cuts.is_objective
        return cuts, weights, -(weights @ columns)[: len(self._x)]

    def neighbour(self, descent: Array) -> Array:
        """The point at which the descent promises half of what may be neglected."""
        if (longest := np.abs(descent).max()) > 0:
            length = 0.5 * self._accuracy * self._scale / (self._steepness * descent @ descent)
            move = descent * min(length, _NEIGHBOURHOOD / longest)
        else:
            move = _BESIDE * np.cos(np.arange(len(self._x)))
        return np.clip(self._x + move * self._size, self._problem.lower, self._problem.upper)

    def _cuts(self, x: Array, values: Array, normals: Array) -> _Cuts:
        """Of rows that must be ≤ 0. A cut from elsewhere may be off either way."""
        here = values + normals @ (self._x - x)
        slacks = np.maximum(-here, 0) if x is self._x else np.abs(here)
        return _Cuts(normals, slacks, np.zeros(len(values)))

    def _finite_cuts(self, near: Point, jacobian: Array) -> _Cuts:
        twice = 1 + np.flatnonzero(self._problem.finite.is_equality)
        values = np.append(near.objective - self._point.objective, near.rows)
        values, normals = np.append(values, -values[twice]), np.vstack([jacobian, -jacobian[twice]])
        cuts = self._cuts(near.x, values, normals)
        cuts.is_objective[0] = 1.0
        return cuts

    def _family_cuts(self, family: ForAll, x: Array, points: Array, gammas: Array | None) -> _Cuts:
        values, slopes = family.linearize(x, self._p, points)
        normals = np.zeros((len(points), len(x)))
        normals[:, family.support] = _bounded(slopes)
        if gammas is not None:
            drifts = _set_slopes(self._problem, family)(x, self._p, points)[1]
            drifts = drifts.reshape(len(points), -1, len(x))[:, : gammas.shape[1]]
            normals -= np.einsum("kj,kji->ki", gammas, drifts)
        return self._cuts(x, values, normals)

    def _edge_cuts(self, family: ForAll, x: Array, peak: Array) -> _Cuts:
        """A violation that leaps up beside x belongs to a part of the set that has just appeared.

        The rows that let it in then hold x back as constraints do.
        """
        values, slopes = _set_slopes(self._problem, family)(x, self._p, peak)
        return self._cuts(x, -values[0], -slopes.reshape(-1, len(x)))


def _set_slopes(problem: Problem, family: ForAll) -> Batch:
    """(x, p, u) → the set's rows and conditions, and their gradients in x one after another."""
    domain = family.domain
    if (key := ("set slopes", domain)) not in problem.cache:
        rows = ca.vertcat(domain.rows, domain.conditions)
        outputs = [ca.densify(rows), ca.densify(ca.jacobian(rows, domain.x).T)]
        problem.cache[key] = Batch([domain.x, domain.p], [domain.u], outputs)
    return problem.cache[key]


def _beside(family: ForAll, points: Array) -> Array:
    domain = family.domain
    if domain.points is not None:
        return points
    offsets = _BESIDE * np.vstack([np.eye(domain.dim), -np.eye(domain.dim)])
    near = points[:, None] + offsets * np.maximum(np.abs(points), 1.0)[:, None]
    return np.clip(near.reshape(-1, domain.dim), domain.lower, domain.upper)


def _bounded(slopes: Array) -> Array:
    """An infinite slope, as of a root at its bound, still has a direction."""
    return np.minimum(np.maximum(slopes, -_HUGE), _HUGE)
