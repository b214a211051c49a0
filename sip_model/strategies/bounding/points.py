"""Ways from a master's point to a feasible one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sip_model.driver.budget import Budget
from sip_model.driver.settings import Settings
from sip_model.driver.starts import Start
from sip_model.strategies.methods import Method
from sip_model.strategies.solve import Result, solve
from sip_model.worst_case.search import Point
from transcriptions.expressions.batch import Array
from transcriptions.problem import Problem

# A local solve that needs more rounds than this is better left to the masters.
_LOCAL_ROUNDS = 50
# The share of the time left that one local solve may take.
_LOCAL_SHARE = 0.5


def local_solve(
    problem: Problem, method: Method, start: Start, settings: Settings, budget: Budget
) -> Result:
    """Quiet and unproven, with rounds of its own."""
    seconds = budget.seconds_left
    own = Settings(
        tol=settings.tol,
        certify=False,
        max_rounds=_LOCAL_ROUNDS,
        time_limit=None if seconds is None else _LOCAL_SHARE * seconds,
        solver=settings.solver,
        solver_options=settings.solver_options,
        seed=settings.seed,
    )
    return solve(problem, method, start, own, Budget(own))


def without_integers(problem: Problem) -> Problem:
    if not problem.integers:
        return problem
    return replace(problem, integers=(), cache=problem.cache.setdefault("continuous", {}))


def rounded(problem: Problem, x: Array) -> Array:
    x, whole = np.clip(x, problem.lower, problem.upper), list(problem.integers)
    x[whole] = np.round(x[whole]) + 0.0
    return x


def with_integers_at(problem: Problem, x: Array) -> Problem:
    lower, upper, whole = problem.lower.copy(), problem.upper.copy(), list(problem.integers)
    lower[whole] = upper[whole] = x[whole]
    return replace(problem, lower=lower, upper=upper, start=x)


class Restriction:
    """The margins ε of the restricted master, g(x, node) ≤ −ε, of Mitsos (2011).

    With nodes enough its point is feasible, and as ε falls that point approaches the optimum.
    """

    def __init__(self, problem: Problem) -> None:
        origins = [family.origin for family in problem.families]
        self._has_room = np.array(
            [not (o.is_equality or o.bounds_objective) for o in origins], bool
        )
        self._violations, self._share = np.zeros(len(origins)), 1.0

    def margins(self, violated: Point) -> Array:
        """They start from how much each family is violated when it first is."""
        tops = np.nan_to_num(violated.excess[len(violated.rows) :], posinf=0.0, neginf=0.0)
        is_unknown = self._has_room & (self._violations == 0)
        self._violations[is_unknown] = np.maximum(tops[is_unknown], 0.0)
        return self._share * self._violations

    def ease(self) -> None:
        """For when the margins left no point, or gave a feasible one."""
        self._share /= 4
