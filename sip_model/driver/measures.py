"""How far a point is from feasible and from optimal, in ways that don't depend on scaling."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sip_model.worst_case.search import Point
from transcriptions.expressions.batch import Array
from transcriptions.nlp.builder import NLP
from transcriptions.problem import Peaks, Step

_PATIENCE = 3
# A looser tol is about feasibility, and must not cost the objective more digits than this.
_LOOSEST_TOL = 1e-4


@dataclass(frozen=True)
class Gaps:
    """What a step's multipliers say about its objective, by weak duality.

    It may lie `slack` above the optimum, through weight on constraints that aren't active, and
    `overshoot` below it, through violation.
    """

    slack: float
    overshoot: float
    node_violation: float


def _steerable(point: Point) -> Point:
    """Without the peaks in which x has no say: no further round could lower them."""
    peaks = []
    for family, own in zip(point.problem.families, point.peaks, strict=True):
        if not (kept := ~family.is_constant_at(own.points)).all():
            parts = own.points[kept], own.values[kept], own.multipliers[kept]
            own = Peaks(*parts) if kept.any() else replace(own, values=np.minimum(own.values, 0))
        peaks.append(own)
    return replace(point, peaks=tuple(peaks))


def gaps(point: Point, step: Step) -> Gaps:
    problem, point = point.problem, _steerable(point)
    excess = point.excess[: len(point.rows)]
    slack = float(np.abs(step.duals) @ np.maximum(-excess, 0))
    overshoot = float(np.abs(step.duals) @ np.maximum(excess, 0))
    worst = excess.max(initial=0.0)
    for family, masses, peaks in zip(problem.families, step.masses, point.peaks, strict=True):
        if not len(masses.weights):
            continue
        if not len(peaks.values):
            # The set is empty here, so its nodes have no right to hold x back.
            slack += masses.weights.sum()
            continue
        values = family.evaluate(point.x, problem.parameter_values, masses.points)
        worst = max(worst, values.max())
        if not family.origin.is_equality:
            slack += masses.weights @ np.maximum(-values, 0)
            overshoot += masses.weights.sum() * max(peaks.top, 0)
    return Gaps(slack, overshoot, float(worst))


class Convergence:
    """Whether the solution of an NLP is a solution of the problem, or as near to one as it gets.

    In the second case it `has_stalled`.
    """

    def __init__(self, tol: float, objective_floor: float) -> None:
        self._tol, self._floor = tol, objective_floor
        self._least_overshoot, self._patience, self.has_stalled = np.inf, _PATIENCE, False

    def has_ended(self, nlp: NLP, point: Point, gaps: Gaps) -> bool:
        share = 0.1 * min(self._tol, _LOOSEST_TOL)
        if point.violation > self._tol or gaps.slack > share * max(abs(point.objective), 1.0):
            return False
        accuracy = share * max(abs(point.objective), self._floor)
        if nlp.curvature and nlp.curvature.holds_back(point.x, accuracy):
            return False
        # Within tol, a constraint that is faint at x can still be badly broken.
        overshoot = max(gaps.overshoot / accuracy, distance(_steerable(point)) / self._tol)
        if overshoot > 0.9 * self._least_overshoot:
            self._patience -= 1
        else:
            self._least_overshoot, self._patience = overshoot, _PATIENCE
        self.has_stalled = overshoot > 1 and self._patience <= 0
        return overshoot <= 1 or self.has_stalled


def violated(point: Point) -> tuple[Array, Array]:
    """Each positive excess, and how much a relative change of 1 in x would change it."""
    problem, x, count = point.problem, point.x, len(point.rows)
    size, p = np.maximum(np.abs(x), 1.0), problem.parameter_values
    if not len(broken := np.flatnonzero(point.excess > 0)):
        return np.zeros(0), np.zeros(0)
    rows = broken[broken < count]
    reach = list(np.abs(problem.finite.gradients(x, p)[1 + rows]) @ size) if len(rows) else []
    for position in broken[broken >= count] - count:
        family = problem.families[position]
        gradient = family.linearize(x, p, point.peaks[position].points[:1])[1][0]
        # Where the set itself moves with x, this gradient is only part of the story.
        reach.append(max(np.abs(gradient) @ size[family.support], float(family.domain.moves)))
    return point.excess[broken], np.nan_to_num(reach)


def distance(point: Point) -> float:
    """To first order, the relative change in x that would make the point feasible."""
    excess, reach = violated(point)
    return float((excess / (reach + 1e-300)).max(initial=0.0))
