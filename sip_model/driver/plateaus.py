"""Look past a zero gradient, which proves nothing on a plateau, at a saddle or beside a jump."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np

from sip_model.driver.saddles import off_saddle
from sip_model.worst_case.search import Point, Search
from transcriptions.expressions.batch import Array
from transcriptions.expressions.operations import JUMPS
from transcriptions.problem import Problem, Step

# No derivative holds a variable in place whose terms are below this share of the objective's.
_FORCELESS = 1e-4
# Steps, in multiples of the variables' sizes.
_LADDER = (1e-3, 1e-2, 0.1, 0.3, 1.0, 3.0, 10.0, 1e2, 1e4, 1e6, 1e8, 1e10)
# A jump within this step is part of the point's neighbourhood.
_NEAR = 1e-2
# Shares of the objective: a fall that is worth following, and a rise that is more than rounding.
_GAIN, _RISE = 1e-5, 1e-10
# In operations, for one step along all the axes that are tried.
_MOST_WORK = 1e7


@dataclass(frozen=True, eq=False)
class Lead:
    """A point that may lead to a better solution; `blind` names a variable that acts by jumps."""

    point: Point
    blind: str = ""


def find_lead(
    search: Search, point: Point, step: Step, forces: Array, tol: float, floor: float
) -> Lead | None:
    scale = max(abs(point.objective), floor)
    if lead := _off_plateau(search, point, step, forces, tol, scale):
        return lead
    trial = off_saddle(search, point, step, _GAIN * scale)
    return None if trial is None else Lead(trial)


def _off_plateau(
    search: Search, point: Point, step: Step, forces: Array, tol: float, scale: float
) -> Lead | None:
    """Walk each variable that no derivative speaks for, until the Lagrangian rises or falls."""
    problem, x = point.problem, point.x
    lagrangian, jumping, cost = _lagrangian(point, step, tol)
    is_loose = ~(forces > _FORCELESS)
    is_loose[jumping] = True
    is_loose[list(problem.integers)] = is_loose[problem.lower == problem.upper] = False
    if not is_loose.any():
        return None
    level = lagrangian(x)
    loose = sorted(np.flatnonzero(is_loose).tolist(), key=lambda k: k not in jumping)
    for direction in _directions(loose, len(x), int(_MOST_WORK / cost)):
        for length in _LADDER:
            trial = x + length * direction * np.maximum(np.abs(x), 1.0)
            trial = np.minimum(np.maximum(trial, problem.lower), problem.upper)
            if not (change := lagrangian(trial) - level) <= _RISE * scale or (trial == x).all():
                break
            if change < -_GAIN * scale:
                found, moved = search.at(trial, point.seeds).tight, direction[jumping] != 0
                if not found.is_defined:
                    break
                if moved.any():
                    entry = jumping[moved.argmax()]
                    # Where slopes hold a variable in place, a far jump takes nothing from them.
                    is_far = length > _NEAR or not _has_steps(problem, entry)
                    is_held = forces[entry] > _FORCELESS and is_far
                    return Lead(found, "" if is_held else problem.entry_name(entry))
                # It need not be feasible, since other variables may have to follow.
                return Lead(found)
    return None


def _has_steps(problem: Problem, entry: int) -> bool:
    """False if it acts through nothing worse than a call, such as a table with fine detail."""
    return entry in problem.finite.jumping or any(
        family.closed_form is None or family.has(JUMPS - {ca.OP_CALL}, of_index=False)
        for family in problem.families
        if entry in family.jumping
    )


def _directions(entries: list[int], size: int, most_axes: int) -> Iterator[Array]:
    """Each axis both ways, and then all at once, as a product of variables needs."""
    together = np.zeros((2, size))
    together[:, entries] = [np.ones(len(entries)), np.cos(2.0 * np.arange(len(entries)))]
    axes = (1.0 * (np.arange(size) == entry) for entry in entries[:most_axes])
    for direction in (*axes, *together[: 2 * (len(entries) > min(1, most_axes))]):
        yield from (direction, -direction)


def _lagrangian(
    point: Point, step: Step, tol: float
) -> tuple[Callable[[Array], float], list[int], float]:
    """At the active points; with the variables that act on it by jumps, and its cost."""
    problem, p = point.problem, point.problem.parameter_values
    # An interior-point solver leaves a trace of weight on every row.
    is_active = point.excess > -100 * tol
    duals, terms = step.duals * is_active[: len(point.rows)], []
    for family, measure, matters in zip(
        problem.families, step.masses, is_active[len(duals) :], strict=True
    ):
        if matters and (used := measure.weights > 1e-6 * measure.weights.sum()).any():
            terms.append((family, measure.points[used], measure.weights[used]))

    def lagrangian(x: Array) -> float:
        objective, rows = problem.finite.values(x, p)
        sampled = sum(weights @ family.evaluate(x, p, points) for family, points, weights in terms)
        return float(objective + duals @ rows + sampled)

    jumping = {*problem.finite.jumping, *(k for family, _, _ in terms for k in family.jumping)}
    cost = 10 * len(point.x) + sum(f.overhead + f.cost * len(points) for f, points, _ in terms)
    return lagrangian, sorted(jumping), cost
