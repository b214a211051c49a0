"""The bound that a linear model has without a global search: that of an LP on a few nodes."""

from __future__ import annotations

import math

from sip_model.relaxation.nodes import Relaxation
from sip_model.solvers.masters.highs import solve_linear
from sip_model.worst_case.search import Point, Search
from transcriptions.expressions.operations import KINKS
from transcriptions.problem import Problem, Step

# The nodes of a solution nearly always give its bound at once, and a poor point's never will.
_MOST_ROUNDS = 8


def may_be_linear(problem: Problem) -> bool:
    """Kinks that can only hurt, as in a 1-norm that is minimized, leave a master linear."""
    finite = problem.finite
    return (finite.is_linear or finite.may_kink_in_x) and all(
        family.is_linear or family.has(KINKS, of_index=False) for family in problem.families
    )


def linear_bound(search: Search, point: Point, step: Step | None, tol: float) -> float:
    """From the nodes that mattered at `point`, with any integers relaxed; −∞ if there is none."""
    relaxation, bound = Relaxation(point.problem, tol), -math.inf
    if not relaxation.is_valid:
        return bound
    relaxation.add_peaks(point)
    for position, masses in enumerate(step.masses if step else ()):
        relaxation.add_nodes(position, masses.points[masses.weights > 0])
    for count in range(_MOST_ROUNDS):
        master = relaxation.continuous_master(point.x)
        if not master.is_linear():
            break
        verdict = solve_linear(master, 0.0, math.inf)
        if verdict.bound == math.inf:
            break
        bound, size = max(bound, verdict.bound), relaxation.size
        is_tight = point.objective - bound <= tol * max(abs(point.objective), tol)
        if is_tight and point.violation <= tol:
            break
        if count == 0:
            relaxation.spread(search, point.x)
        elif verdict.point is not None:
            found = search.at(verdict.point[: len(point.x)], point.seeds)
            if found.violation > 0:
                relaxation.add_peaks(found)
        if count and relaxation.size == size:
            break
    return bound
